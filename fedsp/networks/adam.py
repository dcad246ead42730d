"""Adam with Nesterov's momentum (Dozat, 2016), a block at a time so that it stays in cache."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fedsp.core.errors import DivergenceError
from fedsp.core.space import Space
from fedsp.core.vectors import Vector, Vector32

MOMENTUM = 0.9
MEMORY = 0.99  # of the squares
TINY = 1e-8
_BLOCK = 1 << 15


def blocks(*arrays: Vector32) -> Iterator[list[Vector32]]:
    for start in range(0, arrays[0].size, _BLOCK):
        yield [array[start : start + _BLOCK] for array in arrays]


def halved_zeros(size: int) -> Vector32:
    """A momentum in bfloat16. The server holds two states at a time, so it saves a whole copy."""
    return np.zeros(-(-size // 2), np.float32)


def _halved_blocks(*arrays: Vector32) -> Iterator[list[Vector32]]:
    """The old momentum as float32, and room for the new, which is stored once it is filled."""
    for old, new in blocks(*(array.view(np.uint16) for array in arrays)):  # type: ignore[arg-type]
        filled = np.zeros(old.size, np.float32)
        yield [(old.astype(np.uint32) << 16).view(np.float32), filled]
        new[:] = (filled.view(np.uint32) + 0x8000) >> 16


def clip(gradient: Vector32, longest: float) -> None:
    """In place, as `torch.nn.utils.clip_grad_norm_` does."""
    length = math.sqrt(np.einsum("i,i", gradient, gradient, dtype=float))
    if length > longest:
        gradient *= longest / length


def turn(
    gradient: Vector32, momentum: Vector32, squares: Vector32, k: int
) -> tuple[Vector32, Vector32, float]:
    """Overwrite the k-th gradient with Adam's direction times `bias(k)`.

    Return the next momentum and squares, and the slope: the sum over the entries of their
    gradients' root mean square, which is how fast a step of Adam can change the loss.
    """
    next_momentum = np.empty_like(momentum)
    next_squares = np.empty_like(squares)
    spare = np.empty(min(_BLOCK, gradient.size), np.float32)
    slope = 0.0
    young = _young(k)
    momenta = _halved_blocks if momentum.size < gradient.size else blocks
    for (m, next_m), (g, v, next_v) in zip(
        momenta(momentum, next_momentum), blocks(gradient, squares, next_squares), strict=True
    ):
        m = m[: g.size]
        next_m = next_m[: g.size]
        part = spare[: g.size]
        g *= 1 - MOMENTUM
        np.multiply(m, MOMENTUM, out=next_m)
        next_m += g
        np.multiply(v, MEMORY, out=next_v)
        next_v += np.square(g, out=part)  # as (1 − MOMENTUM)² = 1 − MEMORY
        g += np.multiply(next_m, MOMENTUM, out=part)
        slope += float(np.sqrt(next_v, out=part).sum())
        part += TINY * young
        g /= part
    return next_momentum, next_squares, _checked(slope / young)


def bias(k: int) -> float:
    """Both means start at 0, and so fall short at first."""
    return (1 - MOMENTUM ** (k + 1)) / _young(k)


def remember(gradient: Vector32, squares: Vector32, k: int) -> tuple[Vector32, Vector32, float]:
    """The next squares, their unbiased roots and the slope, for sites that take the steps."""
    squares = MEMORY * squares + (1 - MEMORY) * gradient * gradient
    roots = np.sqrt(squares) / _young(k) + TINY
    return squares, roots, _checked(float(roots.sum()))


def towards(mean: Vector32, point: Vector32, share: float) -> Vector32:
    moved = np.empty_like(mean)
    for new, old, target in blocks(moved, mean, point):
        np.subtract(target, old, out=new)
        new *= share
        new += old
    return moved


def _young(k: int) -> float:
    return math.sqrt(1 - MEMORY**k)


def _checked(slope: float) -> float:
    if not math.isfinite(slope):
        raise DivergenceError("the squares of the gradient overflowed")
    return slope


# Steps that a site takes alone, corrected for its drift.
#
# From x, with the federation's value c there, a site at y follows c + Fᵢ(y) − Fᵢ(x). Both Fᵢ are on
# one minibatch, so their noise mostly cancels. A solution is thus a fixed point however unlike the
# sites are, and they need keep nothing. Large differences shorten the steps, which bounds them.


_CAUTION = 0.1  # the weight of each squared difference beside the server's mean square


def adam_walk(
    difference: Callable[[Vector32], Vector32],
    count: int,
    step: float,
    common: Vector32,
    momentum: Vector32,
    roots: Vector32,
) -> Vector32:
    """The server's Adam, carried on. `difference` takes y − x, and the last y − x is returned."""
    moved = np.zeros_like(common)
    squares = roots * roots
    gradient = common
    for k in range(count):
        if k:
            change = difference(moved)
            squares += _CAUTION * change * change
            gradient = common + change
        fresh = (1 - MOMENTUM) * gradient
        momentum = MOMENTUM * momentum + fresh
        moved -= step * (MOMENTUM * momentum + fresh) / np.sqrt(squares)
    return moved


def optimistic_walk(
    difference: Callable[[Vector], Vector],
    count: int,
    space: Space,
    x: Vector,
    common: Vector,
    steps: Vector,
    roots: Vector,
) -> Vector:
    """The server's optimistic steps, carried on. `difference` takes y, and y − x is returned."""
    anchor = x
    value = common
    squares = roots * roots
    scale = space.evened(steps / roots)
    for _ in range(count):
        change = difference(space.descend(anchor, value, scale))
        squares = squares + _CAUTION * change * change
        value = common + change
        scale = space.evened(steps / np.sqrt(squares))
        anchor = space.descend(anchor, value, scale)
    return anchor - x
