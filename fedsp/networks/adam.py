"""Adam, written once for the server's NumPy arrays and for a site's tensors on its own device.

`xp` is the array library, `numpy` or `torch`. Only what the two spell alike is used, and nothing is
allocated, so a caller can go through a long vector a block at a time.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.errors import DivergenceError
from fedsp.core.parallel import each_block
from fedsp.core.vectors import Vector32

MEMORY = 0.99  # of the squares
TINY = 1e-8


class Moments(NamedTuple):
    """Adam's running means of the gradient and of its square."""

    momentum: Any
    squares: Any


class Adam(NamedTuple):
    """The k-th step is x ← x − length · `correction(k)` · direction."""

    momentum: float
    is_nesterov: bool  # as in Dozat (2016)

    def direction(
        self, xp: Any, gradient: Any, old: Moments, new: Moments, roots: Any, k: int
    ) -> None:
        """Overwrite the k-th gradient with the direction, and fill `new` and `roots`.

        `new` may be `old`.
        """
        xp.multiply(old.momentum, self.momentum, out=new.momentum)
        xp.multiply(gradient, 1 - self.momentum, out=roots)
        xp.add(new.momentum, roots, out=new.momentum)
        remember(xp, gradient, old.squares, new.squares, roots, k)
        if self.is_nesterov:  # which looks one step ahead: (1 − β)·gradient + β·momentum
            gradient *= (1 - self.momentum) / self.momentum
            gradient += new.momentum
            gradient /= roots
        else:
            xp.divide(new.momentum, roots, out=gradient)

    def correction(self, k: int) -> float:
        """Both means start at 0, and so fall short at first."""
        if self.is_nesterov:
            return self.momentum * young(k) / (1 - self.momentum ** (k + 1))
        return young(k) / (1 - self.momentum**k)


FOR_NETWORKS = Adam(0.9, is_nesterov=True)
FOR_GAMES = Adam(0.5, is_nesterov=False)  # more momentum makes the players circle each other


def remember(xp: Any, gradient: Any, old: Any, new: Any, roots: Any, k: int) -> None:
    """Fill `new` with the mean square after the k-th gradient, and `roots` with its root."""
    xp.multiply(gradient, gradient, out=roots)
    roots *= 1 - MEMORY
    xp.multiply(old, MEMORY, out=new)
    new += roots
    xp.sqrt(new, out=roots)
    roots += TINY * young(k)


def slope(sums_of_roots: list[float], k: int) -> float:
    """How fast a step of Adam can change the loss: the sum of the root mean square gradients."""
    if not math.isfinite(total := sum(sums_of_roots)):
        raise DivergenceError("the squares of the gradient overflowed")
    return total / young(k)


def young(k: int) -> float:
    """The share of its true size that a root mean square has after k gradients."""
    return math.sqrt(1 - MEMORY**k)


def blend(new: Vector32, old: Vector32, target: Vector32, share: float) -> None:
    """Fill `new` with the point that lies this share of the way from `old` to `target`."""
    np.subtract(target, old, out=new)
    new *= share
    new += old


def towards(mean: Vector32, point: Vector32, share: float) -> Vector32:
    moved = np.empty_like(mean)
    each_block(partial(blend, share=share), moved, mean, point)
    return moved


# A large network's momentum is stored as bfloat16, two to an entry of float32. The server holds two
# states at a time, so that saves a whole copy of the model.


def halved_zeros(size: int) -> Vector32:
    return np.zeros(-(-size // 2), np.float32)


def from_halves(stored: Vector32, block: slice) -> Vector32:
    return np.left_shift(stored.view(np.uint16)[block], 16, dtype=np.uint32).view(np.float32)


def to_halves(values: Vector32, stored: Vector32, block: slice) -> None:
    """Round to the nearest. `values` is spoilt."""
    bits = values.view(np.uint32)
    bits += 0x8000
    bits >>= 16
    stored.view(np.uint16)[block] = bits
