"""Oracles that the benchmarks name with --oracle."""

import operator
import time
from types import SimpleNamespace

import numpy as np

from fedsp.core.vectors import Oracle, Vector
from fedsp.tables.schema import Tensor


def trivial(_: str | None) -> Oracle:
    return lambda z: z + 1.0


class FreeLearner:
    """A `Learner` whose gradient costs what the bare counterpart's reply does: one pass."""

    rows, test_rows, validation_rows, metrics, row_gradients = 1, 0, 0, (), None
    scores_in_pieces = True
    own_code = "the free learner"

    def __init__(self, size: str) -> None:
        self.size = int(size)
        self.kernels = SimpleNamespace(nondeterministic=(), run=operator.call)

    def usual_threads(self, processes: int) -> int:
        return 1

    def tensors(self) -> tuple[Tensor, ...]:
        return (Tensor(name="weight", shape=(self.size,), kind="trainable"),)

    def reduction(self, at_once: int) -> SimpleNamespace:
        return SimpleNamespace(row_mass=1.0, is_unknown=False, broadcast="")

    def rows_digest(self, is_private: bool) -> str:
        return "free"

    def first_weights(self) -> np.ndarray:
        return np.ones(self.size, np.float32)

    def gradient(
        self, x: np.ndarray, _: object, seed: int, weight: float, out: np.ndarray, *more: object
    ) -> float:
        np.multiply(x, weight, out=out)
        return 1.0


def large(seed: str) -> Oracle:
    """A game with a million variables, whose sites differ by a tenth."""
    common, own = np.random.default_rng(0), np.random.default_rng(int(seed))
    curvature = common.uniform(0.01, 1, 10**6) * own.uniform(0.9, 1.1, 10**6)
    offset = own.standard_normal(10**6)

    def value(z: Vector) -> Vector:
        x, y = np.split(z, 2)
        return curvature * z + np.concatenate([np.roll(y, 1), -np.roll(x, -1)]) / 2 + offset

    return value


def slow(seed: str) -> Oracle:
    """A monotone game that takes a few milliseconds a call, so that faults land inside rounds."""
    random = np.random.default_rng(int(seed))
    noise, offset = random.standard_normal((60, 60)) / 20, random.standard_normal(60)
    jacobian = np.diag(np.logspace(-2, 0, 60)) + noise - noise.T

    def value(z: Vector) -> Vector:
        time.sleep(0.003)
        return jacobian @ z + offset + np.tanh(z) / 10

    return value


def slow_player(site: str) -> Oracle:
    whole = slow("0")
    return lambda z: np.split(whole(z), 2)[int(site) - 1]
