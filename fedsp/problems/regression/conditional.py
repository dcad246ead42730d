"""The logistic likelihood of a site's outcomes given their number, which needs no intercept.

With an intercept fitted to each of many tiny sites, the slopes would come out too large: by a third
at four rows a site. The number's distribution comes from its generating function, by a Fourier sum.
"""

import numpy as np

from fedsp.problems.tables.rows import EncodedRows
from fedsp.vectors import Matrix, Vector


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
