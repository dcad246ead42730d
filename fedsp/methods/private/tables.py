"""A site's private statistics of a table whose columns are scaled to [0, 1]."""

import math

import numpy as np

from fedsp.errors import ProtocolError
from fedsp.geometry.form import WorstOf
from fedsp.methods.capabilities import BoundedRows
from fedsp.methods.layout import Layout
from fedsp.methods.private.release import PrivateTask, Release
from fedsp.methods.private.tuning import largest_slopes
from fedsp.methods.shapes import Plan
from fedsp.methods.site import Site
from fedsp.records import Positive
from fedsp.vectors import Matrix, Vector, pieces, triangle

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
        has_groups, a = rows.part_count > 1, rows.features[rows.parts < rows.part_count]
        for_gram, for_counts = gram_costs(plan, has_groups)
        # ‖aaᵀ − bbᵀ‖² = ‖a‖⁴ + ‖b‖⁴ − 2⟨a, b⟩². The triangle counts its off-diagonal entries once.
        entries = triangle(a.T @ a) * _frobenius_scales(a.shape[1])
        gram = Release(entries, math.sqrt(2) * rows.largest_square, for_gram)
        counts = np.bincount(rows.parts, minlength=rows.part_count + 1)[:-1].astype(float)
        return [gram, Release(counts, math.sqrt(2), for_counts)] if has_groups else [gram]

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        rows, (gram, *counts) = site.oracle.need(BoundedRows), noisy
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
        (x, whitening, factors), width = vectors, rows.features.shape[1]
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
        form, (gradient, *losses) = site.form.worst_of, noisy
        assert form is not None
        if losses and form.by_site:
            losses = [losses[0] * (np.arange(form.shares.size) == site.index)]
        return self.layout(form).pack(gradient=gradient, losses=losses)


class PrivateWeightedGradient(PrivateGradient, frozen=True):
    """For classes. Each row is scaled as if it had the label that makes its gradient longest.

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
