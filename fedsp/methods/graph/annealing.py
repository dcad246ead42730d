"""How fast the temperature 1/t falls in barycenter `auto`, and the momentum that follows it."""

from msgspec import Struct

HORIZON = 250  # the steps in which a fitted schedule reaches its goal
_CONTRAST = 35.0
_SHARPEST = 7e4  # beyond this, so few steps cannot follow
_FIRST_RATE = 40.0


class Schedule(Struct, frozen=True):
    """At step k, t = linear·k + cube·k³, and the momentum is k/(k + friction)."""

    linear: float
    cube: float
    friction: float
    foresight: float  # the share of the momentum that is applied before the marginal is taken
    relaxation: float  # with momentum near 1, it is stable below 4/(1 + 2·foresight)

    def sharpness(self, k: int) -> float:
        return self.linear * k + self.cube * k * min(k, HORIZON) ** 2


def fitted_schedule(resolution: float) -> Schedule:
    """Aim at a t that just tells neighbouring bins apart.

    Less leaves the answer blurred. More freezes the plans before the sites agree.
    """
    rate = min(_CONTRAST / resolution, _SHARPEST) / HORIZON
    linear = min(rate, _FIRST_RATE)
    cube = (rate - linear) / HORIZON**2
    return Schedule(linear, cube, friction=6, foresight=0.5, relaxation=1.9)
