"""What all methods on a graph share: gossip between sites, and the server's check."""

import math
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import Evaluate, scattered_sum, seen_sizes, views
from fedsp.core.method import (
    Context,
    Exchanges,
    Measured,
    Method,
    Poll,
    S,
    Swap,
    Swaps,
    Task,
    Verdict,
)
from fedsp.core.site import Site
from fedsp.core.vectors import Vector, norm, peak
from fedsp.solvers.stopping import is_unstable_start, probed_verdict

# Multiplying by the gossip matrix W, one swap with the neighbours at a time.


def gossip(site: Site, v: Vector) -> Swaps[Vector]:
    """This site's entry of Wv. W's rows sum to 0, so it acts on differences."""
    received = yield Swap(v, site.neighbours, site.neighbours)
    total = np.zeros_like(v)
    for coefficient, other in zip(site.gossip, received, strict=True):
        total += coefficient * (other - v)
    return total


def chebyshev_degree(least: float) -> int:
    """The swaps in one product. A `least` of 0 or 1 stands for plain gossip."""
    return max(1, int(math.sqrt(1 / least) + 1e-9)) if least else 1


def chebyshev_least(least: float) -> float:
    """A lower bound on the positive eigenvalues of P(W), whose largest is at most 1."""
    if (degree := chebyshev_degree(least)) == 1:
        return least
    peak = math.cosh(degree * math.acosh((1 + least) / (1 - least)))
    return (peak - 1) / (peak + 1)


def chebyshev_gossip(site: Site, v: Vector, least: float) -> Swaps[Vector]:
    """This site's entry of P(W)v, for a polynomial with P(0) = 0 whose other values are near 1."""
    degree = chebyshev_degree(least)
    if degree == 1:
        return (yield from gossip(site, v))
    c2 = (1 + least) / (1 - least)
    c3 = 2 / (1 + least)
    before = v
    current = c2 * (v - c3 * (yield from gossip(site, v)))
    scale_before = 1.0
    scale = c2
    for _ in range(degree - 1):
        mixed = yield from gossip(site, current)
        before, current = current, 2 * c2 * (current - c3 * mixed) - before
        scale_before, scale = scale, 2 * c2 * scale - scale_before
    return (v - current / scale) / (1 + 1 / scale)


def batch_rounds(rounds: int) -> int:
    """How long the sites go on before they report to the server. It depends on no stop setting."""
    return min(50, max(10, rounds // 10))


# The server's part in a graph: it measures the sites' mean point, and takes no step itself.


class Collect(Task, frozen=True):
    """Reply the site's current point."""

    discloses = "its current point"

    def perform(self, site: Site, state: Any, *vectors: Vector) -> tuple[Any, Vector]:
        return state, site.space.start() if state is None else state.point


def measure(context: Context, z: Vector, consensus: float = 0.0) -> Exchanges[Vector]:
    """One exchange that returns F(z) and reports the residual."""
    value = scattered_sum(context, (yield Poll(Evaluate(), views(context, z), seen_sizes(context))))
    yield Measured(z, context.space.residual(z, value), value, consensus)
    return value


def check_mean(context: Context) -> Exchanges[None]:
    """Two exchanges: collect the sites' points, then measure their mean."""
    space = context.space
    points = yield Poll(Collect(), (), seen_sizes(context))
    mass = scattered_sum(context, list(map(np.ones_like, points)))
    mean = space.project(scattered_sum(context, points) / mass)
    squares = [norm(point - mean[space.seen_by(k)[1]]) ** 2 for k, point in enumerate(points)]
    yield from measure(context, mean, math.sqrt(context.weights.dot(squares)))


class ProbesError(Method[S], frozen=True):
    """The stopping test of `auto`, for a method in a graph."""

    estimates_error = True

    def confirm(self, context: Context, state: S, found: Measured) -> Exchanges[tuple[S, Verdict]]:
        ask = partial(measure, context)
        verdict = Verdict(0.0)
        if found.value.any():  # the server has seen few points, so the others stand for the past
            past = peak(found.point - context.space.start())
            verdict, _ = yield from probed_verdict(context, ask, found, 1.0, 0.0, past)
        if verdict.suffices(context.tolerance) and context.form.is_custom:
            is_unstable = yield from is_unstable_start(context, ask, found, None)
            verdict = replace(verdict, is_unstable=is_unstable)
        return state, verdict
