"""The models of `fedsp demo community`: homes, and the transformer that they share.

Each reads its site's file. Power is in kW, energy in kWh, and a period is an hour.
"""

from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import yaml

from fedsp.agents import Agent


def make(path: str) -> Agent:
    settings = yaml.safe_load(Path(path).read_text())
    return transformer(**settings) if "tariff" in settings else home(**settings)


def home(
    load: list[float], sun: list[float], battery: dict[str, float], car: dict[str, Any]
) -> Agent:
    """A home with a battery, as an agent.

    It pays only for its battery's wear. What it pays for power comes from the prices.
    """
    hours = np.arange(len(load))
    solar, charge, discharge, stored, plug = (
        cp.Variable(hours.size, name=name, nonneg=True)
        for name in ("solar", "charge", "discharge", "stored", "car")
    )
    is_parked = (hours < car["leaves"]) | (hours >= car["returns"])
    gain = battery["efficiency"] * charge - discharge / battery["efficiency"]
    constraints = [
        solar <= np.array(sun),
        charge <= battery["power"],
        discharge <= battery["power"],
        stored <= battery["capacity"],
        stored == stored[hours - 1] + gain,  # the day ends as it began
        plug <= car["power"] * is_parked,
        cp.sum(plug) == car["energy"],
    ]
    wear = battery["wear"] * cp.sum(discharge)
    draw = np.array(load) - solar + charge - discharge + plug
    return Agent(cp.Problem(cp.Minimize(wear), constraints), uses={"power": draw})


def transformer(tariff: list[float], feed_in: float) -> Agent:
    """The community's link to the grid, as an agent.

    It buys from the grid and sells to it. The job limits its flow, which it consents to showing.
    """
    bought, sold = (cp.Variable(len(tariff), name=n, nonneg=True) for n in ("bought", "sold"))
    cost = np.array(tariff) @ bought - feed_in * cp.sum(sold)
    uses = {"power": sold - bought, "flow": bought - sold}
    return Agent(cp.Problem(cp.Minimize(cost)), uses, public=["flow"])
