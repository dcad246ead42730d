"""Constants of each site's own operator, which methods with local steps need."""

import math
from functools import partial

import numpy as np
from msgspec import Struct

from fedsp.core.evaluate import views
from fedsp.core.method import Context, Exchanges, Poll, Request, Task
from fedsp.core.records import CountOrZero
from fedsp.core.site import Site
from fedsp.core.vectors import Indices, Layout, Matrix, Oracle, Vector, norm

_KRYLOV_STEPS = 60
_KRYLOV_BYTES = 128 << 20
_SAMPLED_BATCHES = 8
_PER_OCTAVE = 4
_BUCKETS = 200 * _PER_OCTAVE
_PLAIN = Layout(bounds=2, monotonicity=())  # the bounds are L and ℓ
_HISTOGRAM = Layout(bounds=(2, _BUCKETS), monotonicity=())


class Constants(Struct, frozen=True):
    """Estimates of an operator's Lipschitz constant, cocoercivity and strong monotonicity."""

    lipschitz: float
    cocoercivity: float
    monotonicity: float


class MeasureConstants(Task, frozen=True):
    """Reply L, ℓ and μ of Fᵢ near the vector. With `batch`, L and ℓ hold for minibatches too."""

    discloses = "the largest and the least curvature of its loss"
    batch: CountOrZero = 0
    as_histogram: bool = False

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (z,) = vectors
        random = site.random(0)
        bounds, monotonicity = _spectrum(site, z, site.entries, random)
        for _ in range(_SAMPLED_BATCHES if self.batch else 0):
            batch = partial(site.sample, indices=random.integers(site.terms, size=self.batch))
            bounds = np.maximum(bounds, _spectrum(batch, z, None, random)[0])
        if not self.as_histogram:
            return state, _PLAIN.pack(bounds=bounds, monotonicity=monotonicity)
        buckets = np.ceil(np.log2(np.maximum(bounds, 1e-300)) * _PER_OCTAVE) + _BUCKETS // 2
        counts = np.arange(_BUCKETS) == np.clip(buckets, 0, _BUCKETS - 1)[:, None]
        return state, _HISTOGRAM.pack(bounds=counts, monotonicity=monotonicity)


def site_constants(context: Context, z: Vector, batch: int = 0) -> Exchanges[Constants]:
    """One round for the largest L and ℓ of any site, and the mean μ."""
    if not context.masked:
        sizes = [_PLAIN.size] * context.sites
        replies = yield Poll(MeasureConstants(batch), views(context, z), sizes)
        found = _PLAIN.unpack(np.array(replies))
        largest = found["bounds"].max(axis=0)
        mean = context.weights.dot(found["monotonicity"])
    else:  # a maximum is no sum, but the top bucket of a summed histogram is close to it
        summed = yield Request(MeasureConstants(batch, True), (z,), _HISTOGRAM.size)
        counts, mean = _HISTOGRAM.unpack(summed).values()
        top = np.array([np.flatnonzero(row)[-1] for row in counts])
        largest = np.where(top > 0, 2.0 ** ((top - _BUCKETS // 2) / _PER_OCTAVE), 0.0)
    return Constants(float(largest[0]), float(largest[1]), float(mean))


def _spectrum(
    oracle: Oracle, z: Vector, entries: Indices | None, random: "np.random.Generator"
) -> tuple[Vector, float]:
    """(L, ℓ) and μ of the Jacobian J on a Krylov subspace. ℓ solves JᵀJv = ℓ(J + Jᵀ)v/2."""
    reduced = _arnoldi(oracle, z, slice(None) if entries is None else entries, random)
    lipschitz = float(np.linalg.norm(reduced, 2))
    square = reduced[: reduced.shape[1]]
    curvatures, axes = np.linalg.eigh((square + square.T) / 2)
    if not lipschitz > 0:
        return np.zeros(2), 0.0
    singular = curvatures[0] < 1e-7 * lipschitz
    curvatures = np.maximum(curvatures, 1e-7 * lipschitz)
    cocoercivity = float(np.linalg.norm(reduced.dot(axes) / np.sqrt(curvatures), 2)) ** 2
    if singular:  # no step is safe in theory; one near 1/L usually is
        return np.array([lipschitz, min(cocoercivity, 4 * lipschitz)]), 0.0
    return np.array([lipschitz, cocoercivity]), curvatures[0]


def _arnoldi(
    oracle: Oracle, z: Vector, entries: Indices | slice, random: "np.random.Generator"
) -> Matrix:
    """H with JV = V₊H, for orthonormal V, by finite differences."""
    centre = oracle(z)
    steps = max(2, min(_KRYLOV_STEPS, _KRYLOV_BYTES // (8 * centre.size)))
    steps = min(steps, centre.size)
    reach = 1e-4 * (1 + norm(z))
    basis = np.zeros((steps + 1, centre.size))
    reduced = np.zeros((steps + 1, steps))
    basis[0] = random.standard_normal(centre.size)
    basis[0] /= norm(basis[0])
    for k in range(steps):
        moved = z.copy()
        moved[entries] += reach * basis[k]
        image = (oracle(moved) - centre) / reach
        length = norm(image)
        for _ in range(2):
            overlap = basis[: k + 1].dot(image)
            reduced[: k + 1, k] += overlap
            image = image - overlap.dot(basis[: k + 1])
        if not norm(image) > 1e-6 * length or not math.isfinite(length):
            return reduced[: k + 1, : k + 1]
        reduced[k + 1, k] = norm(image)
        basis[k + 1] = image / norm(image)
    return reduced
