"""Oracles for --oracle. A site's --data is its number."""

import time
from pathlib import Path

import numpy as np

BLOCKS = {"x": {"size": 3}, "y": {"size": 3}}


class Game:
    """A strongly monotone mean of four affine terms."""

    terms = 4

    def __init__(self, site):
        random = np.random.default_rng(int(site))
        noise = random.standard_normal((self.terms, 6, 6))
        turns = noise - noise.transpose(0, 2, 1)
        self.jacobians = np.diag(np.linspace(0.3, 1.5, 6)) + 0.15 * turns
        self.offsets = random.standard_normal((self.terms, 6))
        self.jacobian, self.offset = self.jacobians.mean(axis=0), self.offsets.mean(axis=0)

    def __call__(self, z):
        return self.jacobian @ z + self.offset

    def sample(self, z, indices):
        return (self.jacobians[indices] @ z + self.offsets[indices]).mean(axis=0)


game = Game


def pooled_solution(sites):
    games = [Game(k) for k in range(1, sites + 1)]
    return np.linalg.solve(sum(g.jacobian for g in games), -sum(g.offset for g in games))


def player(site):
    whole, rows = Game(0), slice(3 * int(site) - 3, 3 * int(site))
    return lambda z: whole(z)[rows]


def bent(oracle):
    """Not linear, so that curvature takes several rounds."""
    return lambda z: np.sinh(oracle(z))


def gated(site):
    """Holds at its 30th call for as long as the file `gate` exists, and says so in `held`."""
    inner, calls = Game(site), iter(range(10**9))

    def value(z):
        if next(calls) == 30 and Path("gate").exists():
            Path("held").touch()
            deadline = time.monotonic() + 100
            while Path("gate").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
        return inner(z)

    return value


def _faulty(fault):
    def make(site):
        inner, calls = Game(site), iter(range(10**9))
        return lambda z: fault(z) if site == "2" and next(calls) > 2 else inner(z)

    return make


raises = _faulty(lambda z: 1 // 0)
nan = _faulty(lambda z: z * np.nan)
short = _faulty(lambda z: z[:2])


def long_vectors(site):
    offset = np.random.default_rng(int(site)).standard_normal(300_000)
    return lambda z: z + offset
