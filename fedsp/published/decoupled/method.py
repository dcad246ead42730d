"""The Decoupled Method (Luo, Rodomanov and Stich).

It is DM-SP for two players (Algorithm 1, whose lines are cited) and DM-VIP for more (Algorithm 5).
"""

from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import evaluate, probe_step, starting_point
from fedsp.core.method import Context, Exchanges, Method, Permit, Shape
from fedsp.core.records import Positive, State, stored
from fedsp.core.vectors import Vector, dot
from fedsp.solvers.players import Respond, respond


@stored
class DmState(State, frozen=True):
    """The server's state in the Decoupled Method."""

    point: Vector  # the last z, or the a-weighted mean of them all
    anchor: Vector  # v
    weight: float  # λ
    coupling: float = 0.0
    total: float = 0.0


class DM(Method[DmState], frozen=True):
    """Two rounds per iteration. By default λ is twice the largest coupling seen, and αᵢ = 1."""

    step: Positive | None = None  # 1/λ
    alpha: tuple[Positive, ...] | None = None
    inner: Literal["fista", "arm", "extragradient"] = "fista"
    output: Literal["last", "average"] = "last"

    @property
    def measures_itself(self) -> bool:
        return self.output == "last"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Respond)]

    def require(self, sites: int, masked: bool) -> None:
        if self.alpha is not None and len(self.alpha) != sites:
            raise ValueError(f"alpha needs one number per player: {sites}, not {len(self.alpha)}")

    def start(self, context: Context) -> Exchanges[DmState]:
        z = yield from starting_point(context)
        if self.step:
            return DmState(point=z, anchor=z, weight=1 / self.step)
        value = yield from evaluate(context, z)
        return DmState(point=z, anchor=z, weight=1e-3 / probe_step(z, value))

    def advance(self, context: Context, state: DmState) -> Exchanges[DmState]:
        alpha = np.ones(len(context.space.blocks))
        alpha[: context.sites] = self.alpha or 1.0
        v = state.anchor
        inverse = context.space.spread(1 / alpha)
        response = yield from respond(context, v, alpha * state.weight, 0.5, self.inner)  # 4 to 6
        z = response.point
        value = yield from evaluate(context, z)
        normal = value + response.normal  # line 7
        square = dot(normal, inverse * normal)
        # The paper's factor 2 reflects v, so on a bilinear game only the mean would converge.
        factor = 1.5 if self.output == "last" else 2.0
        a = factor * dot(normal, v - z) / square if square > 0 else 0.0  # line 8
        if not self.step:
            coupling = max(state.coupling, response.coupling(value, np.sqrt(inverse)))
            weight = max(2 * coupling, state.weight / 4 if a > 0 else 2 * state.weight)
            state = replace(state, coupling=coupling, weight=min(max(weight, 1e-100), 1e100))
        if not a > 0:
            return replace(state, anchor=v if square > 0 else z)
        total = state.total + a
        point = z if self.measures_itself else state.point + a / total * (z - state.point)
        anchor = context.space.project(v - a * inverse * normal)  # line 9
        return replace(state, point=point, anchor=anchor, total=total)

    def parameters(self, state: DmState) -> dict[str, Any]:
        return {"step": 1 / state.weight}
