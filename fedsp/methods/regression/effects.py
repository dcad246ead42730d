"""A site's half: it solves for its own effects v, and describes what is left as a function of x.

Site k has the coefficients x + v, and minimises its loss + vᵀDv/2 over v. It keeps no state, so
the same request always gets the same bits.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fedsp.errors import ProtocolError
from fedsp.geometry.form import Effects, Likelihood
from fedsp.methods.base import Task
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.vectors import Matrix, Vector, triangle

# Prior guesses, over the dispersion: of the sites' intercepts, their slopes, and the shared slopes
FIRST_VARIANCES = np.array([0.25, 0.002, 0.1])
LOG_RANGE = 25.0  # a variance stays within e to this power of its guess
_FREE = 1e-14  # D per row for a free intercept, which keeps it finite where outcomes are all alike
_SOLVED = 1e-14  # Newton's decrement, over the loss
_MOST_STEPS, _MOST_HALVINGS = 60, 60
_TOO_LARGE = 1e21  # for masked sums
ROUNDING = 1e-12  # of a loss


class SiteLoss(ABC):
    """The sum of a site's losses, as a function of its coefficients."""

    rows: int

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def derivatives(self, x: Vector) -> tuple[float, Vector, Matrix]:
        """The value, the gradient and the Hessian."""

    def conditional(self, x: Vector) -> tuple[float, Vector, Matrix] | None:
        """Those of a likelihood with no intercept in it, where a fitted one biases the slopes."""
        return None


class OwnFit(NamedTuple):
    """The site's least penalised loss at x, and its derivatives in x."""

    effects: Vector
    loss: float
    penalty: float
    gradient: Vector
    hessian: Matrix
    absorbed: Matrix  # (H + D)⁻¹H: how far the own entries of v fall as x rises


def variances(form: Likelihood, z: Vector) -> Vector:
    """z holds their logarithms, relative to the first guesses."""
    if z.size == form.size:
        return FIRST_VARIANCES
    return FIRST_VARIANCES * np.exp(np.clip(z[form.size :], -LOG_RANGE, LOG_RANGE))


def own_fit(loss: SiteLoss, form: Likelihood, effects: Effects, z: Vector) -> OwnFit:
    x, v = z[: form.size], np.zeros(form.size)
    own = slice({"partial": 0, "intercepts": form.slopes, "none": form.size}[effects], None)
    precisions = np.full(form.size, _FREE * max(loss.rows, 1))[own]
    if effects == "partial":
        precisions = 1 / variances(form, z)[np.where(form.is_intercept, 0, 1)]
    value, gradient, hessian = loss.derivatives(x)
    if not (precisions.size and np.isfinite(hessian).all()):
        return OwnFit(v, value, 0.0, gradient, hessian, hessian[own])
    for left in reversed(range(_MOST_STEPS)):
        slope, system = gradient[own] + precisions * v[own], hessian[own, own] + np.diag(precisions)
        step, objective = np.zeros(form.size), value + precisions.dot(v[own] ** 2) / 2
        step[own] = -_solve(system, slope)
        if not left or -slope.dot(step[own]) <= _SOLVED * (form.unit**2 + objective):
            break
        for _ in range(_MOST_HALVINGS):
            trial = loss.value(x + v + step) + precisions.dot((v + step)[own] ** 2) / 2
            if trial <= objective * (1 + ROUNDING):
                break
            step /= 2
        v = v + step
        value, gradient, hessian = loss.derivatives(x + v)
    v, absorbed = v + step, _solve(system, hessian[own])
    value, penalty = value + gradient.dot(step), precisions.dot(v[own] ** 2) / 2
    if effects == "partial":  # the general form below would lose digits where H is far above D
        return OwnFit(v, value, penalty, -precisions * v, precisions[:, None] * absorbed, absorbed)
    if form.has_tiny_sites and (conditional := loss.conditional(x + v)):
        return OwnFit(v, conditional[0], 0.0, *conditional[1:], absorbed)
    profiled = hessian - hessian[:, own] @ absorbed
    return OwnFit(v, value, penalty, gradient + hessian @ step, profiled, absorbed)


def _solve(matrix: Matrix, right: Matrix) -> Any:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # D is lost beside a huge H with collinear columns
        return np.linalg.lstsq(matrix, right, rcond=None)[0]


def likelihood_of(site: Site) -> Likelihood:
    if site.form.likelihood is None:
        raise ProtocolError("sent a task that is only for regression")
    return site.form.likelihood


class ProfileLoss(Task, frozen=True):
    """Reply the site's least penalised loss at the vector, with its derivatives."""

    discloses = "its loss with two derivatives, at coefficients that the server chooses"
    summed = "plainly"
    effects: Effects

    def layout(self, form: Likelihood) -> Layout:
        """With u the gradient, W the Hessian, and E selecting the intercepts or the slopes:

        `pulls` are WEu, `squares` uᵀEu, `products` uᵀEWE′u, and `sandwiches` WEW.
        """
        size, packed = form.size, form.size * (form.size + 1) // 2
        kinds = 2 if self.effects == "partial" else 0
        return Layout(
            overflowed=(),
            objective=(),
            gradient=size,
            hessian=packed,
            squares=kinds,
            products=(kinds, kinds),
            pulls=(kinds, size),
            sandwiches=(kinds, packed),
        )

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 + likelihood_of(site).size

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size]

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return True

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        if not likelihood_of(site).allows(self.effects):
            raise ProtocolError("asked for other site effects than the job's")
        site.calls += self.queries(site, [])
        return state, self.reply(site.oracle.need(SiteLoss), likelihood_of(site), *vectors)

    @np.errstate(all="ignore")
    def reply(self, loss: SiteLoss, form: Likelihood, z: Vector) -> Vector:
        layout, fit = self.layout(form), own_fit(loss, form, self.effects, z)
        gradient, hessian, more = fit.gradient, fit.hessian, {}
        if self.effects == "intercepts" and form.intercepts:
            # The shared intercept is for a site that took no part: the best one for all rows.
            last, (_, plain, curvature) = slice(form.slopes, None), loss.derivatives(z[: form.size])
            gradient[last], hessian[:, last] = plain[last], curvature[:, last]
        elif self.effects == "partial":
            kinds = np.array([form.is_intercept, ~form.is_intercept])
            pulls = (parts := kinds * gradient) @ hessian
            sandwiches = [triangle(hessian[:, kind] @ hessian[kind]) for kind in kinds]
            more = {"squares": parts @ gradient, "products": pulls @ parts.T}
            more |= {"pulls": pulls, "sandwiches": np.array(sandwiches)}
        objective, packed = fit.loss + fit.penalty, triangle(hessian)
        reply = layout.pack(objective=objective, gradient=gradient, hessian=packed, **more)
        return reply if np.abs(reply).max() < _TOO_LARGE else layout.pack(overflowed=1)
