"""The first iterates of each published method, against its listing written out line by line.

Coins and samples are read from the wire. Operators are affine, so the listings' inner problems are
solved exactly here, while fedsp solves them to a thousandth.
"""

import numpy as np
import pytest
from scipy.special import softmax

import fedsp
from support import Wiretap, save_arrays
from testbed.instances import affine, grid_cost, random_histograms
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS

EYE, ZERO = np.eye(6), np.zeros(6)
PATH = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 3  # W, with largest eigenvalue 1


class Spied:
    """A run of so many rounds. `asked` has each exchange's task, points and sites."""

    def __init__(self, monkeypatch, method, rounds, oracles, **keys):
        tap, exchanges = Wiretap(monkeypatch), {}
        stop = {"tolerance": 0, "max_rounds": rounds}
        self.result = run(game_job(method, len(oracles), stop=stop, **keys), oracles=oracles)
        for site, frame, data, _ in tap.tasks:
            entry = frame.task, np.frombuffer(data).reshape(-1, 6), []
            exchanges.setdefault(frame.id, entry)[2].append(int(site[5:]) - 1)
        self.asked = list(exchanges.values())

    def points(self):
        return [points[0] for _, points, _ in self.asked]


def mean_of(sites):
    return lambda z: np.mean([site(z) for site in sites], axis=0)


def resolvent(site, step, v):
    return np.linalg.solve(EYE + step * site.jacobian, v - step * site.offset)


def assert_near(found, expected, accuracy):
    assert len(found) == len(expected) > 2
    np.testing.assert_allclose(found, expected, atol=accuracy * np.abs(expected).max())


@pytest.mark.parametrize("output", ["last", "average"])
def test_svogs_algorithm_1(monkeypatch, output):
    sites, eta, gamma, alpha = games(4), 0.3, 0.3, 0.8
    method = {"step": eta, "batch": 2, "probability": 0.3, "gamma": gamma, "momentum": alpha}
    spied = Spied(monkeypatch, {"name": "svogs", "output": output, **method}, 13, sites)
    sampled = [(points, drawn) for _, points, drawn in spied.asked if len(points) == 3]
    # Line 10's coin came up if the snapshot that is sent two iterations on is the new iterate.
    coins = [(sampled[k + 2][0][1] == sampled[k + 1][0][0]).all() for k in range(len(sampled) - 2)]
    assert any(coins) and not all(coins)
    f, f1, z, w = mean_of(sites), sites[0], [ZERO, ZERO], [ZERO, ZERO]
    for (_, drawn), coin in zip(sampled, [*coins, None, None], strict=True):
        if coin is None:  # too late to show on the wire
            coin = np.random.default_rng([0, 0, len(z) - 2]).random() < 0.3
        mixed = (1 - gamma) * z[-1] + gamma * w[-1]
        batch = mean_of([sites[j] for j in drawn])
        delta = f(w[-2]) - f1(w[-2]) + batch(z[-1]) - f1(z[-1]) - batch(w[-2]) + f1(w[-2])
        delta += alpha * (batch(z[-1]) - f1(z[-1]) - batch(z[-2]) + f1(z[-2]))
        z.append(resolvent(f1, eta, mixed - eta * delta))
        w.append(z[-1] if coin else w[-1])
    assert_near([points[0] for points, _ in sampled], z[1:-1], 2e-3)
    answer = z[-1] if output == "last" else np.mean(z[2:], axis=0)  # and not the last snapshot
    assert_near(flat(spied.result), answer, 2e-3)


@pytest.mark.parametrize("output", ["last", "average"])
def test_proxskip_algorithm_2(monkeypatch, output):
    sites, gamma, p = games(), 0.2, 0.3
    method = {"name": "proxskip", "step": gamma, "probability": p, "output": output}
    spied = Spied(monkeypatch, method, 7, sites)
    stretches = [task.skip_steps.steps for task, _, _ in spied.asked[1:-1]]
    x, h, shared = np.zeros((3, 6)), np.zeros((3, 6)), []
    for theta in [t == steps - 1 for steps in stretches for t in range(steps)]:
        local = x - gamma * (np.array([f(row) for f, row in zip(sites, x, strict=True)]) - h)
        x = np.tile((local - gamma / p * h).mean(axis=0), (3, 1)) if theta else local
        h = h + p / gamma * (x - local)
        shared += [x[0]] * theta
    assert max(stretches) > 1
    assert_near(spied.points()[2:-1], shared[:-1], 1e-12)
    assert_near(flat(spied.result), shared[-1] if output == "last" else np.mean(shared, 0), 1e-12)


def test_paus_algorithm_1_with_entropy(monkeypatch):
    sites, gamma = games(), 0.5
    simplices = {name: {"size": 3, "set": "simplex"} for name in BLOCKS}
    problem = {"name": "custom", "blocks": simplices}
    spied = Spied(monkeypatch, {"name": "paus", "step": gamma}, 10, sites, problem=problem)

    def mirror(z, gradient):
        return softmax((np.log(z) - gamma * gradient).reshape(2, 3), axis=1).ravel()

    f, f1, z, expected = mean_of(sites), sites[0], np.full(6, 1 / 3), []
    for _ in range(4):
        u = z
        for _ in range(100):  # line 4, as a fixed point
            u = mirror(z, f1(u) + f(z) - f1(z))
        expected += [z, u]
        z = mirror(u, f(u) - f1(u) - f(z) + f1(z))
    assert_near(spied.points()[2:], expected, 1e-3)


def test_dm_algorithm_1(monkeypatch):
    """Lines 4 and 5 admit many answers, so the players' own are checked and then taken."""
    b, lam, alpha = np.random.default_rng(0).normal(size=(3, 3)), 4.0, np.repeat([1.0, 2.0], 3)
    own = np.diag([1.0, 2, 5, 3, 1, 2])
    jacobian, offset = own + np.block([[0 * b, b], [-b.T, 0 * b]]), np.arange(6.0) - 2
    players = [affine(jacobian[:3], offset[:3]), affine(jacobian[3:], offset[3:])]
    method = {"name": "dm", "step": 1 / lam, "alpha": [1, 2], "output": "average"}
    problem = {"name": "custom", "split": "players", "blocks": BLOCKS}
    points = Spied(monkeypatch, method, 8, players, problem=problem).points()
    v, anchors, weights = ZERO, [], []
    for z in points[1:8:2]:
        anchors.append(v)
        left = jacobian @ v + offset + own @ (z - v) + alpha * lam * (z - v)
        for part in (slice(3), slice(3, 6)):
            bound = alpha[part][0] * lam / 2 * np.linalg.norm((z - v)[part])
            assert np.linalg.norm(left[part]) <= bound
        value = jacobian @ z + offset
        weights.append(2 * value @ (v - z) / (value @ (value / alpha)))
        v = v - weights[-1] * value / alpha
    assert_near(points[:8:2], anchors, 1e-12)
    assert_near(points[8], np.average(points[1:8:2], axis=0, weights=weights), 1e-12)


def on_a_path(method, rounds):
    """The sites' mean point, after the two rounds that start a run and so many more."""
    return flat(
        fedsp.solve(
            games(), BLOCKS, method=method, graph="path", tolerance=0, max_rounds=2 + rounds
        )
    )


def stacked(points):
    return np.array([f(z) for f, z in zip(games(), points, strict=True)])


@pytest.mark.parametrize("output", ["last", "average"])
def test_dmp_algorithm_1(output):
    alpha = 0.3
    x, y, z, s = (np.zeros((3, 3)) for _ in range(4))

    def step(at_x, at_y, at_z, at_s):
        value = stacked(np.hstack([at_x, at_y]))
        in_x, in_y = value[:, :3], -value[:, 3:]
        return (
            x - alpha * (in_x + PATH @ at_z),
            y + alpha * (in_y + PATH @ at_s),
            z + alpha * PATH @ at_x,
            s - alpha * PATH @ at_y,
        )

    halves = []
    for _ in range(5):
        half = step(x, y, z, s)
        x, y, z, s = step(*half)
        halves.append(np.hstack(half[:2]).mean(axis=0))
    found = on_a_path({"name": "dmp", "step": alpha, "coupling": 1, "output": output}, 10)
    assert_near(found, halves[-1] if output == "last" else np.mean(halves, axis=0), 1e-12)


@pytest.mark.parametrize("output", ["last", "average"])
def test_sliding_algorithm_4(output):
    eta, gamma, alpha, zeta, thetas = 0.3, 2.0, 0.1, np.zeros((6, 6)), []
    b = np.block([[0 * PATH, gamma * PATH], [-gamma * PATH, alpha * np.eye(3)]])

    def a(point):
        return np.vstack([stacked(point[:3]), np.zeros((3, 6))])

    for _ in range(3):
        theta = np.linalg.solve(EYE + eta * b, zeta - eta * a(zeta))
        zeta = theta + eta * (a(zeta) - a(theta))
        thetas.append(theta[:3].mean(axis=0))
    method = {"step": eta, "coupling": gamma, "regularization": alpha, "inner_steps": 30}
    found = on_a_path({"name": "dmp-sliding", "output": output, **method}, 3 * 60)
    assert_near(found, thetas[-1] if output == "last" else np.mean(thetas, axis=0), 1e-6)


@pytest.mark.parametrize("output", ["last", "average"])
def test_dmp_algorithm_3(output):
    """With the steps and the gradient in x as docs/reference/methods.md corrects them."""
    m, n, alpha, least = 3, 4, 0.02, 1 / 3
    y, d = random_histograms(0, m, n), grid_cost(n).ravel()
    a = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    beta, eta, theta = alpha * m * np.log(n), 2 * alpha * m * n, 8 * alpha * m * n / least**2
    p, x, q, z = np.full((m, n * n), n**-2.0), np.full((m, n), 1 / n), np.zeros((m, 2 * n)), 0 * y

    def step(at_p, at_x, at_q, at_z):
        return (
            softmax(np.log(p) - 2 * beta * (d + 2 * at_q @ a), axis=1),
            softmax(np.log(x) + beta * (2 * at_q[:, :n] - PATH @ at_z), axis=1),
            np.clip(q + eta * (at_p @ a.T - np.hstack([at_x, y])), -1, 1),
            z + theta * PATH @ at_x,
        )

    halves = []
    for _ in range(10):
        half = step(p, x, q, z)
        p, x, q, z = step(*half)
        halves.append(half[1].mean(axis=0))
    method, stop = (
        {"name": "dmp", "step": alpha, "output": output},
        {"tolerance": 0, "max_rounds": 20},
    )
    job = {"problem": "barycenter", "sites": m, "graph": "path", "method": method, "stop": stop}
    found = run(job, *save_arrays(y)).solution["x"]
    assert_near(found, halves[-1] if output == "last" else np.mean(halves, axis=0), 1e-12)


def test_the_rule_of_egs(monkeypatch):
    sites, theta, eta, mu = games(), 0.5, 0.25, 0.3
    spied = Spied(monkeypatch, {"name": "egs", "step": theta, "mu": mu}, 10, sites)
    f, f1, z, expected = mean_of(sites), sites[0], ZERO, []
    for _ in range(4):
        u = resolvent(f1, theta, z - theta * (f(z) - f1(z)))
        expected += [z, u]
        z = z + 2 * eta * mu * (u - z) - eta * f(u)
    assert_near(spied.points()[2:], expected, 2e-3)


def test_the_rule_of_tpapp(monkeypatch):
    sites, gamma, tau = games(), 0.3, 1 / 3
    spied = Spied(monkeypatch, {"name": "tpapp", "step": gamma}, 12, sites)
    f, f1, z, w, found, expected = mean_of(sites), sites[0], ZERO, ZERO, [], []
    for _, points, drawn in spied.asked[2:-1]:
        if len(points) == 1:  # the coin came up, so all evaluate the new snapshot
            w = z
            continue
        (fi,) = (sites[i] for i in drawn)
        u = resolvent(f1, gamma, z + tau * (w - z) - gamma * (f(w) - f1(w)))
        z = u + gamma * (fi(w) - f1(w) - fi(u) + f1(u))
        found, expected = [*found, points], [*expected, (w, u)]
    assert w.any()
    assert_near(found, expected, 2e-3)


def test_the_rule_of_catalyst(monkeypatch):
    method = {"step": 0.3, "regularization": 1, "inner_steps": 2, "momentum": 0.5}
    spied = Spied(monkeypatch, {"name": "catalyst-eg", **method}, 14, games())
    f, centre, reached, expected = mean_of(games()), ZERO, ZERO, []
    for _ in range(3):
        z = centre
        for _ in range(2):
            u = z - 0.3 * (f(z) + z - centre)
            expected += [z, u]
            z = z - 0.3 * (f(u) + u - centre)
        centre, reached = z + 0.5 * (z - reached), z
    assert_near(spied.points()[2:], expected, 1e-12)
