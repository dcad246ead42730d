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
        total = cp.sum([agent.uses[name] for agent in agents if name in agent.uses])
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
        prices[name] = prices[name] + sign * bound.dual_value
    return problem.value, prices
