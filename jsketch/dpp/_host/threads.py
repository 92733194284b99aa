"""Draws on every core, with threads that end before the result is returned.

The draws are cut into tasks by their size alone, and each runs on one thread from start to end,
so the results do not depend on the number of cores.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jsketch._core import blas
from jsketch.dpp._host.spectrum import chunks

Samples = tuple[np.ndarray, ...]


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    draw: Callable[..., Samples], entries_each: int, *batch: np.ndarray
) -> Callable[[], Samples]:
    """Runs `draw(*batch)` in pieces, and returns a function that gives the result.

    A piece is as many draws as fit the cache, at `entries_each` numbers a draw. Smaller ones would
    spend their time in Python, waiting for each other.
    """

    def task(piece: slice) -> Samples:
        with np.errstate(all="ignore"):
            return draw(*(array[piece] for array in batch))

    pieces = list(chunks(len(batch[0]), entries_each))
    results: Iterator[Samples] = map(task, pieces)
    with blas.serial_if_alone() as is_serial, ThreadPoolExecutor(num_cores(), "jsketch") as pool:
        # BLAS's threads spin while they wait, so beside ours they make a draw several times slower.
        if is_serial and len(pieces) > 1:
            # Once the main script has ended, Python's pools take no work, and this thread draws.
            with contextlib.suppress(RuntimeError):
                results = pool.map(task, pieces)
        samples = tuple(map(np.concatenate, zip(*results, strict=True)))
    return lambda: samples
