"""One model that is fair to the worst-served site, or group.

min_x max_{q in simplex}  Σₖ ((1 − fairness)·shareₖ + fairness·qₖ)·(mean loss of k) + (l2/2)‖x‖²

The intercept is the last entry, or row, of x. The squared loss is half the squared error.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import quoted, suggestion
from fedsp.core.form import Bounds, Form, WorstOf
from fedsp.core.method import Exchanges
from fedsp.core.records import Fraction, NonNegative
from fedsp.core.sets import Simplex
from fedsp.core.site import JacobianDiagonal, LossModels, SiteOracle
from fedsp.core.space import Block
from fedsp.core.vectors import Vector, triangle
from fedsp.linear.design import Design, largest_square
from fedsp.linear.families import FAMILIES, Family
from fedsp.linear.findings import TableReporter, inference
from fedsp.linear.problem import Tabular
from fedsp.linear.rows import EncodedRows
from fedsp.linear.site_data import TableData
from fedsp.problems.base import Place, Problem, StageInput, StageOutput
from fedsp.solvers.derivatives import Quadratics
from fedsp.tables.declared import declared_schema
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Schema

_USUAL_L2 = 0.01


class WorstSiteReporter(TableReporter["WorstSite"]):
    """The report of `worst-site`, with each site's loss and weight."""

    def outcome(self, run: StageInput) -> StageOutput:
        form = run.context.form.worst_of
        if run.losses is None or form is None or run.context.privacy:
            return StageOutput()
        named = dict(zip(run.schema.groups or run.roster, run.losses.tolist(), strict=True))
        key = "group_losses" if self.problem.group else "site_losses"
        objective = form.objective(run.point[: form.size], run.losses)
        return StageOutput({key: named, "objective": objective})

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        design = self.problem.design(run.schema, run.options)
        has_errors = design.has_references and run.status == "converged"
        return super().stages(run) + ([inference(run, design)] if has_errors else [])


class WorstSite(Tabular, frozen=True):
    """One model that is fair to the worst-served site, or group."""

    site_data = TableData
    reporter_class = WorstSiteReporter
    is_linear_in_a_block = True
    open_keys = ("l2",)
    loss: str = "logistic"
    l2: NonNegative | None = None  # None is `_USUAL_L2`, on all but the intercept
    intercept: bool = True
    fairness: Fraction = 1.0
    group: Annotated[str, Meta(min_length=1)] | None = None

    def __post_init__(self) -> None:
        if (loss := self.loss) not in FAMILIES:
            raise ValueError(f"the loss {quoted(loss)} is unknown; {suggestion(loss, FAMILIES)}")

    @property
    def family(self) -> Family:
        return FAMILIES[self.loss]

    @property
    def grouped_by(self) -> str | None:
        return self.group

    @property
    def shows_each_site(self) -> bool:
        return self.group is None

    @property
    def weighs_sites(self) -> bool:
        return self.fairness > 0

    @property
    def leans_on_worst_site(self) -> bool:
        return self.group is None and self.fairness > 0

    def for_data(self, options: DataOptions, is_private: bool) -> Problem:
        """The problem with its penalty filled in for `privacy`.

        Under `privacy` the penalty also keeps the noise from carrying the intercept off.
        """
        super().for_data(options, is_private)
        return replace(self, l2=_USUAL_L2) if is_private and self.l2 is None else self

    def crossed_columns(
        self, features: Sequence[Feature], options: DataOptions
    ) -> tuple[tuple[int, ...], ...]:
        """Each column with the group.

        With fairness, all weight may fall on one group.
        """
        group = len(features) + 1
        return tuple((k, group) for k in range(group)) if self.group and self.fairness else ()

    def design(self, schema: Schema, options: DataOptions) -> Design:
        return Design(
            schema, options, self.family, self.intercept, not self.fairness and self.l2 == 0
        )

    def require_declared(self, options: DataOptions, is_private: bool) -> None:
        if is_private and not options.columns:
            raise ValueError(
                "needs data.columns, as nothing may be read off the rows; `fedsp init --data FILE"
                " --private` drafts them"
            )
        if is_private and self.family.largest_curvature is None:
            raise ValueError(f"needs a loss whose curvature is bounded, unlike {self.loss}")
        if not options.columns:
            return
        if options.standardize or options.drop or options.categorical:
            raise ValueError(
                "data.columns says which columns are used and how; remove standardize, drop and"
                " categorical"
            )
        size = self.model_size(declared_schema(options, self.group, self.family.target, 1))
        if is_private and size > (most := limits.PRIVATE_VARIABLES):
            raise ValueError(f"is limited to {most:,} coefficients, and this has {size:,}")

    def model_size(self, schema: Schema) -> int:
        return (schema.width + self.intercept) * (len(schema.labels) if schema.has_classes else 1)

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        model = Block("x", self.model_size(schema), unit=self.target_spread(schema) or 1.0)
        return [model, Block("q", len(schema.groups) or sites, Simplex())]

    def form(self, schema: Schema, weights: Vector) -> Form:
        counts = np.array(schema.group_rows or [1] * len(schema.groups))  # privacy hides them
        size = self.model_size(schema)
        width = schema.width + self.intercept
        shares = counts / counts.sum() if self.group else weights
        square = largest_square(schema, self.intercept)
        spread = self.target_spread(schema) or 0.0
        curvature = self.family.largest_curvature or 1.0
        bounds = Bounds(schema.rows, width, size // width, square, curvature, spread)
        l2 = _USUAL_L2 if self.l2 is None else self.l2
        free = size // width if self.intercept and self.l2 is None else 0
        worst_of = WorstOf(size, shares, self.fairness, l2, not self.group, free)
        return Form(worst_of=worst_of, bounds=bounds)

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        form = self.form(schema, np.full(place.sites, place.weight)).worst_of
        assert form is not None
        size = form.size
        family = self.family
        parts = form.shares.size
        layout = Quadratics().layout(form)
        penalties = form.penalties
        members = np.full(rows.count, place.index) if rows.groups is None else rows.groups

        def value(z: Vector) -> Vector:
            losses, slopes = family.terms(rows.scores(z[:size]), rows)
            factors = (form.weights(z[size:]) / form.shares / rows.count)[members]
            in_x = rows.gradient((factors * slopes.T).T) + penalties * z[:size]
            means = np.bincount(members, losses, parts) / form.shares / rows.count
            return np.append(in_x, -self.fairness * means)

        def expanded(some: EncodedRows, x: Vector) -> Vector:
            losses, slopes = family.terms(scores := some.scores(x), some)
            gradient = some.gradient(slopes)
            hessian = triangle(family.hessian(scores, some))
            return layout.pack(losses=losses.sum(), gradients=gradient, hessians=hessian)

        def quadratics(x: Vector) -> Vector:
            if form.by_site:
                return expanded(rows, x) / rows.count
            each = [expanded(rows.take(np.flatnonzero(members == k)), x) for k in range(parts)]
            return np.array(each) / form.shares[:, None] / rows.count

        def diagonal(z: Vector) -> Vector:
            in_x = rows.mean_squares() + form.l2 / (family.largest_curvature or 1.0)
            in_q = np.mean(rows.targets**2) if family.has_dispersion else 1.0
            return np.append(np.repeat(in_x, rows.outputs), np.full(parts, in_q))

        return SiteOracle(value, LossModels(quadratics), JacobianDiagonal(diagonal))

    def losses(self, schema: Schema, value: Vector) -> Vector | None:
        return -value[self.model_size(schema) :] / self.fairness if self.fairness else None
