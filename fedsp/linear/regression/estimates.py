"""The stage that gives a regression's estimates their errors, intervals and ratios."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import ProtocolError, listed, quoted
from fedsp.core.form import Effects, Errors, Likelihood
from fedsp.core.method import Exchanges, Remark, Task
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Matrix, Vector, from_triangle, norm, triangle
from fedsp.linear.findings import Coefficients, coefficient_table, interval
from fedsp.linear.regression.design import RegressionDesign
from fedsp.linear.regression.effects import (
    ProfileLoss,
    RowLosses,
    likelihood_of,
    own_fit,
    variances,
)
from fedsp.linear.regression.newton import Expansion, dispersion, fitted_point
from fedsp.problems.base import StageInput, StageOutput, summed

# The model whose estimates are reported: unpenalised, and with a reference for each category.
#
# Its columns are some of those of the job's own model, so the sites need no second design. The
# server
# holds the other coefficients at 0.


class ReportedModel:
    """The unpenalised model with reference categories, within the job's own."""

    def __init__(self, design: RegressionDesign, form: Likelihood) -> None:
        self._whole_design = design
        self._whole_form = form
        reduced = replace(design, has_references=True, is_reduced=True)
        places = {each.factors: k for k, each in enumerate(design.columns.products)}
        columns = np.array([places[each.factors] for each in reduced.columns.products], np.intp)
        arrays = design.schema.arrays
        arrays = (*arrays[:2], *(by_column[columns] for by_column in arrays[2:]))
        self.design = replace(reduced, schema=replace(design.schema, arrays=arrays))
        by_row = np.arange(form.size).reshape(-1, len(design.classes) or 1)
        self._entries = np.append(by_row[columns], by_row[design.width :])
        self.form = replace(
            form,
            start=form.start[self._entries],
            effects="none" if form.effects == "none" else "intercepts",
            is_penalised=False,
        )

    @property
    def is_the_jobs_own(self) -> bool:
        return self.form.size == self._whole_form.size and not self._whole_form.is_penalised

    def fit(self, run: StageInput, most_rounds: float) -> Exchanges[Vector | None]:
        """Its coefficients as solved, or None if Newton's method does not settle."""
        if self.is_the_jobs_own:
            return run.point
        task = ProfileLoss(self.form.effects)
        layout = task.layout(self._whole_form)

        def ask(x: Vector) -> Exchanges[Vector]:
            total = yield from summed(run, task, (self.widened(x, run.point),), layout.size)
            return task.layout(self.form).pack(**self.narrowed(layout.unpack(total)))

        start = run.point[self._entries]
        slopes = self.rewritten(run.point[: self._whole_form.size])[: self.design.width]
        start[: self.form.slopes] = (slopes * self.design.scaling[1][:, None]).ravel()
        return (yield from fitted_point(self.form, start, ask, most_rounds))

    def widened(self, x: Vector, like: Vector) -> Vector:
        z = np.zeros(like.size)
        z[self._entries] = x
        return z

    def narrowed(self, sums: dict[str, Vector]) -> dict[str, Vector]:
        """Sums over the job's columns, cut down to its own."""
        both = np.ix_(self._entries, self._entries)
        cut = {name: part for name, part in sums.items() if part.size}
        for name in cut.keys() & {"hessian", "scatter"}:
            cut[name] = triangle(from_triangle(cut[name])[both])
        if "gradient" in cut:
            cut["gradient"] = cut["gradient"][self._entries]
        return cut

    def rewritten(self, x: Vector) -> Matrix:
        """The coefficients, in the data's units, that give the scores of this x of the job's."""
        whole = self._whole_design
        table = whole.estimates(x).reshape(-1, len(whole.classes) or 1)
        if whole.classes:
            table = table - table[:, :1]
        if self.design.width == whole.width:
            return table
        # A number for each product of columns that are no references
        rows: dict[frozenset[int], int] = defaultdict(lambda: len(rows))
        entries = [
            _without_references(design, self.design, rows) for design in (whole, self.design)
        ]
        matrices = [np.zeros((len(rows), d.width + d.is_centred)) for d in (whole, self.design)]
        for matrix, its_entries in zip(matrices, entries, strict=True):
            for row, column, sign in its_entries:
                matrix[row, column] += sign
        return np.linalg.lstsq(matrices[1], matrices[0] @ table, rcond=None)[0].astype(float)


def _without_references(
    design: RegressionDesign, reduced: RegressionDesign, rows: dict[frozenset[int], int]
) -> list[tuple[int, int, int]]:
    """Each column as a signed sum of products. A reference is 1 less the other categories."""
    others = reduced.columns.beside_references
    columns = [each.factors for each in design.columns.products] + [()] * design.is_centred
    entries = []
    for column, factors in enumerate(columns):
        choices = [
            [((), 1), *(((k,), -1) for k in others[factor])]
            if factor in others
            else [((factor,), 1)]
            for factor in factors
        ]
        for chosen in product(*choices):
            places = frozenset(place for some, _ in chosen for place in some)
            entries.append((rows[places], column, int(np.prod([sign for _, sign in chosen]))))
    return entries


# The stage that gives a regression's estimates their errors, intervals and ratios.


_COVARIANCE_SIZE = 500  # a larger matrix would not fit the message that tells sites the result
_OVERDISPERSED = 1.5  # Pearson's statistic over its degrees of freedom
_FEW_CLUSTERS = 10
_FAR = 2.0  # a standardised estimate has run off along a direction in which the loss is flat
_ALONG = 1e-4  # a coefficient that changes this much along such a direction is not determined
_TOO_VARIED = "the counts vary {:.1f} times as much as Poisson's do, so the intervals {}"
_SEPARATED = (
    "there is no finite estimate of {}, as the outcome never varies within some category; the other"
    " estimates hold; merge rare categories with data.recode, or name a common data.reference"
)
_COLLINEAR = (
    "the coefficients of {} are not determined, as the columns are collinear with each other or"
    " with the sites' intercepts; take one out, or for one that never varies within a site, use"
    " site_effects: none with errors: clustered"
)


_UNSETTLED = (
    "there are no estimates, as a fit with no penalty has no finite answer; take out columns, or"
    " merge rare categories with data.recode"
)
_TINY_SOFTMAX = (
    "there are no estimates, as an intercept for each class at such tiny sites would bias them; use"
    " site_effects: none with errors: clustered"
)
_CAPPED = "there are no standard errors, to keep within a site's cap on queries"


class Information(Task, frozen=True):
    """Reply the loss and its Hessian at the vector, and what sandwich errors need."""

    discloses = "the sums over its rows that give the answer's standard errors"
    summed = "plainly"
    errors: Errors

    def layout(self, form: Likelihood) -> Layout:
        """`has_rows` counts the sites that the filter has left any, and `scatter` is Σggᵀ."""
        packed = form.size * (form.size + 1) // 2
        scatter = 0 if self.errors == "model" else packed
        return Layout(
            has_rows=(), loss=(), objective=(), pearson=(), hessian=packed, scatter=scatter
        )

    def cost(self, form: Likelihood) -> int:
        return 1 + form.size * (1 if self.errors == "model" else 2)

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size]

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return self.cost(likelihood_of(site))

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (z,) = vectors
        form = likelihood_of(site)
        losses = site.oracle.need(RowLosses)
        if self.errors not in ("model", _errors_of(form)):
            raise ProtocolError("asked for other standard errors than the job's")
        effects: Effects = "none" if form.effects == "none" else "intercepts"
        fit = own_fit(losses, form, effects, z)
        family = losses.family
        rows = losses.encoded
        scores = rows.scores(z[: form.size] + fit.effects)
        more = {}
        if self.errors == "clustered":
            more["scatter"] = triangle(np.outer(fit.gradient, fit.gradient))
        elif self.errors == "robust":
            each = family.row_gradients(scores, rows).reshape(rows.count, form.size)
            each -= each[:, form.size - len(fit.absorbed) :] @ fit.absorbed
            more["scatter"] = triangle(each.T @ each)
        return state, site.checked(
            self.layout(form).pack(
                has_rows=rows.count > 0,
                loss=fit.loss,
                objective=fit.loss + fit.penalty,
                pearson=family.pearson(scores, rows),
                hessian=triangle(fit.hessian),
                **more,
            ),
            z,
        )


def _errors_of(form: Likelihood) -> Errors:
    """Within a tiny site, the rows' own parts of the gradient are far from independent."""
    is_by_site = form.errors == "robust" and form.has_tiny_sites and form.effects != "none"
    return "clustered" if is_by_site else form.errors or "model"


def estimates(run: StageInput, design: RegressionDesign) -> Exchanges[StageOutput]:
    form = run.context.form.likelihood
    assert form is not None
    reported = ReportedModel(design, form)
    task = Information(_errors_of(form))
    if run.context.queries_left < task.cost(form):
        yield Remark(_CAPPED)
        return StageOutput()
    fields = (yield from _site_spread(run, form)) if form.is_penalised else {}
    if design.classes and form.has_tiny_sites and form.effects != "none":
        yield Remark(_TINY_SOFTMAX, not form.is_penalised)
        return StageOutput(fields)
    most_rounds = (run.context.queries_left - task.cost(form)) / (1 + form.size)
    if (x := (yield from reported.fit(run, most_rounds))) is None:
        is_capped = run.context.queries_left < task.cost(form) + 1 + form.size
        yield Remark(_CAPPED if is_capped else _UNSETTLED, not form.is_penalised)
        return StageOutput(fields)
    layout = task.layout(form)
    total = yield from summed(run, task, (reported.widened(x, run.point),), layout.size)
    sums = reported.narrowed(layout.unpack(total))
    model = Expansion(reported.form, x, sums | {"gradient": 0 * x})
    covariance, freedom = yield from _covariance(model)
    fields |= yield from _in_own_units(reported.design, model, x, covariance, freedom, form)
    return StageOutput(fields | {"deviance": max(2 * float(sums["loss"]), 0.0)})


def _site_spread(run: StageInput, form: Likelihood) -> Exchanges[dict[str, Any]]:
    """The deviations of the sites' own effects, in the model that predicts."""
    noise = 1.0
    if form.target_spread is not None:
        task = ProfileLoss(form.effects)
        total = yield from summed(run, task, (run.point,), task.layout(form).size)
        model = Expansion(form, run.point, task.layout(form).unpack(total))
        noise = dispersion(model, np.zeros(form.size))
    intercept, slopes, _ = np.sqrt(noise * variances(form, run.point)).tolist()
    return {"site_spread": {"intercept": intercept if form.intercepts else None, "slopes": slopes}}


def _covariance(model: Expansion) -> Exchanges[tuple[Matrix, int | None]]:
    """The covariance of the free entries of x, with the degrees of freedom of t, or None for the
    normal.
    """
    form = model.form
    sums = model.sums
    inverse = model.inverse
    sites = round(float(sums["has_rows"]))
    rank = len(inverse) - model.flat_directions.shape[1]
    left = form.rows - rank - (sites * form.intercepts if form.effects == "intercepts" else 0)
    freedom = left if form.target_spread else None
    if (errors := _errors_of(form)) == "model":
        noise = 2 * float(sums["loss"]) / max(left, 1) if freedom else 1.0
        if 0 < _OVERDISPERSED * left < sums["pearson"]:
            times = float(sums["pearson"]) / left
            effect = "are too narrow; remove problem.errors" if form.errors else "are widened"
            yield Remark(_TOO_VARIED.format(times, effect))
            noise = 1.0 if form.errors else times
        return inverse * noise, freedom
    sandwich = inverse @ from_triangle(sums["scatter"])[model.free, model.free] @ inverse
    if errors == "robust":
        return sandwich, freedom
    if sites < _FEW_CLUSTERS:
        yield Remark(f"errors that are clustered by only {sites} sites are rough")
    correction = sites / max(sites - 1, 1) * (form.rows - 1) / max(form.rows - rank, 1)  # Stata's
    return correction * sandwich, sites - 1


def _in_own_units(
    design: RegressionDesign,
    model: Expansion,
    x: Vector,
    covariance: Matrix,
    freedom: int | None,
    of_job: Likelihood,
) -> Exchanges[dict[str, Any]]:
    """`coefficients` and `covariance`. A reference class, and free intercepts, have no entry."""
    form = model.form
    change = design.to_own_units()
    flat = model.flat_directions
    is_kept = np.count_nonzero(change, axis=1) > 0
    is_kept[form.slopes :] &= bool(form.intercepts) and form.effects != "intercepts"
    kept = np.flatnonzero(is_kept).tolist()
    change = change[is_kept][:, model.free]
    names = np.array(design.names)[is_kept].tolist()
    values = design.estimates(x)[is_kept]
    is_unknown = np.linalg.norm(change @ flat, axis=1) > _ALONG * np.linalg.norm(change, axis=1)
    if unknown := [quoted(names[k]) for k in np.flatnonzero(is_unknown)]:
        has_run_off = not form.target_spread and norm(flat.T @ x[model.free]) > _FAR
        yield Remark(
            (_SEPARATED if has_run_off else _COLLINEAR).format(listed(unknown)),
            not of_job.is_penalised,
        )
    covariance = change @ covariance @ change.T
    table, errors = coefficient_table(names, values, covariance, is_unknown, freedom)
    for k, name in enumerate(names):
        entry = table[name] | {"estimate": None} if is_unknown[k] else table[name]
        table[name] = _with_ratios(design, kept[k], entry)
    if of_job.is_penalised and form.intercepts:  # of a site that took no part
        last = slice(form.slopes, None)
        for name, value in zip(design.names[last], design.estimates(x)[last].tolist(), strict=True):
            table[name] = {"estimate": value, **interval(0.0, 0.0, None)}
    if len(known := np.flatnonzero(errors > 0).tolist()) > _COVARIANCE_SIZE:
        return {"coefficients": table}
    by_name = {names[a]: {names[b]: float(covariance[a, b]) for b in known} for a in known}
    return {"coefficients": table, "covariance": by_name}


def _is_intercept(design: RegressionDesign, k: int) -> bool:
    return k >= design.width * (len(design.classes) or 1)


def _with_ratios(
    design: RegressionDesign, k: int, entry: dict[str, Any]
) -> dict[str, float | None]:
    if not design.family.ratio or _is_intercept(design, k):
        return entry
    ends = {"ratio": entry["estimate"], "ratio_low": entry["low"], "ratio_high": entry["high"]}
    return entry | {
        key: None if v is None or v > 700 else float(np.exp(v)) for key, v in ends.items()
    }


def own_coefficients(
    design: RegressionDesign, form: Likelihood, x: Vector, shared: Coefficients | None
) -> Coefficients | None:
    """The shared ones, and beside each the site's `own`."""
    if shared is None or form.effects == "none":
        return shared
    reported = ReportedModel(design, form)
    names = reported.design.names
    own = dict(zip(names, reported.rewritten(x).ravel().tolist(), strict=True))
    if not own.keys() >= shared.keys():  # an earlier release's table, of the job's own columns
        own = dict(zip(design.names, design.estimates(x).tolist(), strict=True))
    table = {
        name: entry | {"own": own[name]} if form.is_penalised else entry
        for name, entry in shared.items()
    }
    intercepts = names[reported.form.slopes :] if form.intercepts and not form.is_penalised else ()
    return table | {
        name: {"estimate": own[name], **interval(0.0, 0.0, None), "own": own[name]}
        for name in intercepts
    }
