"""Draws on every core, in the background.

The draws are cut into tasks by their size alone, and each runs on one thread from start to end,
so the results do not depend on the number of cores.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jsketch._runtime import blas
from jsketch.dpp._host.spectrum import chunks

Samples = tuple[np.ndarray, ...]


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _executor(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "jsketch")


def in_threads(
    draw: Callable[..., Samples], entries_each: int, *batch: np.ndarray
) -> Callable[[], Samples]:
    """Starts `draw(*batch)` in pieces, and returns a function that waits for the result.

    A piece is as many draws as fit the cache, at `entries_each` numbers a draw. Smaller ones would
    spend their time in Python, waiting for each other.
    """

    def task(piece: slice) -> Samples:
        with np.errstate(all="ignore"):
            return draw(*(array[piece] for array in batch))

    def wait() -> Samples:
        try:
            return tuple(map(np.concatenate, zip(*results, strict=True)))
        finally:
            if release and (released := release()):
                released.wait()

    pieces = list(chunks(len(batch[0]), entries_each))
    results: Iterator[Samples] = map(task, pieces)
    release = None
    # Once the main script has ended, Python's pools take no work, and the caller's thread draws.
    with contextlib.suppress(RuntimeError):
        # BLAS rounds differently on several threads, so the hold must not end with the tasks,
        # whose timing varies. It ends when the result is taken, or given up.
        hold = blas.Hold()
        release = weakref.finalize(wait, hold.release)
        hold.acquire()
        results = _executor(num_cores()).map(task, pieces)
    return wait
