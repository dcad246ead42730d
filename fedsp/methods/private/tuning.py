"""The clipping radius and the step length of a private fit, from released values alone.

All of it is in whitened coordinates, and a radius is in units of a typical row's length.
"""

import math
from typing import NamedTuple

import numpy as np

from fedsp.vectors import Matrix, Vector

LEAST_RADIUS = 0.5  # at which nearly every row is scaled down, so that less would gain nothing
_LARGEST_RADIUS = 8.0
_NOISE_OVER_SAMPLING = 0.3  # a wider radius may add this share of a standard error
_SCORE_NOISE = 0.2  # the most that one step's noise may move a typical row's log odds
_DRAWS = 500


class Chances(NamedTuple):
    """Of rows whose scores are Gaussian, with the moments that the Gram matrix gives them."""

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
    """As wide as costs little. Both errors are of the mean gradient, the noise at radius 1."""
    return min(max(_NOISE_OVER_SAMPLING * sampling_error / noise, least), _LARGEST_RADIUS)


def damping(noise: float, typical: float) -> float:
    """The least inverse step length for so much noise. It shrinks a fit that noise would swamp."""
    return noise * typical / _SCORE_NOISE


def has_overshot(gradient: Vector, previous: Vector, noise: float) -> bool:
    """Whether the gradient has turned round, and was clearly more than noise."""
    square = previous.dot(previous)
    is_signal = square > 4 * previous.size * noise**2
    return bool(is_signal and gradient.dot(previous) < -square / 2)
