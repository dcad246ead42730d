"""A site's half: it solves for its own effects v, and describes what is left as a function of x.

Site k has the coefficients x + v, and minimises its loss + vᵀDv/2 over v. It keeps no state, so
the same request always gets the same bits.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.errors import ProtocolError
from fedsp.core.form import Effects, Likelihood
from fedsp.core.method import Task
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Matrix, Vector, triangle
from fedsp.linear.families import Family
from fedsp.linear.rows import EncodedRows

# Prior guesses, over the dispersion: of the sites' intercepts, their slopes, and the shared slopes
FIRST_VARIANCES = np.array([0.25, 0.002, 0.1])
LOG_RANGE = 25.0  # a variance stays within e to this power of its guess
_FREE = 1e-14  # D per row for a free intercept, which keeps it finite where outcomes are all alike
_SOLVED = 1e-14  # Newton's decrement, over the loss
_MOST_STEPS = 60
_MOST_HALVINGS = 60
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
        """The value, gradient and Hessian of a likelihood with no intercept, where one would bias
        it.
        """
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
    x = z[: form.size]
    v = np.zeros(form.size)
    own = slice({"partial": 0, "intercepts": form.slopes, "none": form.size}[effects], None)
    precisions = np.full(form.size, _FREE * max(loss.rows, 1))[own]
    if effects == "partial":
        precisions = 1 / variances(form, z)[np.where(form.is_intercept, 0, 1)]
    value, gradient, hessian = loss.derivatives(x)
    if not (precisions.size and np.isfinite(hessian).all()):
        return OwnFit(v, value, 0.0, gradient, hessian, hessian[own])
    for left in reversed(range(_MOST_STEPS)):
        slope = gradient[own] + precisions * v[own]
        system = hessian[own, own] + np.diag(precisions)
        step = np.zeros(form.size)
        objective = value + precisions.dot(v[own] ** 2) / 2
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
    v = v + step
    absorbed = _solve(system, hessian[own])
    value = value + gradient.dot(step)
    penalty = precisions.dot(v[own] ** 2) / 2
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
        """The parts of the reply.

        With u the gradient, W the Hessian, and E selecting the intercepts or the slopes:

        `pulls` are WEu, `squares` uᵀEu, `products` uᵀEWE′u, and `sandwiches` WEW.
        """
        size = form.size
        packed = form.size * (form.size + 1) // 2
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
        layout = self.layout(form)
        fit = own_fit(loss, form, self.effects, z)
        gradient = fit.gradient
        hessian = fit.hessian
        more = {}
        if self.effects == "intercepts" and form.intercepts:
            # The shared intercept is for a site that took no part: the best one for all rows.
            last = slice(form.slopes, None)
            (_, plain, curvature) = loss.derivatives(z[: form.size])
            gradient[last] = plain[last]
            hessian[:, last] = curvature[:, last]
        elif self.effects == "partial":
            kinds = np.array([form.is_intercept, ~form.is_intercept])
            pulls = (parts := kinds * gradient) @ hessian
            sandwiches = [triangle(hessian[:, kind] @ hessian[kind]) for kind in kinds]
            more = {"squares": parts @ gradient, "products": pulls @ parts.T}
            more |= {"pulls": pulls, "sandwiches": np.array(sandwiches)}
        objective = fit.loss + fit.penalty
        packed = triangle(hessian)
        reply = layout.pack(objective=objective, gradient=gradient, hessian=packed, **more)
        return reply if np.abs(reply).max() < _TOO_LARGE else layout.pack(overflowed=1)


# The logistic likelihood of a site's outcomes given their number, which needs no intercept.
#
# With an intercept fitted to each of many tiny sites, the slopes would come out too large: by a
# third
# at four rows a site. The number's distribution comes from its generating function, by a Fourier
# sum.


def conditional_logistic(scores: Vector, rows: EncodedRows) -> tuple[float, Vector, Matrix]:
    """The loss, its gradient and its Hessian. The scores must hold the site's best intercept."""
    is_event = rows.targets > 0
    events = int(is_event.sum())
    gradient = np.zeros(rows.size)
    hessian = np.zeros((rows.size, rows.size))
    if events in (0, rows.count):
        return 0.0, gradient, hessian
    chances = np.exp(-np.logaddexp(0, -scores))
    points = (rows.count + 1) | 1  # odd, so that no root is −1, where a factor could vanish
    roots = np.exp(2j * np.pi * np.arange(points) / points)[:, None]
    factors = 1 - chances + chances * roots
    weights = factors.prod(axis=1) * roots[:, 0] ** -events / points
    chance_of_number = weights.sum().real
    weights /= chance_of_number
    shares = chances * roots / factors
    expected = (weights @ shares).real
    features = rows.features
    sums = shares @ features
    mean = expected @ features
    own_parts = expected - (weights @ shares**2).real
    slopes = slice(features.shape[1])
    gradient[slopes] = (expected - is_event) @ features
    hessian[slopes, slopes] = (
        ((sums.T * weights) @ sums).real
        + (features.T * own_parts) @ features
        - np.outer(mean, mean)
    )
    loss = np.logaddexp(0, -rows.targets * scores).sum() + np.log(chance_of_number)
    return max(float(loss), 0.0), gradient, hessian


# A family's loss on a site's rows, as the method sees it.


_MOST_CONDITIONED = 200  # rows; with more, the plain likelihood is as good


class RowLosses(SiteLoss):
    """A family's loss on a site's rows."""

    def __init__(self, family: Family, encoded: EncodedRows) -> None:
        self.family = family
        self.encoded = encoded
        self.rows = encoded.count

    def value(self, x: Vector) -> float:
        return float(self.family.terms(self.encoded.scores(x), self.encoded)[0].sum())

    def derivatives(self, x: Vector) -> tuple[float, Vector, Matrix]:
        losses, slopes = self.family.terms(scores := self.encoded.scores(x), self.encoded)
        hessian = self.family.hessian(scores, self.encoded)
        return float(losses.sum()), self.encoded.gradient(slopes), hessian

    def conditional(self, x: Vector) -> tuple[float, Vector, Matrix] | None:
        if self.family.target != "two classes" or self.rows > _MOST_CONDITIONED:
            return None
        return conditional_logistic(self.encoded.scores(x), self.encoded)
