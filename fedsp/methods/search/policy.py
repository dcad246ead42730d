"""When `auto` takes curvature or the diagonal of the Jacobian, and how it tunes the search."""

import math

from fedsp.methods.base import Context
from fedsp.methods.derivatives.quadratics import Quadratics
from fedsp.methods.search import cost
from fedsp.methods.solvers.anderson import MEMORY_BYTES
from fedsp.methods.solvers.loop import Search, SearchState
from fedsp.methods.solvers.model import Settings

SETTINGS = Settings(
    memory=100, memory_bytes=MEMORY_BYTES, patience=30, safe_steps=20, long_step=5.0,
    max_growth=(100, 5), max_extrapolation=1e3,
)  # fmt: skip
_FEWEST_ROUNDS = 4  # of curvature; a cap on queries that pays for fewer is better spent on secants
_RESERVE = 40  # queries with which secants can finish what curvature began
VARIABLES = 2_000
VARIABLES_IF_ASKED = 6_000
_ROUND_BYTES = 512 << 20  # from all sites together
_USUAL_CURVED, _USUAL_PLAIN = 5, 50  # the rounds that a run takes with curvature, and without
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
    if not is_asked_for and cost.curved_bytes(context) > _ROUND_BYTES:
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
    """At once if that is likely to be cheaper. Otherwise once secants have cost as much as it will.

    So a run costs about twice the better choice at worst.
    """
    steps = math.ceil(_USUAL_CURVED * cost.in_plain_rounds(context))
    return 0 if steps <= _USUAL_PLAIN else steps


def has_earned_a_round(context: Context, steps: int) -> bool:
    """Whether so many steps have cost as much as a round of curvature, which may end a stall."""
    return not first_curvature_step(context) or steps >= cost.in_plain_rounds(context)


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
