"""Which model of F `auto` takes, by what each would cost in rounds, bytes and time."""

import math

from msgspec.structs import replace

from fedsp.core.method import Context
from fedsp.core.sets import Polyhedron
from fedsp.core.space import Space
from fedsp.core.vectors import Oracle, Vector
from fedsp.solvers.derivatives import Quadratics, packed_size
from fedsp.solvers.local import solve_locally
from fedsp.solvers.loop import ModelStatus, Search, SearchState, Settings, Trial
from fedsp.solvers.secants import MEMORY_BYTES, SecantModel, Secants
from fedsp.solvers.slopes import Evaluator, Sample

# What a round is likely to cost, in seconds, from sizes alone. A run reads no clock.


_ROUND_TRIP = 0.05
_BYTES_PER_SECOND = 50e6 / 8  # at the server, which all sites share
_OPERATIONS_PER_SECOND = 2e10  # in a factorisation
_ORACLE_CALL = 1e-4  # of a custom oracle
_MASKED_WORDS = 3
_INTERIOR_STEPS = 20  # the factorisations in one step that has constraints
_RESPONSE_CALLS = 200  # with which a player solves its own problem
_PROJECTION_OPERATIONS = 30  # onto a polyhedron, times its size cubed


def in_plain_rounds(context: Context) -> float:
    """The cost of a round with curvature, over that of one without."""
    return _curved_seconds(context) / _plain_seconds(context)


def curved_bytes(context: Context) -> int:
    """The bytes of the replies in a round with curvature, before any masks."""
    size = context.space.size
    worst_of = context.form.worst_of
    if context.has_players:
        return 8 * size * size
    numbers = packed_size(context.form, size, size)
    if worst_of is not None:
        losses = 1 if worst_of.by_site else worst_of.shares.size
        numbers = losses * Quadratics().layout(worst_of).size
    return 8 * numbers * context.sites


def _curved_seconds(context: Context) -> float:
    size = context.space.size
    is_free = context.space.is_free and not context.private_blocks
    operations = (1 if is_free else _INTERIOR_STEPS) * 2 * size**3 / 3
    differences = size * _ORACLE_CALL if context.form.is_custom else 0.0
    return (
        _exchange(context, curved_bytes(context))
        + operations / _OPERATIONS_PER_SECOND
        + differences
    )


def _plain_seconds(context: Context) -> float:
    seconds = _exchange(
        context, 8 * context.space.size * (1 if context.has_players else context.sites)
    )
    if not context.has_players:
        return seconds
    blocks = context.space.blocks
    widest = max(
        b.size if context.private_blocks or isinstance(b.set, Polyhedron) else 0 for b in blocks
    )
    projection = _PROJECTION_OPERATIONS * widest**3 / _OPERATIONS_PER_SECOND
    return seconds + _RESPONSE_CALLS * (_ORACLE_CALL + projection)


def _exchange(context: Context, reply_bytes: int) -> float:
    up = reply_bytes * (_MASKED_WORDS if context.masked else 1)
    return _ROUND_TRIP + (8 * context.space.size * context.sites + up) / _BYTES_PER_SECOND


# When `auto` takes curvature or the diagonal of the Jacobian, and how it tunes the search.


SETTINGS = Settings(
    memory=100, memory_bytes=MEMORY_BYTES, patience=30, safe_steps=20, long_step=5.0,
    max_growth=(100, 5), max_extrapolation=1e3,
)  # fmt: skip
_FEWEST_ROUNDS = 4  # of curvature; a cap on queries that pays for fewer is better spent on secants
_RESERVE = 40  # queries with which secants can finish what curvature began
VARIABLES = 2_000
VARIABLES_IF_ASKED = 6_000
_ROUND_BYTES = 512 << 20  # from all sites together
# The rounds that a run takes with curvature, and without
_USUAL_CURVED = 5
_USUAL_PLAIN = 50
_SECANTS_WIN = 256  # variables; past this, a well-conditioned problem's Jacobian only costs time
_PAUSE = 30  # steps, at least, between two episodes of curvature


def obstacle(context: Context, is_asked_for: bool) -> str:
    """Why curvature cannot be used, if it cannot."""
    limit = VARIABLES_IF_ASKED if is_asked_for else VARIABLES
    if context.lacking("Linearise"):
        return "a site's client does not know the task Linearise"
    if context.form.jacobian_shows_rows:
        return "this problem's Jacobian holds the sites' rows"
    if context.space.size > limit:
        return f"the problem has {context.space.size:,} variables and the limit is {limit:,}"
    if not is_asked_for and context.form.is_well_conditioned and context.space.size > _SECANTS_WIN:
        return "secants are quicker"
    if not is_asked_for and curved_bytes(context) > _ROUND_BYTES:
        return "its rounds would be too large"
    if is_asked_for and context.queries_left < _round_queries(context):
        return "a site's cap on queries does not allow it"
    return ""


def affords_curvature(context: Context, is_beginning: bool) -> bool:
    """Whether the sites' caps allow it."""
    each = _round_queries(context)
    rounds = _FEWEST_ROUNDS if is_beginning else 1
    return context.queries_left >= rounds * each + min(each, _RESERVE)


def first_curvature_step(context: Context) -> int:
    """The step at which `auto` should first ask for curvature.

    At once if that is likely to be cheaper. Otherwise once secants have cost as much as it will.

    So a run costs about twice the better choice at worst.
    """
    steps = math.ceil(_USUAL_CURVED * in_plain_rounds(context))
    return 0 if steps <= _USUAL_PLAIN else steps


def has_earned_a_round(context: Context, steps: int) -> bool:
    """Whether so many steps have cost as much as a round of curvature, which may end a stall."""
    return not first_curvature_step(context) or steps >= in_plain_rounds(context)


def next_curvature_step(steps: int) -> int:
    return 2 * steps + _PAUSE


def _round_queries(context: Context) -> int:
    worst_of = context.form.worst_of
    return 1 + context.space.size if worst_of is None else Quadratics().cost(worst_of)


def wants_scaling(context: Context, search: Search, s: SearchState) -> bool:
    """A custom oracle must be probed for it, so wait for a sign that its units are uneven."""
    if not context.form.is_custom or s.setbacks.failures:
        return s.phase == "accelerated"
    return search.plain.seems_uneven(s.model)


# The secant model for a party that holds F₁, which stands in for F as far as they prove alike.


class SimilarModel(SecantModel):
    """A secant model that starts from the server's own oracle in place of F."""

    def __init__(self, space: Space, settings: Settings, evaluate: Evaluator, own: Oracle) -> None:
        super().__init__(space, settings, evaluate)
        self.own = own
        self._has_jump = False

    def status(self, m: Secants) -> ModelStatus:
        return replace(super().status(m), has_jump=self._has_jump)

    def sample(self, z: Vector, value: Vector) -> Sample:
        return Sample(z=z, value=value, own=self.own(z))

    def local_step(self, m: Secants, at: Sample, weight: float, within: float) -> Trial:
        share = m.tuning.share
        pull = weight / m.scale**2
        if not share or at.own is None:
            return super().local_step(m, at, weight, within)
        shift = at.value - share * at.own

        def operator(u: Vector) -> Vector:
            return share * self.own(u) + pull * (u - at.z) + shift

        start = Sample(z=at.z, value=at.value, own=None)
        trial = solve_locally(
            operator,
            self.space,
            start,
            lambda r, _: within * r,
            weight,
            m.scale,
            stops_at_jumps=True,
        )
        self._has_jump |= trial.has_jump
        return trial
