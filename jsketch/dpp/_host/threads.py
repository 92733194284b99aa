"""Draws on every core, with threads that end before the result is returned.

The draws are cut into tasks by their size alone, and each runs on one thread from start to end,
so the results do not depend on the number of cores.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from jsketch._runtime import blas
from jsketch.dpp._host.spectrum import chunks

Samples = tuple[np.ndarray, ...]


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _leaving_no_dummy() -> Iterator[None]:
    """Before Python 3.13, a thread of XLA's that starts or joins another stays listed for ever."""
    try:
        yield
    finally:
        thread = threading.current_thread()
        if sys.version_info < (3, 13) and isinstance(thread, threading._DummyThread):
            thread._delete()  # type: ignore[attr-defined]


def _quietly(draw: Callable[..., Samples], *batch: np.ndarray) -> Samples:
    with np.errstate(all="ignore"):
        return draw(*batch)


@_leaving_no_dummy()
def in_threads(draw: Callable[..., Samples], entries_each: int, *batch: np.ndarray) -> Samples:
    """Runs `draw(*batch)` in pieces.

    A piece is as many draws as fit the cache, at `entries_each` numbers a draw. Smaller ones would
    spend their time in Python, waiting for each other.
    """
    pieces = list(chunks(len(batch[0]), entries_each))
    task, parts = partial(_quietly, draw), [[array[piece] for piece in pieces] for array in batch]
    results: Iterator[Samples] = map(task, *parts)
    with (
        blas.serial_if_alone() as is_serial,
        ThreadPoolExecutor(num_cores(), blas.THREAD_NAME) as pool,
    ):
        # BLAS's threads spin while they wait, so beside ours they make a draw several times slower.
        if is_serial and len(pieces) > 1:
            # Once the main script has ended, Python's pools take no work, and this thread draws.
            with contextlib.suppress(RuntimeError):
                results = pool.map(task, *parts)
        return tuple(map(np.concatenate, zip(*results, strict=True)))


@_leaving_no_dummy()
def in_background(draw: Callable[..., Samples], seeds: np.ndarray) -> Callable[[], Samples]:
    """Starts `draw(seeds)` on a thread that ends with it, and returns a function that waits."""
    pool = ThreadPoolExecutor(1, blas.THREAD_NAME)
    try:
        future = pool.submit(_quietly, draw, seeds)
    except RuntimeError:  # The main script has ended.
        return partial(draw, seeds)
    pool.shutdown(wait=False)

    @_leaving_no_dummy()
    def wait() -> Samples:
        pool.shutdown()
        return future.result()

    return wait
