"""Anderson acceleration of a map T, with limits on what it may propose."""

import math

from msgspec.structs import replace

from fedsp.methods.solvers.anderson import Anderson
from fedsp.methods.solvers.slopes import Scale
from fedsp.records import State, stored
from fedsp.vectors import Vector, norm

_STAGNANT = 0.01  # a proposal over the plain move


@stored
class Momentum(State, frozen=True):
    anderson: Anderson = Anderson()
    plain: Vector | None = None  # the T(z) that the last proposal was extrapolated from
    shortest: float = math.inf
    longest: float = 0.0

    def propose(
        self, z: Vector, image: Vector, scale: Scale, memory: int, growth: float, limit: float
    ) -> tuple["Momentum", Vector]:
        """Given T(z), the next z. A move `growth` times the shortest undoes the last proposal."""
        move = (image - z) / scale
        length = norm(move)
        if self.plain is not None and length > growth * self.shortest:
            return replace(self, plain=None, anderson=Anderson()), self.plain
        anderson, proposal = self.anderson.extrapolate(image, move, memory)
        longest, jump = max(self.longest, length), norm((proposal - z) / scale)
        if not jump >= _STAGNANT * length:  # stagnation, as in the first step on a bilinear game
            proposal = image
        elif jump > limit * longest:
            proposal = z + (proposal - z) * (limit * longest / jump)
        plain, shortest = None if anderson.gram is None else image, min(self.shortest, length)
        return Momentum(anderson, plain, shortest, longest), proposal
