"""A site's private statistics of a table whose columns are scaled to [0, 1]."""

import math
from typing import NamedTuple

import numpy as np

from fedsp.core.errors import ProtocolError
from fedsp.core.form import WorstOf
from fedsp.core.method import Plan
from fedsp.core.records import Positive
from fedsp.core.site import BoundedRows, Site
from fedsp.core.vectors import Layout, Matrix, Vector, pieces, triangle
from fedsp.privacy.accounting import PrivateTask, Release

# The clipping radius and the step length of a private fit, from released values alone.
#
# All of it is in whitened coordinates, and a radius is in units of a typical row's length.


LEAST_RADIUS = 0.5  # at which nearly every row is scaled down, so that less would gain nothing
_LARGEST_RADIUS = 8.0
_NOISE_OVER_SAMPLING = 0.3  # a wider radius may add this share of a standard error
_SCORE_NOISE = 0.2  # the most that one step's noise may move a typical row's log odds
_DRAWS = 500


class Chances(NamedTuple):
    """The predicted chances of rows whose scores are Gaussian, with the moments that the Gram
    matrix gives them.
    """

    curvatures: Vector  # p(1 − p) of the class for which its mean is largest
    largest_slopes: Vector

    @property
    def curvature(self) -> float:
        return max(float(self.curvatures.mean()), 1e-6)

    def weight(self, radius: float) -> float:
        """The share of the curvature that is left once such rows are weighted."""
        weights = np.minimum(1, radius / self.largest_slopes)
        return float(np.average(weights, weights=self.curvatures + 1e-12))


def chances_at(x: Matrix, gram: Matrix) -> Chances:
    """x has a column per score. With no intercept the scores' means are only rough."""
    means = gram[-1] @ x / math.sqrt(max(gram[-1, -1], 1e-12))
    variances, axes = np.linalg.eigh(x.T @ gram @ x - np.outer(means, means))
    draws = np.random.default_rng(0).standard_normal((_DRAWS, means.size))
    scores = means + (draws * np.sqrt(np.maximum(variances, 0))) @ axes.T
    if means.size == 1:
        scores = np.column_stack([scores, np.zeros(_DRAWS)])
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    curvatures = chances * (1 - chances)
    steepest = curvatures[:, curvatures.mean(axis=0).argmax()]
    return Chances(steepest, largest_slopes(chances[:, : means.size])[:, 0])


def largest_slopes(chances: Matrix) -> Matrix:
    """The length of a row's slope, were its label the least likely. One column is two classes."""
    if chances.shape[1] == 1:
        return np.maximum(chances, 1 - chances)
    squares = (chances**2).sum(axis=1, keepdims=True)
    return np.sqrt(squares + 1 - 2 * chances.min(axis=1, keepdims=True))


def radius_for(sampling_error: float, noise: float, least: float) -> float:
    """The radius to which rows' gradients are clipped.

    As wide as costs little. Both errors are of the mean gradient, the noise at radius 1.
    """
    return min(max(_NOISE_OVER_SAMPLING * sampling_error / noise, least), _LARGEST_RADIUS)


def damping(noise: float, typical: float) -> float:
    """The least inverse step length for so much noise. It shrinks a fit that noise would swamp."""
    return noise * typical / _SCORE_NOISE


def has_overshot(gradient: Vector, previous: Vector, noise: float) -> bool:
    """Whether the gradient has turned round, and was clearly more than noise."""
    square = previous.dot(previous)
    is_signal = square > 4 * previous.size * noise**2
    return bool(is_signal and gradient.dot(previous) < -square / 2)


# A site's private statistics of a table whose columns are scaled to [0, 1].


GRAM_SHARE = 0.2  # of the budget
_COUNT_SHARE = 0.1  # of that, for the groups' sizes
_LOSS_SHARE = 0.2  # of a step, where the losses are needed
_ROWS_AT_ONCE = 1 << 15


def gram_costs(plan: Plan, has_groups: bool) -> tuple[float, float]:
    whole = GRAM_SHARE * plan.steps
    return (1 - _COUNT_SHARE * has_groups) * whole, _COUNT_SHARE * whole


def step_costs(plan: Plan, needs_losses: bool) -> tuple[float, float]:
    whole = (1 - GRAM_SHARE) * plan.steps / (plan.steps - 1)
    return (1 - _LOSS_SHARE * needs_losses) * whole, _LOSS_SHARE * whole


class PrivateGram(PrivateTask, frozen=True):
    """Reply the triangle of Σ aaᵀ, and then with groups each one's number of rows."""

    @staticmethod
    def layout(width: int, groups: int) -> Layout:
        return Layout(gram=width * (width + 1) // 2, counts=groups if groups > 1 else 0)

    def vector_sizes(self, site: Site) -> list[int]:
        return []

    def releases(self, site: Site, plan: Plan, *vectors: Vector) -> list[Release]:
        rows = site.oracle.need(BoundedRows)
        has_groups = rows.part_count > 1
        a = rows.features[rows.parts < rows.part_count]
        for_gram, for_counts = gram_costs(plan, has_groups)
        # ‖aaᵀ − bbᵀ‖² = ‖a‖⁴ + ‖b‖⁴ − 2⟨a, b⟩². The triangle counts its off-diagonal entries once.
        entries = triangle(a.T @ a) * _frobenius_scales(a.shape[1])
        gram = Release(entries, math.sqrt(2) * rows.largest_square, for_gram)
        counts = np.bincount(rows.parts, minlength=rows.part_count + 1)[:-1].astype(float)
        return [gram, Release(counts, math.sqrt(2), for_counts)] if has_groups else [gram]

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        rows = site.oracle.need(BoundedRows)
        (gram, *counts) = noisy
        width = rows.features.shape[1]
        layout = self.layout(width, rows.part_count)
        return layout.pack(gram=gram / _frobenius_scales(width), counts=counts)


def _frobenius_scales(size: int) -> Vector:
    """Scaled by these, a triangle has the Frobenius norm of its symmetric matrix."""
    return np.sqrt(2 - triangle(np.eye(size)))


class PrivateGradient(PrivateTask, frozen=True):
    """The vectors are x, a whitening matrix W, and a factor per group, or one.

    Reply the sum of the rows' gradients, each times W and its factor and shortened to `clip`. With
    `loss_clip`, a number per group or site follows: the sum of the losses, each cut off there.
    The server may choose all of these freely, as the noise grows with the two bounds.
    """

    clip: Positive
    loss_clip: float = 0.0

    def layout(self, form: WorstOf) -> Layout:
        return Layout(gradient=form.size, losses=form.shares.size if self.loss_clip else 0)

    def vector_sizes(self, site: Site) -> list[int]:
        rows = site.oracle.need(BoundedRows)
        assert site.form.worst_of is not None
        return [site.form.worst_of.size, rows.features.shape[1] ** 2, rows.part_count]

    def releases(self, site: Site, plan: Plan, *vectors: Vector) -> list[Release]:
        rows = site.oracle.need(BoundedRows)
        (x, whitening, factors) = vectors
        width = rows.features.shape[1]
        if not all(1e-100 < bound < 1e100 for bound in (self.clip, self.loss_clip or 1)):
            raise ProtocolError("sent a bound that is out of range")
        losses, slopes = rows.terms(x)
        by_row = np.append(factors, 0.0)[rows.parts, None]
        total = np.zeros((width, slopes.shape[1]))
        for part in pieces(losses.size, _ROWS_AT_ONCE):
            # A row's gradient is the outer product of these two.
            left, left_lengths = _directions(rows.features[part] @ whitening.reshape(width, width))
            right, right_lengths = _directions(slopes[part] * by_row[part])
            weights = self._weights(left_lengths * np.abs(by_row[part]), slopes[part])
            lengths = left_lengths * right_lengths * weights
            total += left.T @ (right * np.minimum(lengths, self.clip))
        for_gradient, for_losses = step_costs(plan, bool(self.loss_clip))
        gradient = Release(total.ravel(), 2 * self.clip, for_gradient)
        if not self.loss_clip:
            return [gradient]
        cut = np.clip(np.nan_to_num(losses), 0, self.loss_clip)
        sums = np.bincount(rows.parts, cut, rows.part_count + 1)[:-1].astype(float)
        sensitivity = min(rows.part_count, 2) ** 0.5 * self.loss_clip
        return [gradient, Release(sums, sensitivity, for_losses)]

    def _weights(self, lengths: Matrix, slopes: Matrix) -> Matrix | float:
        return 1.0

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        form = site.form.worst_of
        (gradient, *losses) = noisy
        assert form is not None
        if losses and form.by_site:
            losses = [losses[0] * (np.arange(form.shares.size) == site.index)]
        return self.layout(form).pack(gradient=gradient, losses=losses)


class PrivateWeightedGradient(PrivateGradient, frozen=True):
    """A private gradient for classes.

    Each row is scaled as if it had the label that makes its gradient longest.

    Clipping cuts the rows with surprising labels most, and so biases the fit. These weights depend
    on the features alone, so the gradient's expectation is still 0 at the true model.
    """

    def _weights(self, lengths: Matrix, slopes: Matrix) -> Matrix | float:
        # A slope is the chances less an indicator of the label.
        longest = lengths * largest_slopes(np.where(slopes < 0, slopes + 1, slopes))
        return np.where(longest > self.clip, self.clip / np.maximum(longest, self.clip), 1.0)


def _directions(rows: Matrix) -> tuple[Matrix, Matrix]:
    """Unit rows and their lengths. One that could overflow or underflow counts as 0."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    is_sound = (lengths > 1e-100) & (lengths < 1e100)
    units = np.where(is_sound, rows, 0.0) / np.where(is_sound, lengths, 1.0)
    return units, np.where(is_sound, lengths, 0.0)
