"""A site as a task sees it: its oracle with its capabilities, guarded and counted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from fedsp.core.errors import DivergenceError, InputError, ProtocolError, UndefinedError
from fedsp.core.form import Form
from fedsp.core.sets import ConvexSet
from fedsp.core.space import Space
from fedsp.core.vectors import HUGE, Indices, Matrix, Oracle, Vector, Vector32, is_finite, peak

# A site's oracle: its part of F, and the other things that it can work out, each with a type.


C = TypeVar("C")


def no_value(z: Vector) -> Vector:
    """An oracle that refuses to give F, for a problem whose methods use only capabilities."""
    raise ProtocolError("asked for a value of F, which this problem does not have")


class SiteOracle:
    """A site's part of F, and the other things that it can do.

    `value` is Fᵢ. A capability is any object, and a task asks for it by its class.
    """

    def __init__(self, value: Oracle, *capabilities: object) -> None:
        self.value = value
        self.capabilities = capabilities

    def extended(self, *more: object) -> "SiteOracle":
        return SiteOracle(self.value, *self.capabilities, *more)

    def find(self, kind: Callable[..., C]) -> C | None:
        for capability in self.capabilities:
            if isinstance(capability, kind):  # type: ignore[arg-type]
                return capability  # type: ignore[return-value]
        return None

    def need(self, kind: Callable[..., C]) -> C:
        if (found := self.find(kind)) is None:
            raise ProtocolError(f"sent a task that needs {kind.__name__}, which this problem lacks")
        return found


class Jacobian(NamedTuple):
    """The exact Jacobian of Fᵢ. Without it, a site takes differences."""

    at: Callable[[Vector], Matrix]


class JacobianDiagonal(NamedTuple):
    """About the diagonal of the Jacobian. Without it, a site probes in random directions."""

    at: Oracle


class FiniteSum(NamedTuple):
    """Fᵢ is a mean of terms, and `sample` gives the mean of some of them."""

    terms: int
    sample: Callable[[Vector, Indices], Vector]


class LossModels(NamedTuple):
    """For a `WorstOf` problem: each loss at x, with its gradient and its Hessian."""

    at: Callable[[Vector], Matrix]


class UncopiedValue(NamedTuple):
    """Fᵢ without the copies that protect z and the value from a user's code."""

    at: Oracle


class PrivateSet(NamedTuple):
    """A player's constraint set, which the job does not state."""

    set: ConvexSet


class BoundedRows(ABC):
    """A table's rows as the private tasks see them: each of bounded length."""

    features: Matrix  # with a last column of ones for an intercept
    parts: Indices  # each row's group, or 0; past the last for a row that counts for nothing
    part_count: int
    largest_square: float  # of a row's length

    @abstractmethod
    def terms(self, x: Vector) -> tuple[Vector, Matrix]:
        """Each row's loss, and its slope in each score."""


HeldOut = Literal["test", "validation"]


class Score(NamedTuple):
    """Sums over a site's held-out rows, and its own metrics there."""

    rows: int = 0
    mass: float = 0.0  # what the loss is a mean over: rows, or the weights of the counted targets
    loss: float = 0.0
    hits: float = 0.0
    guesses: float = 0.0
    metrics: Mapping[str, float] = MappingProxyType({})


class NetworkGradients(ABC):
    """A neural network and its rows. x holds the trainable parameters, and then the buffers."""

    rows: int
    relative_mass = 1.0  # of its mean row, beside that of all sites
    nondeterministic: Collection[str] = ()  # its operations so far whose bits may not repeat

    @abstractmethod
    def first_weights(self) -> Vector32: ...

    @abstractmethod
    def gradient(
        self, x: Vector32, rows: Indices, seed: int, factor: float, out: Vector32, pace: float = 0.0
    ) -> float:
        """Write factor·(the gradient, then the buffers' change) to `out`, and return the loss."""

    @abstractmethod
    def row_gradients(
        self, x: Vector32, rows: Indices
    ) -> Iterator[tuple[Vector, Vector32, Vector]]:
        """Each row's own loss, gradient and importance (from 0 to 1), some rows at a time."""

    @abstractmethod
    def score(self, x: Vector32, part: HeldOut, with_metrics: bool) -> Score: ...


# What the site half of a method knows: its oracle, guarded and counted.


_OVERFLOW = 1e24  # masked sums can still hold this much
MODEST = 1e18  # an F that is larger where it is known may pass `_OVERFLOW` in the ordinary way


class Site:
    """One site's share of the problem. Calling it evaluates Fᵢ, counts that, and refuses NaN."""

    def __init__(
        self,
        oracle: SiteOracle,
        space: Space,
        *,
        index: int = 0,
        seed: int = 0,
        own: Space | None = None,
        entries: Indices | None = None,
        form: Form = Form(),  # noqa: B008
    ) -> None:
        self.oracle = oracle
        self.space = space
        self.index = index
        self.seed = seed
        self.own = own or space  # what the oracle's value spans: a player's block, or all
        self.entries = entries  # where `own` lies in `space`, if it is only a part
        self.form = form
        self._uncopied = (oracle.find(UncopiedValue) or UncopiedValue(oracle.value)).at
        self.neighbours: Sequence[int] = ()
        self.gossip: Sequence[float] = ()  # the entries of W for the neighbours
        self.weight = 1.0
        self.final_state: object = None  # the method's, once the run has an answer
        self.least_terms = 0  # that differ, in a minibatch
        self.calls = (
            0.0  # in values of Fᵢ: a sample is its share of one, and a Jacobian one a column
        )

    def __call__(self, z: Vector) -> Vector:
        self.calls += 1
        return self.checked(self.oracle.value(z), z)

    def in_passing(self, z: Vector) -> Vector:
        """Fᵢ(z), for a caller that keeps neither z nor the value, and so needs no copies."""
        self.calls += 1
        return self.checked(self._uncopied(z), z)

    def sample(self, z: Vector, indices: Indices) -> Vector:
        if self.least_terms and (lacking := self.least_terms - np.unique(indices).size) > 0:
            # The server chooses the seed, and could find one that draws a single row many times.
            following = (indices[0] + np.arange(self.least_terms)) % self.terms
            indices = np.append(indices, following[~np.isin(following, indices)][:lacking])
        self.calls += len(indices) / self.terms
        return self.checked(self.oracle.need(FiniteSum).sample(z, indices), z)

    def jacobian(self, z: Vector) -> Matrix:
        self.calls += z.size
        return self.checked(self.oracle.need(Jacobian).at(z).ravel(), z).reshape(-1, z.size)

    @property
    def has_private_set(self) -> bool:
        return self.oracle.find(PrivateSet) is not None

    def regions(self) -> list[tuple[ConvexSet, slice]]:
        """Each block's set, as well as this site knows it."""
        mine = self.entries is not None and self.space.blocks[self.index]
        blocks = [self.own.blocks[0] if b is mine else b for b in self.space.blocks]
        return [(b.set, part) for b, (_, part) in zip(blocks, self.space.parts, strict=True)]

    @property
    def terms(self) -> int:
        if (finite_sum := self.oracle.find(FiniteSum)) is None:
            raise InputError(
                "this oracle is not a finite sum, which minibatches need: give it `terms` and "
                "`sample(z, indices)`, or use the method without minibatches"
            )
        return finite_sum.terms

    def own_part(self, z: Vector) -> Vector:
        return z if self.entries is None else z[self.entries]

    def with_own(self, z: Vector, part: Vector) -> Vector:
        if self.entries is None:
            return part
        changed = z.copy()
        changed[self.entries] = part
        return changed

    def random(self, step: int) -> "np.random.Generator":
        return np.random.default_rng([self.seed, 1 + self.index, step])

    def checked(self, value: Vector, z: Vector) -> Vector:
        if is_finite(value):
            return value
        if not np.abs(z).max() < HUGE**0.5:
            raise DivergenceError("the iterates overflowed")
        raise UndefinedError("its oracle returned NaN or infinity")


def refuse_overflow(value: Vector) -> None:
    """Raise if an oracle's value is too large to work with.

    At a trial point, a huge value is as good as none.
    """
    if peak(value) >= _OVERFLOW:
        raise UndefinedError("its oracle overflowed")


def require_bounded(z: Vector) -> Vector:
    if not z.dot(z) < HUGE**2:
        raise DivergenceError("the iterates overflowed")
    return z
