import csv

import numpy as np
import pytest

import fedsp
from fedsp.problems.base import Source
from support import ROOT, command
from support.owners import serve
from testbed.federation import Federation

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.pytorch import MinMax, load  # noqa: E402

BOX = {"price": {"box": [0, None]}}


def job(sites=3, **keys):
    return {"problem": "minmax", "sites": sites, **keys}


def table(site):
    random = torch.Generator().manual_seed(site)
    inputs = torch.randn(40 * (site + 1), 3, generator=random) + site
    noise = torch.randn(len(inputs), generator=random)
    return inputs, inputs @ torch.tensor([1.0, 2.0, -1.0]) + site + 0.3 * noise


def budgeted(site, has_rows, **options):
    """Least squares whose weights add up to 1 at most, with a price on that."""
    net = nn.Linear(3, 1)
    price = nn.Parameter(torch.tensor(0.0))

    def loss(batch=table(site)):  # noqa: B008
        inputs, targets = batch
        return (net(inputs)[:, 0] - targets).square().mean() + price * (net.weight.sum() - 1)

    rows = TensorDataset(*table(site)) if has_rows else None
    options = {"maximize": ["price"], "sets": BOX, **options}
    return MinMax({"net": net, "price": price}, loss, dataset=rows, **options)


def budgeted_sites(has_rows, **options):
    torch.manual_seed(0)
    return [budgeted(site, has_rows, **options) for site in range(3)]


def by_linear_algebra(weights):
    """The weights, the bias and the price, from the conditions of optimality."""
    matrix = np.zeros((5, 5))
    side = np.array([0, 0, 0, 0, 1.0])
    matrix[:3, 4] = matrix[4, :3] = 1
    for site, weight in enumerate(np.divide(weights, sum(weights))):
        inputs, targets = (t.double().numpy() for t in table(site))
        design = np.c_[inputs, np.ones(len(inputs))]
        matrix[:4, :4] += 2 * weight * design.T @ design / len(inputs)
        side[:4] += 2 * weight * design.T @ targets / len(inputs)
    return np.linalg.solve(matrix, side)


def flat(result):
    names = "net.weight", "net.bias", "price"
    return np.concatenate([np.ravel(result.solution[name]) for name in names])


@pytest.mark.parametrize("keys", [{}, {"secure_aggregation": True}, {"server_is_site": False}])
def test_without_rows_float32_players_are_solved_to_the_tolerance(keys):
    sites = budgeted_sites(False)
    before = [site.model.net.weight.clone() for site in sites]
    result = fedsp.run(job(stop={"tolerance": 1e-9}, **keys), oracle=sites)
    assert result.status == "converged" and result.rounds < 15
    assert flat(result) == pytest.approx(by_linear_algebra([1, 1, 1]), abs=1e-6)
    assert result.maximised == ["price"] and "maximised over 'price'" in result.message
    assert all(torch.equal(s.model.net.weight, b) for s, b in zip(sites, before, strict=True))


def saddle(site, has_rows):
    x = nn.Parameter(torch.zeros(3))
    y = nn.Parameter(torch.zeros(3))
    points = table(site)[0]

    def loss(batch=(points,)):
        return (x - batch[0]).square().sum(1).mean() / 2 + x @ y - y @ y / 2

    rows = TensorDataset(points) if has_rows else None
    return MinMax({"x": x, "y": y}, loss, maximize="y", dataset=rows)


@pytest.mark.parametrize("has_rows", [False, True])
@pytest.mark.parametrize("method", ["svogs", "proxskip", "extragradient"])
def test_the_papers_methods_solve_it_and_sites_weigh_by_their_rows(method, has_rows):
    result = fedsp.run(job(method=method), oracle=[saddle(k, has_rows) for k in range(3)])
    points = [table(site)[0] for site in range(3)]
    mean = (torch.cat(points) if has_rows else torch.stack([p.mean(0) for p in points])).mean(0)
    assert result.status == "converged"
    assert result.solution["x"] == pytest.approx(mean.numpy() / 2, abs=1e-4)


@pytest.mark.parametrize("keys", [{}, {"secure_aggregation": True}, {"method": {"bits": 8}}])
def test_with_rows_unlike_sites_reach_the_pooled_saddle(keys):
    result = fedsp.run(job(**keys), oracle=budgeted_sites(True))
    assert (result.status, result.rounds) == ("trained", 400)
    assert flat(result) == pytest.approx(by_linear_algebra([1, 2, 3]), abs=0.05)


def test_a_solved_game_is_scored_on_its_held_out_rows():
    sites = budgeted_sites(True, test=TensorDataset(*table(0)))
    result = fedsp.run(job(method="extragradient"), oracle=sites)
    weights, bias, _ = np.split(by_linear_algebra([1, 2, 3]), [3, 4])
    inputs, targets = (tensor.numpy() for tensor in table(0))
    error = np.mean((inputs @ weights + bias - targets) ** 2)
    assert result.evaluation["answer"]["all"]["loss"] == pytest.approx(-error, rel=1e-2)


def far(target, dtype=torch.float32, loss=None):
    x = nn.Parameter(torch.zeros(2, dtype=dtype))
    rows = TensorDataset(target + torch.linspace(-1, 1, 20)[:, None])
    return MinMax({"x": x}, lambda b: (loss or torch.square)(x - b[0]).mean(), dataset=rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_player_far_from_its_answer_lengthens_its_steps(dtype):
    result = fedsp.run(job(1, stop={"max_rounds": 200}), oracle=[far(500.0, dtype)])
    assert result.solution["x"] == pytest.approx([500, 500], rel=2e-3)


def test_a_given_step_is_kept():
    keys = {"method": {"step": {"x": 0.01}}, "stop": {"max_rounds": 20}}
    result = fedsp.run(job(1, **keys), oracle=[far(500.0)])
    assert result.parameters["step"] == {"x": 0.01}
    assert 0.7 < result.solution["x"][0] <= 2


def test_a_loss_without_a_least_value_diverges():
    result = fedsp.run(job(1), oracle=[far(0.0, loss=lambda difference: difference)])
    assert result.status == "diverged" and "wrong sign" in result.message


def test_a_network_of_zeros_is_not_called_trained():
    def site():
        net = nn.Sequential(nn.Linear(3, 4, bias=False), nn.Tanh(), nn.Linear(4, 1, bias=False))
        for parameter in net.parameters():
            nn.init.zeros_(parameter)
        rows = TensorDataset(*table(0))
        return MinMax(
            {"net": net}, lambda b: (net(b[0])[:, 0] - b[1]).square().mean(), dataset=rows
        )

    result = fedsp.run(job(2, stop={"max_rounds": 3}), oracle=[site(), site()])
    assert result.status == "stationary" and "every gradient was 0" in result.message


def gan(site, **options):
    torch.manual_seed(site)
    generator = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 3))
    critic = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))

    def losses(batch):
        fooled = critic(generator(torch.randn(len(batch[0]), 2))).mean()
        return {"generator": -fooled, "critic": fooled - critic(batch[0]).mean()}

    return MinMax(
        {"generator": generator, "critic": critic},
        losses,
        sets={"critic": {"box": [-0.1, 0.1]}},
        dataset=TensorDataset(table(site)[0]),
        **options,
    )


@pytest.mark.parametrize("method", [{}, {"bits": 8}])
def test_a_resumed_training_has_the_bits_of_a_whole_one(tmp_path, method):
    def run(rounds, out):
        keys = {"stop": {"max_rounds": rounds}, "method": {"local_steps": 2, **method}}
        return fedsp.run(job(2, **keys), oracle=[gan(0), gan(1)], out=tmp_path / out)

    whole = run(36, "whole")
    run(33, "parts")
    resumed = run(36, "parts")
    assert all(np.array_equal(resumed.solution[n], array) for n, array in whole.solution.items())
    assert np.abs(whole.solution["critic.0.weight"]).max() <= np.float32(0.1)
    assert whole.solution["generator.1.running_mean"].any()


def test_losses_and_metrics_are_shown_and_a_player_is_loaded(tmp_path):
    options = {"validation": 0.25, "metrics": {"level": lambda batch: batch[0].mean()}}
    sites = [gan(0, **options, pictures={"Shades": lambda: torch.eye(4)}), gan(1, **options)]
    result = fedsp.run(job(2, stop={"max_rounds": 20}), oracle=sites, out=tmp_path)
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert float(rows[-1]["critic_loss"]) == result.player_losses["critic"]
    level = result.evaluation["validation"]["all"]["level"]
    assert [float(row["validation_level"]) for row in rows if row["validation_level"]] == [
        level
    ] * 2
    assert "generator loss" in result.message and result.maximised is None
    assert "validation level by round" in (tmp_path / "report.html").read_text()
    assert 'alt="Shades"' in (tmp_path / "sites/site-1/report.html").read_text()
    assert result.pictures is None
    assert list((tmp_path / "tensorboard").iterdir())

    critic = gan(5).model.critic
    load({"critic": critic}, tmp_path)
    assert np.array_equal(critic[0].weight.detach(), result.solution["critic.0.weight"])
    with pytest.raises(fedsp.InputError, match="name them"):
        load(critic, result)


def test_batch_norm_serves_sites_that_mostly_hold_one_class():
    def rows(site):
        labels = ((torch.arange(300) % 10 > 0) == site).long()
        noise = torch.randn(300, 4, generator=torch.Generator().manual_seed(site))
        return TensorDataset(noise + 2 * labels[:, None], labels)

    def build():
        return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))

    def site(label):
        net = build()
        loss = lambda batch: nn.functional.cross_entropy(net(batch[0]), batch[1])  # noqa: E731
        return MinMax({"net": net}, loss, dataset=rows(label))

    torch.manual_seed(0)
    result = fedsp.run(job(2, stop={"max_rounds": 120}), oracle=[site(0), site(1)])
    net = load({"net": build()}, result)["net"].eval()
    for inputs, labels in (rows(0).tensors, rows(1).tensors):
        assert nn.functional.cross_entropy(net(inputs), labels) < 0.2


@pytest.mark.parametrize("has_rows", [False, True])
def test_sites_of_their_own_owners_take_part_under_the_default_rules(has_rows):
    sources = [Source(oracle=site) for site in budgeted_sites(has_rows)]
    result = serve({"problem": "minmax"}, sources)
    weights = [1, 2, 3] if has_rows else [1, 1, 1]
    assert flat(result) == pytest.approx(by_linear_algebra(weights), abs=0.05)


def test_such_a_site_refuses_minibatches_of_a_few_rows():
    sources = [Source(oracle=site) for site in budgeted_sites(True)]
    with pytest.raises(fedsp.FedspError, match="min_rows"):
        serve({"problem": "minmax", "method": {"batch": 2}}, sources)


def one(loss, **options):
    x = nn.Parameter(torch.ones(2))
    return MinMax({"x": x}, lambda *_: loss(x), **options)


@pytest.mark.parametrize(
    "sites, keys, fault",
    [
        (lambda: [one(lambda x: (x - torch.randn(2)).square().sum())], {}, "random numbers"),
        (lambda: [one(lambda x: x * x)], {}, "one number"),
        (lambda: [one(lambda x: x.detach().sum())], {}, "does not depend"),
        (lambda: [one(lambda x: {"y": x.sum()})], {}, "one for each"),
        (lambda: [one(torch.sum, maximize="y")], {}, "not a player"),
        (lambda: [one(torch.sum), one(torch.sum, maximize="x")], {}, "`maximize` is"),
        (lambda: [budgeted(0, True), budgeted(1, False)], {}, "no `dataset` at site-2"),
        (lambda: [budgeted(0, False)], {"method": {"batch": 8}}, "are for training"),
        (lambda: [budgeted(0, True)], {"method": {"step": {"nett": 1}}}, "is no player"),
        (lambda: [budgeted(0, True, sets={"net": "simplex"})], {}, "must be a box"),
        (lambda: [budgeted(0, True)], {"privacy": {"epsilon": 1, "delta": 1e-6}}, "privacy"),
        (
            lambda: [budgeted(0, True, test=[(torch.ones(3), 1.0)], metrics={"=a,b": len})],
            {},
            "name",
        ),
    ],
)
def test_mistakes_are_refused_with_their_cause(sites, keys, fault):
    with pytest.raises(fedsp.InputError, match=fault):
        oracles = sites()
        fedsp.run(job(len(oracles), **keys), oracle=oracles)


@pytest.mark.slow
def test_the_example_has_the_same_bits_across_processes_with_masks():
    example = ROOT / "examples" / "clouds"
    inputs = f"{example}.yaml", "--oracle", f"{example}.py:make", "--data", "0", "1", "2", "3"
    keys = "--set", "stop.max_rounds=12", "--set", "secure_aggregation=true"
    assert command("run", *inputs, *keys, "--out", "here", "--in-process")[0] == 0
    assert command("run", *inputs, *keys, "--out", "apart", "--processes", "1")[0] == 0
    here, apart = (dict(np.load(f"{out}/solution.npz")) for out in ("here", "apart"))
    assert all(np.array_equal(apart[name], array) for name, array in here.items())


@pytest.mark.slow
def test_a_gan_finds_the_clouds_of_all_sites():
    """Without its control variates or its looking ahead, it finds hardly any."""
    example = ROOT / "examples" / "clouds"
    result = fedsp.run(f"{example}.yaml", list("0123"), oracle=f"{example}.py:make")
    found = result.evaluation["validation"]["all"]
    assert found["clouds"] >= 7 and found["near"] > 0.7


@pytest.mark.slow
def test_a_standing_federation_trains_a_game_as_run_does(processes):
    federation = Federation(processes, "federation")
    example = str(ROOT / "examples" / "clouds.py")
    for k, site in enumerate(federation.sites):
        code = f"import runpy\nown = runpy.run_path({example!r})\nmake = lambda _: own['make']({k})"
        (federation.folder / f"{k}.py").write_text(code)
        federation.configure(site, {"clouds": {"oracle": f"{k}.py:make"}})
    keys = job(2, stop={"max_rounds": 5}, server_is_site=False, secure_aggregation=True)
    submitted = federation.start().ready().submit(keys, "clouds")
    alone = fedsp.run(keys, ["0", "1"], oracle=f"{example}:make")
    assert all(np.array_equal(submitted.solution[n], array) for n, array in alone.solution.items())
