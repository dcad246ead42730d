"""Work on all of a machine's cores, with results that do not depend on how many there are.

A long vector is cut into blocks of one fixed length, and what the blocks return is combined in
their order. NumPy and OpenDP release the GIL while they work, so threads are enough.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")

# Numbers in a block. Shorter ones would fit the cache better, but their threads queue for the GIL.
BLOCK = 1 << 18


@cache
def usable_cores() -> int:
    """The machine's physical cores, or as many as this process's container allows it."""
    import joblib

    return int(joblib.cpu_count(only_physical_cores=True))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "fedsp-block")


if hasattr(os, "register_at_fork"):  # a forked process has none of the pool's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


class Sweep(Generic[T]):
    """`work(vector, block)` for each block of a vector, begun as soon as the block is known."""

    def __init__(self, size: int, work: Callable[[Any, slice], T], length: int = BLOCK) -> None:
        self._blocks = [slice(at, min(at + length, size)) for at in range(0, size, length)]
        self._work = work
        self._begun: list[Future[T]] = []

    def offer(self, vector: Any, known: int) -> None:
        """Begin the blocks within the vector's first entries. The last block waits for `finish`."""
        for block in self._blocks[len(self._begun) : -1]:
            if block.stop > known:
                return
            self._begun.append(_pool().submit(self._quietly, vector, block))

    def finish(self, vector: Any) -> list[T]:
        """Do the rest, and return each block's result, in order."""
        if len(self._blocks) <= 1:
            return [self._work(vector, block) for block in self._blocks]
        try:
            for block in self._blocks[len(self._begun) :]:
                self._begun.append(_pool().submit(self._quietly, vector, block))
            return [future.result() for future in self._begun]
        finally:
            for future in self._begun:  # after an error or a signal
                future.cancel()

    def _quietly(self, vector: Any, block: slice) -> T:
        with np.errstate(all="ignore"):  # as on the threads of the driver and the sites
            return self._work(vector, block)


def each_block(work: Callable[..., T], *vectors: Any, length: int = BLOCK) -> list[T]:
    """What `work` returns for each block of these vectors, which have one size."""

    def on_block(whole: Sequence[Any], block: slice) -> T:
        return work(*(vector[block] for vector in whole))

    return Sweep(vectors[0].size, on_block, length).finish(vectors)
