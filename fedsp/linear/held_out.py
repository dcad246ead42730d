"""Scoring a linear model on held-out rows, beside the pooled fit and each site's own."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.core.errors import ProtocolError
from fedsp.core.form import WorstOf
from fedsp.core.method import Exchanges, Poll, Remark, Request, Solve, Task
from fedsp.core.records import Positive
from fedsp.core.sets import Box
from fedsp.core.site import Site
from fedsp.core.space import Space
from fedsp.core.vectors import Layout, Matrix, Vector, dot, triangle
from fedsp.linear.families import (
    SUMS,
    Family,
    Metrics,
    auc_of,
    coarsened,
    exact_auc,
    histograms,
    worst_of,
)
from fedsp.linear.rows import EncodedRows
from fedsp.problems.base import StageInput, StageOutput
from fedsp.solvers.derivatives import Metric

# The fit that a site could make from its own rows alone.


_NEWTON_SIZE = 1500  # with more coefficients, a Hessian costs more than it saves


def ridge_fit(family: Family, rows: EncodedRows, form: WorstOf) -> Vector:
    """The penalised fit to a site's own rows.

    Where the classes are separated and `l2` is 0, it stops once the loss is all but 0.
    """

    l2 = form.penalties

    def objective(x: Vector, scale: Vector | float = 1.0) -> tuple[float, Vector]:
        losses, slopes = family.terms(rows.scores(x := scale * x), rows)
        gradient = rows.gradient(slopes) / losses.size + l2 * x
        return losses.mean() + form.penalty(x), scale * gradient

    x = np.zeros(rows.size)
    if rows.size > _NEWTON_SIZE:
        from scipy.optimize import minimize

        squares = np.repeat(rows.mean_squares(), rows.outputs) + l2
        scale = np.where(squares > 0, squares, 1.0) ** -0.5
        options = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-10}
        return scale * minimize(objective, x, (scale,), "L-BFGS-B", True, options=options).x
    value = objective(x)
    first = value[0]
    for _ in range(60):
        hessian = triangle(family.hessian(rows.scores(x), rows)) / rows.count
        step = -Metric(form, hessian).solve(hessian, value[1][None])[0]
        if -dot(step, value[1]) <= 1e-14 * first:
            return x + step
        for _ in range(40):
            if (trial := objective(x + step))[0] <= value[0]:
                x = x + step
                value = trial
                break
            step = step / 2
    return x


# A site's held-out rows, and the tasks that score models on them.


MODELS = ("answer", "pooled", "alone")
NO_AUC = -1.0


def metrics_of(family: Family, sums: Vector, auc: float | None) -> Metrics:
    return family.metrics({name: float(part) for name, part in SUMS.unpack(sums).items()}, auc)


class HeldOut(Struct, eq=False):
    """A site's held-out rows, with the fitted ones from which it makes its own rival."""

    family: Family
    fitted: EncodedRows
    rows: EncodedRows
    groups: int
    min_rows: int = 1
    _alone: Vector | None = None

    def scores(self, site: Site, points: list[Vector]) -> list[Vector]:
        """The rows' scores under the answer; and given the pooled fit too, under that and the
        site's own.
        """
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
        ranks = self.family.ranks(scores)
        (everyone, *groups) = self.scopes()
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
        tallies = self.family.tallies(scores, self.rows)
        ranks = self.family.ranks(scores)
        parts = SUMS.unpack(each := np.ones((self.rows.count, SUMS.size)))
        parts["loss"][:] = self.family.terms(scores, self.rows)[0]
        parts["tally"][:] = tallies
        parts["squares"][:] = tallies**2
        parts["rank"][:] = ranks.mean(axis=1)
        parts["rank_squares"][:] = (ranks**2).mean(axis=1)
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
        layout = self.layout(held_out.groups)
        replies = []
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
        positives = held_out.family.positives(held_out.rows)
        counts = []
        for scores, centre, spread in zip(models, self.centres, self.spreads, strict=True):
            ranks, scopes = held_out.counted_ranks(scores)
            for scope in scopes:
                counts.append(histograms(ranks[scope], positives[scope], self.bins, centre, spread))
        return state, np.ravel(counts)


# The stage that scores the answer, the pooled fit and each site's own on held-out rows.


def evaluation(
    run: StageInput, family: Family, pooled: Vector | None = None
) -> Exchanges[StageOutput]:
    context = run.context
    schema = run.schema
    points: tuple[Vector, ...] = (run.point,)
    if pooled is not None:
        points += (pooled,)
    elif context.form.worst_of is not None:
        points += ((yield from _pooled_fit(run)),)
    models = 2 * len(points) - 1
    scopes = 1 + len(schema.groups)
    layout = SumFigures.layout(scopes - 1)
    everyone = dict.fromkeys(range(context.sites), 1.0)
    size = models * layout.size
    replies = list[Vector]()
    if context.masked:
        total = yield Request(SumFigures(), points, size, everyone)
    else:
        replies = yield Poll(SumFigures(), points, [size] * context.sites)
        total = np.sum(replies, axis=0)
    sums = layout.unpack(total.reshape(models, -1))["sums"]
    if (scored := round(float(SUMS.unpack(sums[0, 0])["rows"]))) < schema.held_out:
        yield Remark(
            f"{schema.held_out - scored:,} of the {schema.held_out:,} held-out rows were not"
            " scored, as they have a label that no fitted row has"
        )
    by_site = [layout.unpack(reply.reshape(models, -1)) for reply in replies]
    aucs: Any = np.full((models, scopes), None)
    if family.target != "number":
        classes = len(schema.labels) if schema.has_classes else 1
        parts = SUMS.unpack(sums[:, 0])
        bins = 4096 if scopes * classes <= 8 else 1024
        rows = np.maximum(parts["rows"], 1)
        centres = parts["rank"] / rows
        shape = (models, scopes, classes, 2, bins)
        spreads = np.sqrt(np.maximum(parts["rank_squares"] / rows - centres**2, 1e-24))
        task = CountRanks(bins, tuple(centres.tolist()), tuple(spreads.tolist()))
        counts = yield Request(task, points, math.prod(shape), everyone)
        aucs = [list(map(auc_of, each)) for each in counts.reshape(shape)]
    figures = {}
    for k, model in enumerate(MODELS[:models]):
        overall, *groups = (metrics_of(family, *e) for e in zip(sums[k], aucs[k], strict=True))
        own = [(each["sums"][k, 0], float(each["auc"][k])) for each in by_site]
        sites = [metrics_of(family, s, None if auc == NO_AUC else auc) for s, auc in own]
        figures[model] = {
            "all": overall,
            "worst": worst_of(groups or sites, overall),
            "sites": dict(zip(run.roster, sites, strict=False)),
            "groups": dict(zip(schema.groups, groups, strict=True)),
        }
    return StageOutput({"evaluation": figures}, for_sites=points[1:])


def _pooled_fit(run: StageInput) -> Exchanges[Vector]:
    """The fit that weighs all rows alike.

    With q held at the shares of the rows, every fairness gives the pooled mean loss.
    """
    form = run.context.form
    (x, q) = run.context.space.blocks
    assert form.worst_of is not None
    if not form.worst_of.fairness:
        return run.point
    shares = form.worst_of.shares
    space = Space([x, replace(q, set=Box(shares, shares))], run.point)
    plain = replace(form, worst_of=replace(form.worst_of, fairness=0.0))
    point, is_solved = yield Solve(space, plain)
    if not is_solved:
        yield Remark("the pooled fit that the answer is compared with did not converge")
    return point
