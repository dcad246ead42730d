"""What a method may know of a problem beside its values: the form of F, and the graph."""

from collections import deque
from collections.abc import Iterable
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core.vectors import Matrix, Vector

# What a problem's definition says about F, for a method that can use it.


Effects = Literal["partial", "intercepts", "none"]  # what each site has of its own
Errors = Literal["model", "robust", "clustered"]


class WorstOf(Struct, frozen=True, eq=False):
    """min over x of (1 − fairness)·Σ shareₖ·lossₖ + fairness·max lossₖ + (l2/2)‖x‖².

    z is x and then q, a point of the simplex with an entry per loss.
    """

    size: int  # of x
    shares: Vector
    fairness: float
    l2: float
    by_site: bool  # the k-th loss is the k-th site's; otherwise all sites have a part in each
    free: int = 0  # the last so many entries of x, its intercepts, have no penalty

    @property
    def penalties(self) -> Vector:
        """`l2` for each entry of x."""
        return np.repeat([self.l2, 0.0], [self.size - self.free, self.free])

    def penalty(self, x: Vector) -> float:
        penalised = x[: self.size - self.free]
        return float(self.l2 / 2 * penalised.dot(penalised))

    def weights(self, q: Vector) -> Vector:
        return (1 - self.fairness) * self.shares + self.fairness * q

    def objective(self, x: Vector, losses: Vector) -> float:
        mean = (1 - self.fairness) * self.shares.dot(losses)
        return float(mean + self.fairness * losses.max() + self.penalty(x))


class Trainable(Struct, frozen=True):
    """A network. z is its trainable parameters, and then its buffers."""

    trainable: int
    fairness: float
    validation_rows: int = 0  # at all sites together
    test_rows: int = 0
    players: tuple[tuple[str, int], ...] = ()  # of a game: each name, and its trainable numbers
    metrics: tuple[str, ...] = ()  # of a game, which are scored as it goes

    @property
    def scored_part(self) -> Literal["validation", "test"]:
        """The rows that are scored during the training."""
        return "validation" if self.validation_rows else "test"

    @property
    def loss_columns(self) -> list[str]:
        """The names in the history of a game's losses."""
        return [f"{name}_loss" for name, _ in self.players]

    @property
    def held_out_columns(self) -> list[str]:
        return [f"{self.scored_part}_{name}" for name in self.metrics]


class Bounds(Struct, frozen=True):
    """What is public of a table whose columns are declared."""

    rows: int
    width: int  # with the intercept
    outputs: int
    largest_square: float  # of a row's length
    curvature: float  # the most that the loss curves in its score
    target_range: float  # 0 if the target is a class


class Likelihood(Struct, frozen=True, eq=False, kw_only=True):
    """A regression on standardised columns. x is the slopes, and then the intercepts.

    If it is penalised, z is x and then the logarithms of three variances.
    """

    start: Vector
    intercepts: int  # 0, 1, or one for each class
    effects: Effects
    errors: Errors | None
    is_penalised: bool
    rows: int
    has_classes: bool
    target_spread: float | None  # given where the loss is squared, and the noise is to be found
    intercept_precision: float = 0.0
    has_tiny_sites: bool = False  # many, each with too few rows for an intercept of its own

    @property
    def size(self) -> int:
        return self.start.size

    def allows(self, effects: Effects) -> bool:
        """Whether a site may be asked for a fit with these: the job's own, or fewer."""
        return effects in ("none", self.effects) or self.effects == "partial"

    @property
    def slopes(self) -> int:
        return self.size - self.intercepts

    @property
    def is_intercept(self) -> NDArray[np.bool_]:
        return np.arange(self.size) >= self.slopes

    @property
    def unit(self) -> float:
        """About the size of a coefficient."""
        return self.target_spread or 1.0


class Form(Struct, frozen=True, eq=False):
    """What a problem's definition says about F, for a method that can use it."""

    is_custom: bool = False  # nothing is known: it may be costly, or have a wrong sign
    # Where F is (∇ₓf, −∇ᵧf), the blocks of y. Half of the Jacobian then gives the rest.
    maximised: tuple[str, ...] | None = None
    worst_of: WorstOf | None = None
    jacobian_shows_rows: bool = False
    has_one_unit: bool = False  # for all its variables, so that they need no scales of their own
    is_well_conditioned: bool = False  # secants need few rounds, however many variables it has
    likelihood: Likelihood | None = None
    training: Trainable | None = None
    bounds: Bounds | None = None


# The communication graph and its gossip matrix.


class Graph:
    """An undirected graph on the sites 0 … size − 1."""

    def __init__(self, size: int, edges: Iterable[tuple[int, int]]) -> None:
        linked: list[set[int]] = [set() for _ in range(size)]
        for a, b in edges:
            linked[a].add(b)
            linked[b].add(a)
        self.neighbours = [sorted(others - {site}) for site, others in enumerate(linked)]

    def tree(self, root: int) -> tuple[dict[int, int], int]:
        """The parent of each site that `root` reaches, by shortest paths, and the tree's height."""
        parents = {root: root}
        depths = {root: 0}
        queue = deque([root])
        while queue and len(parents) < len(self.neighbours):
            site = queue.popleft()
            for other in self.neighbours[site]:
                if other not in parents:
                    parents[other] = site
                    depths[other] = depths[site] + 1
                    queue.append(other)
        return parents, max(depths.values())

    def unreachable(self) -> list[int]:
        reached, _ = self.tree(0)
        return [site for site in range(len(self.neighbours)) if site not in reached]

    def centre(self) -> int:
        return min(range(len(self.neighbours)), key=lambda site: self.tree(site)[1])

    def gossip(self, weights: Vector) -> tuple[Matrix, float]:
        """The gossip matrix W, with largest eigenvalue 1, and its least positive eigenvalue.

        With equal weights it is the scaled Laplacian. Otherwise it is self-adjoint in the inner
        product that the weights define, so that the weighted mean of Wv is always 0.
        """
        size = len(self.neighbours)
        laplacian = np.zeros((size, size))
        if size == 1:
            return laplacian, 1.0
        for site, others in enumerate(self.neighbours):
            laplacian[site, others] = -np.minimum(weights[site], weights[others])
        laplacian -= np.diag(laplacian.sum(axis=1))
        spectrum = np.linalg.eigvalsh(laplacian / np.sqrt(np.outer(weights, weights)))
        return laplacian / (weights[:, None] * spectrum[-1]), float(spectrum[1] / spectrum[-1])
