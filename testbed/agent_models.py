"""Allocations to test on: homes behind a transformer, power grids and a road network.

Each function returns the job's resources and the agents. `pooled` solves all models as one.
"""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np

from fedsp.agents import Agent


def home(random, periods):
    """A linear program: solar panels, a battery, and a car that must be charged while at home."""
    hours, step = (np.arange(periods) + 0.5) * 24 / periods, 24 / periods
    evening = np.exp(-(((hours - random.uniform(17, 21)) / 2) ** 2))
    load = random.uniform(0.2, 0.6) + random.uniform(1, 2) * evening + 0.3 * random.random(periods)
    sun = random.uniform(0, 5) * np.maximum(np.sin((hours - 6) * np.pi / 12), 0)
    capacity, rate, efficiency = random.uniform([4, 2, 0.9], [13, 5, 0.97])
    is_home = (hours < random.uniform(6, 9)) | (hours > random.uniform(16, 20))
    solar, charge, discharge, car, level = (
        cp.Variable(periods, name=name) for name in ("solar", "charge", "discharge", "car", "level")
    )
    stored = step * (efficiency * charge - discharge / efficiency)
    constraints = [level == level[np.arange(periods) - 1] + stored]
    constraints += [step * cp.sum(car) == random.uniform(4, 20)]
    for variable, most in zip(
        (solar, charge, discharge, car, level),
        (sun, rate, rate, 7 * is_home, capacity),
        strict=True,
    ):
        constraints += [variable >= 0, variable <= most]
    wear = random.uniform(0.01, 0.04) * step * cp.sum(discharge)
    draw = load - solar + charge - discharge + car
    return Agent(cp.Problem(cp.Minimize(wear), constraints), uses={"power": draw})


def homes(count, periods, seed=0):
    """The last agent is the grid connection, which buys and sells at a tariff up to its limit."""
    random, hours = np.random.default_rng(seed), np.arange(periods) * 24 / periods
    tariff = 0.2 + 0.1 * np.sin((hours - 12) * np.pi / 12) + 0.03 * random.random(periods)
    bought, sold = cp.Variable(periods, nonneg=True), cp.Variable(periods, nonneg=True)
    cost = 24 / periods * (tariff @ bought - 0.05 * cp.sum(sold))
    problem = cp.Problem(cp.Minimize(cost), [bought <= 1.2 * count, sold <= 1.2 * count])
    agents = [home(random, periods) for _ in range(count)]
    return {"power": {"size": periods, "equal": 0}}, [
        *agents,
        Agent(problem, {"power": sold - bought}),
    ]


def plant(cost, capacity):
    """A generator that is a plain function, and so has its own solver."""

    def answer(price, anchor, rho):
        made = np.clip((price["power"] - cost) / rho["power"] - anchor["power"], 0, capacity)
        return {"power": -made}, cost * made.sum()

    return answer


def power_flow(path, unit=1.0):
    """DC optimal power flow on a MATPOWER case, with `unit` units of power in a megawatt."""
    text = re.sub(r"%.*", "", Path(path).read_text())

    def table(name):
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1].split(";")
        return np.array([row.split() for row in rows if row.strip()], float)

    buses, lines, agents = table("bus"), table("branch"), []
    at = dict(zip(buses[:, 0], np.eye(len(buses)), strict=True))
    for plant, costs in zip(table("gen"), table("gencost"), strict=True):
        made, (square, slope, fixed) = cp.Variable(name="made"), costs[4:7]
        cost = slope / unit * made + fixed + (square / unit**2 * made**2 if square else 0)
        bounds = [made >= unit * plant[9], made <= unit * plant[8]]
        agents.append(Agent(cp.Problem(cp.Minimize(cost), bounds), {"power": -made * at[plant[0]]}))
    ends = np.array([at[line[0]] - at[line[1]] for line in lines])
    angle = cp.Variable(len(buses), name="angle")
    flow = cp.multiply(100 * unit / lines[:, 3], ends @ angle)
    limits = [angle[0] == 0, flow <= unit * lines[:, 5], flow >= -unit * lines[:, 5]]
    grid = Agent(cp.Problem(cp.Minimize(0), limits), {"power": unit * buses[:, 2] + ends.T @ flow})
    return {"power": {"size": len(buses), "equal": 0}}, [*agents, grid]


def traffic(folder, fleets=4):
    """Wardrop's equilibrium: each fleet routes the trips from some zones. The roads are last."""
    text = (Path(folder) / "sf_net.tntp").read_text()
    links = np.array([row.split()[:7] for row in re.findall(r"^\s+\d.*", text, re.M)], float)
    origins = (Path(folder) / "sf_trips.tntp").read_text().split("Origin")[1:]
    trips = np.array([re.findall(r":\s*([\d.]+)", origin) for origin in origins], float)
    zones = np.eye(len(trips))
    ends = (zones[links[:, 1].astype(int) - 1] - zones[links[:, 0].astype(int) - 1]).T
    arrivals, agents = trips.T - np.diag(trips.sum(axis=1)), []
    for fleet in range(fleets):
        own = arrivals[:, fleet::fleets]
        routes = cp.Variable((len(links), own.shape[1]), nonneg=True)
        problem = cp.Problem(cp.Minimize(0), [ends @ routes == own])
        agents.append(Agent(problem, {"road": cp.sum(routes, axis=1)}))
    capacity, free_time, delay = links[:, 2], links[:, 4], links[:, 5]
    load = cp.Variable(len(links), name="load")
    cost = (free_time * capacity) @ (load + cp.multiply(delay / 5, cp.power(load, 5)))
    roads = Agent(cp.Problem(cp.Minimize(cost)), {"road": -cp.multiply(capacity, load)})
    return {"road": {"size": len(links), "equal": 0}}, [*agents, roads]


def pooled(resources, agents, **options):
    """The least total cost, and each resource's prices."""
    cost, constraints, bounds = 0, [], []
    for agent in agents:
        objective = agent.problem.objective
        cost += -objective.expr if isinstance(objective, cp.Maximize) else objective.expr
        constraints += agent.problem.constraints
    for name, spec in resources.items():
        uses = [agent.uses[name] for agent in agents if name in agent.uses]
        if spec.get("agree"):
            constraints += [use == uses[0] for use in uses[1:]]
        total = cp.sum(uses)
        if linear := spec.get("cost", {}).get("linear"):
            cost += cp.sum(cp.multiply(np.array(linear), total))
        if quadratic := spec.get("cost", {}).get("quadratic"):
            cost += cp.sum(cp.multiply(np.array(quadratic), cp.square(total)))
        if "equal" in spec:
            bounds.append((name, 1, total == spec["equal"]))
        if "at_most" in spec:
            bounds.append((name, 1, total <= spec["at_most"]))
        if "at_least" in spec:
            bounds.append((name, -1, total >= spec["at_least"]))
    problem = cp.Problem(cp.Minimize(cost), constraints + [bound for _, _, bound in bounds])
    problem.solve(**options or {"solver": "CLARABEL", "tol_gap_rel": 1e-10, "tol_gap_abs": 1e-10})
    prices = dict.fromkeys(resources, 0.0)
    for name, sign, bound in bounds:
        if bound.dual_value is not None:  # as it is with integers
            prices[name] = prices[name] + sign * bound.dual_value
    return problem.value, prices


def unit(random, periods, quadratic=False):
    """A power plant with a least output, a cost of starting, and a least time on."""
    most = random.uniform(30, 300)
    least, slope, idle, start = random.uniform([0.25, 15, 1, 5], [0.5, 50, 5, 25])
    on, started = (cp.Variable(periods, name=name, boolean=True) for name in ("on", "started"))
    made = cp.Variable(periods, name="made")
    before = cp.hstack([random.integers(2), on[:-1]])
    lasting = np.tri(periods) - np.tri(periods, k=-int(random.integers(1, 5)))
    rules = [made >= least * most * on, made <= most * on]
    rules += [started >= on - before, lasting @ started <= on]
    cost = slope * cp.sum(made) + most * (idle * cp.sum(on) + start * cp.sum(started))
    if quadratic:
        cost += 0.2 * slope / most * cp.sum_squares(made)
    return Agent(cp.Problem(cp.Minimize(cost), rules), {"power": -made}), most


def commitment(count, periods, seed=0, slack=True, quadratic=False):
    """Plants that meet a demand. With `slack` the last agent buys dearly, and spills for free."""
    random = np.random.default_rng(seed)
    agents, sizes = zip(*(unit(random, periods, quadratic) for _ in range(count)), strict=True)
    day = np.sin((np.arange(periods) * 24 / periods - 10) * np.pi / 12)
    demand = sum(sizes) * (0.55 + 0.25 * day + 0.05 * random.random(periods))
    bought, spilled = (cp.Variable(periods, nonneg=True) for _ in range(2))
    grid = Agent(cp.Problem(cp.Minimize(300 * cp.sum(bought))), {"power": spilled - bought})
    return {"power": {"equal": (-demand).tolist()}}, [*agents, grid][: count + slack]


def heat_pumps(count, periods, seed=0):
    """Homes whose pumps are on or off, behind a transformer. Nobody can make up a difference."""
    random, hours = np.random.default_rng(seed), np.arange(periods) * 24 / periods
    outside = 4 + 4 * np.sin((hours - 9) * np.pi / 12)
    agents = []
    for _ in range(count):
        power, loss, duty = random.uniform([2, 0.03, 0.3], [4, 0.06, 0.45])
        on, warmth = cp.Variable(periods, name="on", boolean=True), cp.Variable(periods + 1)
        change = loss * (outside - warmth[:-1] + 17 / duty * on) * 24 / periods
        rules = [warmth[0] == 21, cp.diff(warmth) == change, warmth >= 18.5, warmth <= 24]
        load = 0.3 + 0.3 * random.random(periods) + np.exp(-(((hours - 19) / 2) ** 2))
        problem = cp.Problem(cp.Minimize(0), [*rules, warmth[-1] >= 20])
        agents.append(Agent(problem, {"power": load + power * on}))
    tariff = 0.25 + 0.1 * np.sin((hours - 11) * np.pi / 12) + 0.02 * random.random(periods)
    return {"power": {"at_most": 2.4 * count, "cost": {"linear": tariff.tolist()}}}, agents


def fit(kind, sites, seed=0, rows=50, size=20):
    """A non-smooth fit. Return the resources, the agents, and the pooled loss of a value."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=size)
    agents, losses = [], []
    common = cp.Variable(size)
    for _ in range(sites):
        A = random.normal(size=(rows, size)) + 0.3 * random.normal(size=size)
        y = A @ truth + 2 * random.standard_t(4, size=rows)

        def loss(w, A=A, y=y):
            if kind == "hinge":
                return cp.sum(cp.pos(1 - cp.multiply(np.sign(y), A @ w))) + 0.1 * cp.sum_squares(w)
            if kind == "quantile":
                return cp.sum(cp.maximum(0.8 * (y - A @ w), 0.2 * (A @ w - y)))
            # The mean of the worst fifth of the errors. The last entry is their threshold.
            return rows * w[-1] + 5 * cp.sum(cp.pos(cp.abs(y - A[:, :-1] @ w[:-1]) - w[-1]))

        own = cp.Variable(size)
        agents.append(Agent(cp.Problem(cp.Minimize(loss(own))), {"w": own}))
        losses.append(loss(common))

    def pooled_loss(value):
        common.value = value
        return sum(each.value for each in losses)

    return {"w": {"size": size, "agree": True}}, agents, pooled_loss


def horizon(count, intervals, seed=0, periods=24):
    """For each hour in turn, the homes' problem for the day ahead, with the latest forecasts.

    Send it the homes' first levels of charge, from their last plans.
    """
    random, hours = np.random.default_rng(seed), np.arange(intervals + periods)
    tariff = 0.2 + 0.1 * np.sin((hours - 12) * np.pi / 12) + 0.03 * random.random(hours.size)
    evenings = np.exp(-(((hours % 24 - random.uniform(17, 21, (count, 1))) / 2) ** 2))
    loads = 0.4 + random.uniform(1, 3, (count, 1)) * evenings + 0.3 * random.random(evenings.shape)
    clouds = np.repeat(random.uniform(0.4, 1, hours.size), 24)[: hours.size]
    suns = random.uniform(0, 5, (count, 1)) * np.maximum(np.sin((hours - 6) * np.pi / 12), 0)
    batteries = random.uniform([4, 2, 0.9, 0.01], [13, 5, 0.97, 0.04], (count, 4))
    levels = batteries[:, 0] / 2
    for now in range(intervals):
        ahead, agents = slice(now, now + periods), []
        for k, (capacity, rate, efficiency, wear) in enumerate(batteries):
            solar, charge, discharge = (cp.Variable(periods, nonneg=True) for _ in range(3))
            level = cp.Variable(periods, name="level", nonneg=True)
            stored = efficiency * charge - discharge / efficiency
            rules = [level == levels[k] + cp.cumsum(stored), level <= capacity, charge <= rate]
            rules += [discharge <= rate, level[-1] >= capacity / 2]
            rules += [solar <= (clouds * suns[k])[ahead]]
            load = loads[k, ahead] * (1 + 0.03 * random.normal(size=periods))
            problem = cp.Problem(cp.Minimize(wear * cp.sum(discharge)), rules)
            agents.append(Agent(problem, {"power": load - solar + charge - discharge}))
        bought, sold = (cp.Variable(periods, nonneg=True) for _ in range(2))
        cost = tariff[ahead] @ bought - 0.05 * cp.sum(sold)
        grid = cp.Problem(cp.Minimize(cost), [bought <= 1.2 * count, sold <= 1.2 * count])
        agents.append(Agent(grid, {"power": sold - bought}))
        sent = yield {"power": {"size": periods, "equal": 0}}, agents
        levels = np.clip(sent, 0, batteries[:, 0])


def odd_sizes(seed):
    """Three agents, with bounds that stand for none and costs that are never paid, up to 1e30.

    Return the resources, the agents, the least cost, and the unit of the resource.
    """
    random = np.random.default_rng(seed)
    size, money = 10 ** random.uniform(-6, 6, 2)
    demand = random.uniform(2, 9, 3)
    slopes, limits = np.sort(random.uniform(1, 9, 2)), random.uniform(3, 5)
    none, dear = 10 ** random.uniform([2, 1], 30 - np.log10(np.maximum([size, money / size], 1)))
    made, own, shed = (cp.Variable(3, nonneg=True) for _ in range(3))
    price = money / size
    cheap = cp.Problem(cp.Minimize(price * slopes[0] * cp.sum(made)), [made <= limits * size])
    peaker = cp.Problem(cp.Minimize(price * slopes[1] * cp.sum(own)), [own <= none * size])
    town = cp.Problem(cp.Minimize(price * dear * cp.sum(shed)), [shed <= demand * size])
    uses = -made, -own, demand * size - shed
    agents = [Agent(p, {"r": use}) for p, use in zip((cheap, peaker, town), uses, strict=True)]
    first = np.minimum(demand, limits)
    bounds = [{"equal": 0}, {"at_most": 0}, {"at_most": 0, "at_least": -none * size}][seed % 3]
    least = money * (slopes[0] * first + slopes[1] * (demand - first)).sum()
    return {"r": {"size": 3, **bounds}}, agents, least, size
