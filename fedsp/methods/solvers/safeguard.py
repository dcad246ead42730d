"""The steps that make `auto` converge on every monotone problem.

Let u be any feasible point and V an element of (F + ∂ψ)(u). Monotonicity puts every solution in
the half-space ⟨V, · − u⟩ ≤ 0, so moving the anchor towards that half-space never takes it further
from any solution, however roughly u was found (Solodov and Svaiter's hybrid projection). A u that
solves the local model with a weight λ above the coupling makes the move a fixed fraction of
‖anchor − u‖, which gives convergence.
"""

from msgspec.structs import replace

from fedsp.geometry.space import Space
from fedsp.records import State, stored
from fedsp.vectors import Vector, dot, norm

_RELAXATION = 1.5
_SHORTEST_EPOCH = 20
LEAST_COUPLING = 1e-3  # of the largest seen; one step may show none by chance
MARGIN = 1.5  # of a safe λ over the coupling
_EPOCH_SHARE = 0.3  # of all steps so far, between two restarts


@stored
class Safeguard(State, frozen=True):
    anchor: Vector
    weight: float  # λ, the inverse of the step
    steps: int = 0
    epoch_steps: int = 0
    total: float = 0.0
    anchor_sum: Vector | None = None
    normal_sum: Vector | None = None

    def restarted(self, anchor: Vector) -> "Safeguard":
        return Safeguard(anchor=anchor, weight=self.weight, steps=self.steps)

    def stepped(
        self, space: Space, u: Vector, normal: Vector, coupling: float, metric: Vector | float = 1.0
    ) -> "Safeguard":
        """Take one step, given V (`normal`) at u and the coupling seen between anchor and u."""
        direction = metric * normal
        square = dot(normal, direction)
        if not square > 0:
            return self.restarted(u)
        length = dot(normal, self.anchor - u) / square
        if not length > 0:
            return replace(self, weight=min(max(2 * self.weight, MARGIN * coupling), 1e100))
        moved = Safeguard(
            anchor=space.project(self.anchor - _RELAXATION * length * direction),
            weight=max(self.weight / 2, MARGIN * coupling, 1e-100),
            steps=self.steps + 1,
            epoch_steps=self.epoch_steps + 1,
            total=self.total + length,
            anchor_sum=_plus(self.anchor_sum, length * self.anchor),
            normal_sum=_plus(self.normal_sum, length * normal),
        )
        if moved.epoch_steps < max(_SHORTEST_EPOCH, _EPOCH_SHARE * moved.steps):
            return moved
        # Where the iterates circle, as in bilinear games, their mean is far better than the last.
        assert moved.anchor_sum is not None and moved.normal_sum is not None
        circling = norm(moved.normal_sum) < moved.total * norm(normal)
        return moved.restarted(moved.anchor_sum / moved.total if circling else moved.anchor)


def _plus(total: Vector | None, term: Vector) -> Vector:
    return term if total is None else total + term
