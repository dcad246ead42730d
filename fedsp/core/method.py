"""What a method is: a server half that yields requests, and tasks that sites perform.

Neither half does I/O, reads a clock or draws from a global generator, and neither changes a state
in place. A run is therefore a pure function of its job and data, which is all that recovery needs.
"""

import math
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta, Struct

from fedsp.core.codecs import FLOAT64, Channels, Codec
from fedsp.core.form import Form, Graph
from fedsp.core.records import State, stored
from fedsp.core.site import HeldOut
from fedsp.core.space import Space
from fedsp.core.vectors import Oracle, Vector

if TYPE_CHECKING:
    from fedsp.core.site import Site

T = TypeVar("T")


# Running a method's generator: the one place that sends it answers and catches its end.


E = TypeVar("E")


class Finished(NamedTuple):
    """What a generator returned."""

    value: Any


def resume(events: Generator[E, Any, Any], answer: Any) -> E | Finished:
    """Answer the last event, or begin with None. Return the next event, or the final value."""
    try:
        return events.send(answer)
    except StopIteration as end:
        return Finished(end.value)


def pump(events: Generator[E, Any, T], answer: Callable[[E], Any]) -> T:
    """Answer every event, and return the generator's value."""
    event = resume(events, None)
    while not isinstance(event, Finished):
        event = resume(events, answer(event))
    return event.value


def intercept(
    events: Generator[E, Any, T], kinds: Any, answer: Callable[[Any], Any]
) -> Generator[E, Any, T]:
    """Answer the events of these kinds here, and pass the others on to the caller."""
    event = resume(events, None)
    while not isinstance(event, Finished):
        event = resume(events, answer(event) if isinstance(event, kinds) else (yield event))
    return event.value


# The shapes of a federation. Code asks for a trait, and does not compare a shape's name.


Shape = Literal["data", "players", "graph", "barycenter"]


class ShapeTraits(NamedTuple):
    """What a shape of federation implies: who talks to whom, and who owns which variables."""

    words: str
    split: str  # of the problems that it takes
    server_adds: bool = False  # so it may be a site, and masks can hide the terms of its sums
    sites_own_blocks: bool = False  # each answers for one block, and is told only that
    is_peer_to_peer: bool = False
    sites_see_parts: bool = False  # z at a site lacks the other sites' local blocks
    certifies_cost: bool = False  # its sites start from their data, and bound a transport cost
    why_all_are_needed: str = ""


_MAY_FALL_APART = "a graph may fall apart without a site, and its sites hold the state"
SHAPES: dict[Shape, ShapeTraits] = {
    "data": ShapeTraits("a data split with no `graph`", "data", server_adds=True),
    "players": ShapeTraits(
        "a player split",
        "players",
        sites_own_blocks=True,
        why_all_are_needed="a game without one of its players is another game",
    ),
    "graph": ShapeTraits(
        "a job with a `graph`",
        "data",
        is_peer_to_peer=True,
        sites_see_parts=True,
        why_all_are_needed=_MAY_FALL_APART,
    ),
    "barycenter": ShapeTraits(
        "a barycenter",
        "barycenter",
        is_peer_to_peer=True,
        certifies_cost=True,
        why_all_are_needed=_MAY_FALL_APART,
    ),
}


def shape_of(split: str, has_graph: bool) -> Shape | None:
    """The shape of a job with this split, with or without a graph.

    None if the split cannot have a graph.
    """
    fitting = [shape for shape, traits in SHAPES.items() if traits.split == split]
    return next((s for s in fitting if SHAPES[s].is_peer_to_peer or not has_graph), None)


class Budget(Struct, frozen=True, kw_only=True):
    """The job's `privacy`."""

    epsilon: Annotated[float, Meta(ge=1e-3, le=1000)]
    delta: Annotated[float, Meta(ge=1e-15, le=0.01)]


class Plan(Budget, frozen=True, kw_only=True):
    """A budget, spread over so many Gaussian steps. In each, every row counts with this chance."""

    steps: Annotated[int, Meta(ge=1, le=100_000)]
    sampling: Annotated[float, Meta(gt=0, le=1)] = 1.0


# What a method is: a server half that yields requests, and tasks that sites perform.


class Swap(Struct, frozen=True):
    """Send a vector to some neighbours, then wait for one of its size from each of `expect`."""

    vector: Vector
    to: Sequence[int]
    expect: Sequence[int]


Swaps = Generator[Swap, list[Vector], T]


class Task(Struct, frozen=True):
    """A method's site half. The protocol has a message of the same name and fields."""

    discloses: ClassVar[str] = ""  # what a reply tells of the site, in words for its steward
    # Under masks a site adds its reply only in this way: two kinds of sum would reveal the terms.
    summed: ClassVar[Literal["by weight", "plainly"]] = "by weight"
    # With `privacy`, a site performs only the tasks that add noise or read no data.
    adds_noise: ClassVar[bool] = False
    reads_data: ClassVar[bool] = True
    # Its vectors are models to try on held-out rows, which a site does only for the run's own.
    scores_models: ClassVar[bool] = False

    def perform(self, site: "Site", state: Any, *vectors: Vector) -> tuple[Any, Vector]:
        """Return the site's next state and its reply."""
        raise NotImplementedError

    @property
    def reply_codec(self) -> Codec:
        return FLOAT64

    @property
    def vector_codec(self) -> Codec:
        """The codec of the vectors that it takes."""
        return self.reply_codec

    def vector_codecs(self, count: int) -> list[Codec]:
        return [self.vector_codec] * count

    def channels(self, form: Form, count: int) -> Channels | None:
        """How `bits` may round so many vectors and the reply. With None they travel whole."""
        return None

    @property
    def site_weights(self) -> Sequence[float]:
        """Each site's factor, for a task that applies it before a plain sum."""
        return ()

    def vector_sizes(self, site: "Site") -> list[int] | None:
        """The sizes of the vectors that it takes, unless each is a point."""
        return None

    def queries(self, site: "Site", vectors: list[Vector]) -> int:
        """How many values of Fᵢ the reply is worth, for a site that limits them."""
        return max(1, len(vectors))

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        """A site answers such a task only under a permit with `curvature`."""
        return False


class PeerTask(Task, frozen=True):
    """A task during which a site swaps vectors with its neighbours."""

    def converse(self, site: "Site", state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        raise NotImplementedError


class Permit:
    """A task that a job needs, with the values that the job fixes for its fields."""

    def __init__(
        self,
        task: type[Task],
        *,
        curvature: bool = False,
        samples_sites: bool = False,
        **fixed: Any,
    ) -> None:
        if not task.discloses:
            raise TypeError(f"the task {task.__name__} must say in `discloses` what it reveals")
        self.task = task
        self.fixed = fixed
        self.curvature = curvature  # whether the reply may hold it
        self.samples_sites = samples_sites  # whether the server may choose who is in the sum


class Request(Struct, frozen=True, eq=False):
    """One exchange. The answer is the weighted sum of the replies, which masks can hide."""

    task: Task
    vectors: tuple[Any, ...]
    reply_size: int
    sample: Mapping[int, float] | None = None  # site → coefficient; all sites by weight if None
    is_check: bool = False  # it counts among the check rounds
    # May be shown the sum as it arrives, with the count of its first entries that are final, so
    # that work on those overlaps the transfer. The result must not depend on whether it is.
    on_progress: Callable[[Any, int], None] | None = None


class Poll(Struct, frozen=True, eq=False):
    """One exchange with all sites. The answer is the list of their replies."""

    tasks: Task | Sequence[Task]  # one for all, or one per site
    vectors: tuple[Vector, ...] | list[tuple[Vector, ...]]  # likewise
    reply_sizes: Sequence[int]
    rounds: int = 1  # for a PeerTask, the swaps that it makes


class Measured(Struct, frozen=True, eq=False):
    """Tells the driver the residual at a feasible point, before division by that at the start."""

    point: Vector
    residual: float
    value: Vector
    consensus: float | None = None
    losses: Vector | None = None  # where F does not show them
    scaled: float = math.inf  # the relative residual in units that the problem gives itself


class Certified(Struct, frozen=True, eq=False):
    """Tells the driver the objective at a point, and a lower bound on the optimum."""

    point: Vector
    upper: float
    lower: float
    consensus: float


class Assessed(Struct, frozen=True, eq=False):
    """Tells the driver the answer so far and its relative residual. Only a gap can end the run."""

    point: Vector
    residual: float
    objective: float
    gap: float | None
    is_last: bool = False  # the plans meet the bounds, and the method will not better them


class Estimated(Struct, frozen=True):
    """Tells the driver a likely residual at the method's point. Only a check can confirm it."""

    residual: float


class Trained(Struct, frozen=True, eq=False):
    """Tells the driver the model to return, and the losses and weights of this round."""

    point: Any
    losses: Vector | None
    q: Vector
    figures: Mapping[str, float] = {}  # for the history and the live status, by column


class Scored(Struct, frozen=True, eq=False):
    """Tells the driver a model's loss on held-out rows. Only validation may choose the answer."""

    point: Any
    loss: float | None  # None for a game, where a lower loss is no better answer
    part: HeldOut
    figures: Mapping[str, float] = {}


class Remark(Struct, frozen=True):
    """Tells the user something about the run, once."""

    text: str
    is_warning: bool = False


class Solve(Struct, frozen=True, eq=False):
    """For a later stage: solve with the same oracles on another set, from its origin.

    The answer is the point, and whether it converged.
    """

    space: Space
    form: Form


Event = (
    Request | Poll | Measured | Certified | Assessed | Estimated | Trained | Scored | Remark | Solve
)
Exchanges = Generator[Event, Any, T]


def quietly(exchanges: Exchanges[T]) -> Exchanges[T]:
    """For a point that is no candidate for the answer: the driver hears of no measurement."""
    return intercept(exchanges, Measured | Estimated, lambda event: None)


def allowed_error(tolerance: float) -> float:
    """Below 1e-6, rounding alone could keep an ill-conditioned problem from ever converging."""
    return max(min(100 * tolerance, tolerance**0.5), 1e-6)


class Verdict(Struct, frozen=True, eq=False):
    """What a method makes of a point whose residual is small."""

    error: float | None = None  # the distance to the solution over the answer's size
    is_strict: bool = False  # the tolerance bounds the error too, as more digits come cheaply
    is_unstable: bool = False  # it is stationary, and no solution
    unstable_block: str = ""  # whose owner would gain by a move, where that is known
    runaway: Vector | None = None  # each variable's growth, if the answer improves without end

    def suffices(self, tolerance: float) -> bool:
        bound = max(tolerance / 10, 1e-9) if self.is_strict else allowed_error(tolerance)
        return self.error is not None and self.error <= bound


@stored
class Restart(State, frozen=True):
    """A stored state that today's method cannot continue. It begins again at this point."""

    point: Vector


class Context:
    """What the server half knows."""

    def __init__(
        self,
        space: Space,
        weights: Vector,
        *,
        shape: Shape = "data",
        seed: int = 0,
        own: Oracle | None = None,
        masked: bool = False,
        network: Graph | None = None,
        private_blocks: bool = False,
        form: Form = Form(),  # noqa: B008
        tolerance: float = 0.0,
        known_tasks: Mapping[str, Collection[str]] | None = None,
        query_allowance: float = math.inf,
        price_player: "Site | None" = None,
        privacy: Plan | None = None,
    ) -> None:
        self.space = space
        self.weights = weights
        self.shape = shape
        self.seed = seed
        self.own = own  # F₁, where the server holds the first site's data
        self.masked = masked
        self.network = network
        self.private_blocks = private_blocks  # owners keep their blocks' sets or values
        self.form = form
        self.tolerance = tolerance
        self._known_tasks = known_tasks or {}  # of the clients that are not fedsp's own
        self.query_allowance = query_allowance
        self.queries_spent = 0
        self.price_player = (
            price_player  # a last player, in the server, whose block is the shared prices
        )
        self.privacy = privacy
        self.rounds_left = 0
        self.cut_short = False

    @property
    def sites(self) -> int:
        return len(self.weights)

    @property
    def has_players(self) -> bool:
        return self.shape == "players"

    @property
    def has_private_sets(self) -> bool:
        """Whether only the players can project onto their sets."""
        return self.has_players and self.private_blocks

    @property
    def queries_left(self) -> float:
        """How many more queries every site will answer. A replay finds the same number."""
        return self.query_allowance - self.queries_spent

    def lacking(self, task: str) -> list[str]:
        """The sites whose clients do not know a task."""
        return [site for site, tasks in self._known_tasks.items() if task not in tasks]

    def own_value(self, z: Vector) -> Vector:
        return np.zeros_like(z) if self.own is None else self.own(z)

    def fit(self, iterations: int, rounds_each: int) -> int:
        """Shorten a batch to the rounds left. The run ends on such a batch and does not keep it."""
        if iterations * rounds_each <= self.rounds_left:
            return iterations
        self.cut_short = True
        return max(1, self.rounds_left // rounds_each)

    def random(self, step: int) -> "np.random.Generator":
        return np.random.default_rng([self.seed, 0, step])


class JobTraits(Struct, frozen=True, kw_only=True):
    """What the catalog knows of a job when it chooses a method's class."""

    problem: str
    shape: Shape
    is_private: bool
    needs_training: bool
    is_linear_in_a_block: bool
    has_local_blocks: bool
    has_agents: bool
    has_modules: bool
    method_name: str
    method_keys: frozenset[str]  # those that the job sets


S = TypeVar("S", bound=State)


class Method(Struct, Generic[S], frozen=True, kw_only=True):
    """A method's settings, which are its keys in a job, and its server half."""

    needs_curvature: ClassVar[bool] = False  # it cannot solve a problem that is linear in a block
    averages_instead: ClassVar[bool] = False  # on such a problem, the mean of its iterates does
    sites_keep_state: ClassVar[bool] = False
    evaluates: ClassVar[bool] = True  # it may ask for values of F, unless it trains
    measures_late: ClassVar[bool] = False  # only older points, so its last one needs a check
    trains: ClassVar[bool] = False  # it measures no residual, and ends when its rounds are used up
    may_train: ClassVar[bool] = False  # it does so if the sites turn out to have rows
    estimates_error: ClassVar[bool] = False  # `confirm` must agree before the run has converged
    optional_keys: ClassVar[tuple[str, ...]] = ("bits",)  # a result omits them unless they are set
    bits: Annotated[int, Meta(ge=2, le=32)] | None = None  # that a number takes on the wire

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        """Whether it solves such a job. It may raise ValueError to say why nothing does."""
        return cls.averages_instead or not (cls.needs_curvature and job.is_linear_in_a_block)

    @property
    def measures_itself(self) -> bool:
        """Whether its own rounds measure the residual, so that the driver need not check."""
        return True

    @property
    def rounding_bits(self) -> int | None:
        return self.bits

    @property
    def has_site_state(self) -> bool:
        """Whether sites keep state between rounds.

        Its own, or the references from which rounded vectors differ.
        """
        return self.sites_keep_state or self.rounding_bits is not None

    @property
    def continues_earlier_releases(self) -> bool:
        """Whether it can go on from their states. If not, it begins again at their last point."""
        return True

    @property
    def rows_at_once(self) -> int:
        """The most that a site gives a network at a time."""
        return 256

    def permits(self, shape: Shape) -> list[Permit]:
        """The tasks that it sends, besides those for values of F. A site refuses all others."""
        return []

    def require(self, sites: int, masked: bool) -> None:
        """Raise ValueError if the settings do not suit such a federation."""

    def start(self, context: Context) -> Exchanges[S]:
        """Measure the start, estimate what was left out, and return the first state."""
        raise NotImplementedError

    def advance(self, context: Context, state: S) -> Exchanges[S]:
        """One iteration, of at least one round. Checkpoints fall between iterations."""
        raise NotImplementedError

    def review(self, context: Context, state: S, is_last: bool) -> Exchanges[None]:
        """After each iteration of training, and at the end: score held-out rows if that is due."""
        yield from ()

    def check(self, context: Context, state: S) -> Exchanges[None] | None:
        """Measure the point that the method would return now, leaving the sites' states alone.

        None has the driver evaluate F at `state.point`.
        """
        return None

    def confirm(self, context: Context, state: S, found: Measured) -> Exchanges[tuple[S, Verdict]]:
        """Judge a point whose residual is within the tolerance."""
        raise NotImplementedError

    def knows_error(self, state: S) -> bool:
        """Whether `confirm` is so cheap now that the driver need not space it out."""
        return False

    def fault_of_training(self, state: S) -> str:
        """Why a training that has used up its rounds has no answer, if that is so."""
        return ""

    def parameters(self, state: S) -> dict[str, Any]:
        """The values in use for settings that may be estimated."""
        return {}
