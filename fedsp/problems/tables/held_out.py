"""A site's held-out rows, and the tasks that score models on them."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from fedsp.errors import ProtocolError
from fedsp.methods.base import Task
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.problems.tables.families import Family
from fedsp.problems.tables.metrics import SUMS, Metrics, coarsened, exact_auc, histograms
from fedsp.problems.tables.own_fit import ridge_fit
from fedsp.problems.tables.rows import EncodedRows
from fedsp.records import Positive
from fedsp.vectors import Matrix, Vector

MODELS = ("answer", "pooled", "alone")
NO_AUC = -1.0


def metrics_of(family: Family, sums: Vector, auc: float | None) -> Metrics:
    return family.metrics({name: float(part) for name, part in SUMS.unpack(sums).items()}, auc)


class HeldOut(Struct, eq=False):
    family: Family
    fitted: EncodedRows
    rows: EncodedRows
    groups: int
    min_rows: int = 1
    _alone: Vector | None = None

    def scores(self, site: Site, points: list[Vector]) -> list[Vector]:
        """Under the answer; and given the pooled fit too, under that and the site's own."""
        models = [point[: self.rows.size] for point in points]
        if len(models) > 1 and (form := site.form.worst_of):
            if self._alone is None and self.rows.count:
                self._alone = ridge_fit(self.family, self.fitted, form)
            models.append(models[0] if self._alone is None else self._alone)
        return [self.rows.scores(x) for x in models]

    def scopes(self) -> list[Any]:
        """Which rows count: for the site, and then for each group."""
        everyone = np.ones(self.rows.count, bool)
        return [everyone, *(self.rows.groups == group for group in range(self.groups))]

    def counted_ranks(self, scores: Vector) -> tuple[Matrix, list[Any]]:
        """The ranks and the scopes of histograms in which no count is below `min_rows`."""
        ranks, (everyone, *groups) = self.family.ranks(scores), self.scopes()
        if self.min_rows < 2:
            return ranks, [everyone, *groups]
        positives = self.family.positives(self.rows)

        def if_enough(scope: Any) -> Any:
            sizes = np.append(positives[scope].sum(axis=0), (~positives[scope]).sum(axis=0))
            return scope & ((sizes == 0) | (sizes >= self.min_rows)).all()

        # The site's counts less its groups' are those of the other rows, so these are a set too.
        groups = list(map(if_enough, groups))
        parts = [*groups, if_enough(everyone & ~np.any(groups, axis=0))]
        for part in parts:
            ranks[part] = coarsened(ranks[part], positives[part], self.min_rows)
        return ranks, [np.any(parts, axis=0), *groups]

    def sums(self, scores: Vector) -> Matrix:
        """The parts of `SUMS`, for each scope."""
        tallies, ranks = self.family.tallies(scores, self.rows), self.family.ranks(scores)
        parts = SUMS.unpack(each := np.ones((self.rows.count, SUMS.size)))
        parts["loss"][:] = self.family.terms(scores, self.rows)[0]
        parts["tally"][:], parts["squares"][:] = tallies, tallies**2
        parts["rank"][:], parts["rank_squares"][:] = ranks.mean(axis=1), (ranks**2).mean(axis=1)
        return np.array([each[scope].sum(axis=0) for scope in self.scopes()])

    def auc(self, scores: Vector) -> float | None:
        if self.family.target == "number":
            return None
        return exact_auc(self.family.ranks(scores), self.family.positives(self.rows))

    def own_figures(self, site: Site, points: list[Vector]) -> dict[str, Metrics]:
        return {
            model: metrics_of(self.family, self.sums(scores)[0], self.auc(scores))
            for model, scores in zip(MODELS, self.scores(site, points), strict=False)
        }


def _scored(site: Site, vectors: tuple[Vector, ...]) -> tuple[HeldOut, list[Vector]]:
    if not 1 <= len(vectors) <= 2:
        raise ProtocolError("asked for figures of a wrong number of models")
    held_out = site.oracle.need(HeldOut)
    return held_out, held_out.scores(site, list(vectors))


class SumFigures(Task, frozen=True):
    """Reply a `layout` for each model."""

    discloses = "sums of its held-out rows' losses and right answers"
    summed = "plainly"
    scores_models = True

    @staticmethod
    def layout(groups: int) -> Layout:
        """The sums for the site and for each group, and the site's own AUC or `NO_AUC`."""
        return Layout(sums=(1 + groups, SUMS.size), auc=())

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        held_out, models = _scored(site, vectors)
        layout, replies = self.layout(held_out.groups), []
        for scores in models:
            auc = NO_AUC if (found := held_out.auc(scores)) is None else found
            replies.append(layout.pack(sums=held_out.sums(scores), auc=auc))
        return state, np.ravel(replies)


class CountRanks(Task, frozen=True):
    """Reply, for each model, for the site and each group: histograms of the rows' scores."""

    discloses = "histograms of its held-out rows' scores"
    summed = "plainly"
    scores_models = True
    bins: Annotated[int, Meta(ge=1, le=4096)]
    centres: tuple[float, ...]
    spreads: tuple[Positive, ...]

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        held_out, models = _scored(site, vectors)
        if not len(models) == len(self.centres) == len(self.spreads):
            raise ProtocolError("sent bins for a wrong number of models")
        positives, counts = held_out.family.positives(held_out.rows), []
        for scores, centre, spread in zip(models, self.centres, self.spreads, strict=True):
            ranks, scopes = held_out.counted_ranks(scores)
            for scope in scopes:
                counts.append(histograms(ranks[scope], positives[scope], self.bins, centre, spread))
        return state, np.ravel(counts)
