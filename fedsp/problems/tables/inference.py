"""The stage that gives an unpenalised regression its standard errors."""

import numpy as np
from numpy.typing import NDArray

from fedsp.errors import listed, quoted
from fedsp.methods.base import Exchanges, Remark, quietly
from fedsp.methods.derivatives.quadratics import Metric, expand_blend, expand_each
from fedsp.methods.search.policy import obstacle
from fedsp.problems.base import StageInput, StageOutput
from fedsp.problems.tables.design import Design
from fedsp.vectors import Matrix, Vector

Coefficients = dict[str, dict[str, float | None]]

_CONFIDENCE = 0.95


def inference(run: StageInput, design: Design) -> Exchanges[StageOutput]:
    context, form, rows = run.context, run.context.form.worst_of, run.schema.rows
    assert form is not None
    if (reason := obstacle(context, True)) or not run.has_curvature:
        reason = reason or "the job asks for no curvature"
        yield Remark(f"there are no standard errors, because {reason}")
        return StageOutput()
    is_blended, is_squared = context.masked and form.by_site, design.family.has_dispersion
    expand, names = expand_blend if is_blended else expand_each, design.names
    found = yield from quietly(expand(context, form, run.point))
    hessian = found.hessians[0] if is_blended else form.shares @ found.hessians
    metric, change = Metric(form, hessian), design.to_own_units()
    inverse = metric.solve(hessian, np.eye(form.size))
    inverse -= (flat := metric.flat_directions * metric.scale[:, None]) @ flat.T
    freedom = rows - (form.size - flat.shape[1])
    spread = 2 * rows * form.shares.dot(found.losses) / max(freedom, 1) if is_squared else 1.0
    is_collinear = _is_undetermined(change, metric)
    if is_collinear.any():
        shown = listed([quoted(names[k]) for k in np.flatnonzero(is_collinear)])
        yield Remark(
            f"the columns {shown} are collinear, so their coefficients are not determined and"
            " have no standard errors; list one of them in data.drop",
            is_warning=True,
        )
    kept = np.flatnonzero(change.any(axis=1))
    table, _ = coefficient_table(
        [names[k] for k in kept],
        change[kept] @ run.point[: form.size],
        change[kept] @ inverse @ change[kept].T * (spread / rows),
        is_collinear[kept],
        freedom if is_squared else None,
    )
    return StageOutput({"coefficients": table})


def coefficient_table(
    names: list[str],
    estimates: Vector,
    covariance: Matrix,
    is_undetermined: NDArray[np.bool_],
    freedom: int | None,
) -> tuple[Coefficients, Vector]:
    """Each estimate with its interval; and the standard errors, which are 0 where there is none."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    errors[is_undetermined | (freedom is not None and freedom <= 0)] = 0.0
    table = {
        name: {"estimate": float(estimate), **interval(estimate, error, freedom)}
        for name, estimate, error in zip(names, estimates, errors, strict=True)
    }
    return table, errors


def interval(estimate: float, error: float, freedom: float | None) -> dict[str, float | None]:
    """By Student's t, or with no `freedom` the normal. An error of 0 stands for none."""
    from scipy import special

    keys, tail = ("standard_error", "low", "high", "p_value"), (1 + _CONFIDENCE) / 2
    if not error > 0:
        return dict.fromkeys(keys)
    ratio = -abs(estimate) / error
    margin = error * (special.stdtrit(freedom, tail) if freedom else special.ndtri(tail))
    chance = special.stdtr(freedom, ratio) if freedom else special.ndtr(ratio)
    figures = error, estimate - margin, estimate + margin, 2 * chance
    return dict(zip(keys, map(float, figures), strict=True))


def _is_undetermined(change: Matrix, metric: Metric) -> NDArray[np.bool_]:
    """Whether a coefficient changes along a direction in which the loss is flat."""
    scaled = change * metric.scale
    along = np.linalg.norm(scaled @ metric.flat_directions, axis=1)
    return along > 1e-5 * np.linalg.norm(scaled, axis=1)
