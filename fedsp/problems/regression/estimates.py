"""The stage that gives a regression's estimates their errors, intervals and ratios."""

from typing import Any

import numpy as np

from fedsp.errors import ProtocolError, listed, quoted
from fedsp.geometry.form import Effects, Errors, Likelihood
from fedsp.methods.base import Exchanges, Remark, Task
from fedsp.methods.layout import Layout
from fedsp.methods.regression.effects import ProfileLoss, likelihood_of, own_fit, variances
from fedsp.methods.regression.expansion import Expansion
from fedsp.methods.regression.variances import dispersion
from fedsp.methods.site import Site
from fedsp.problems.base import StageInput, StageOutput
from fedsp.problems.regression.design import RegressionDesign
from fedsp.problems.regression.loss import RowLosses
from fedsp.problems.regression.reported import ReportedModel
from fedsp.problems.regression.sums import summed
from fedsp.problems.tables.inference import Coefficients, coefficient_table, interval
from fedsp.vectors import Matrix, Vector, from_triangle, norm, triangle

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
        (z,), form, losses = vectors, likelihood_of(site), site.oracle.need(RowLosses)
        if self.errors not in ("model", _errors_of(form)):
            raise ProtocolError("asked for other standard errors than the job's")
        effects: Effects = "none" if form.effects == "none" else "intercepts"
        fit, family, rows = own_fit(losses, form, effects, z), losses.family, losses.encoded
        scores, more = rows.scores(z[: form.size] + fit.effects), {}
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
    """Of the free entries of x, with the degrees of freedom of t, or None for the normal."""
    form, sums, inverse = model.form, model.sums, model.inverse
    sites, rank = round(float(sums["has_rows"])), len(inverse) - model.flat_directions.shape[1]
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
    form, change, flat = model.form, design.to_own_units(), model.flat_directions
    is_kept = np.count_nonzero(change, axis=1) > 0
    is_kept[form.slopes :] &= bool(form.intercepts) and form.effects != "intercepts"
    kept, change = np.flatnonzero(is_kept).tolist(), change[is_kept][:, model.free]
    names, values = np.array(design.names)[is_kept].tolist(), design.estimates(x)[is_kept]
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
