"""Draws on every core, in the background.

The draws are cut into tasks by their cost alone, and each runs on one thread from start to end,
so the results do not depend on the number of cores.
"""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

Samples = tuple[np.ndarray, ...]

# Multiply-adds in a task. Shorter ones spend their time in Python, waiting for each other.
_TASK_COST = 2**20


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas:
    """Holds BLAS to one thread while any draws are pending.

    Its threads spin while they wait for each other, so beside ours they make a factorization
    several times slower.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.RLock(), 0
        self._controller: Any = None
        self._limit: Any = None

    def acquire(self) -> None:
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if not self._holders:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


@functools.cache
def _executor(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "jsketch")


def in_threads(
    draw: Callable[..., Samples], cost_each: float, *batch: np.ndarray
) -> Callable[[], Samples]:
    """Starts `draw(*batch)` in pieces, and returns a function that waits for the result."""

    def task(piece: slice) -> Samples:
        with np.errstate(all="ignore"):
            return draw(*(array[piece] for array in batch))

    def wait() -> Samples:
        try:
            return tuple(map(np.concatenate, zip(*(f.result() for f in futures), strict=True)))
        finally:
            release()

    # BLAS rounds differently on several threads, so the hold must not end with the tasks, whose
    # timing varies. It ends when the result is taken, or given up.
    _serial_blas.acquire()
    release = weakref.finalize(wait, _serial_blas.release)
    step = max(int(_TASK_COST / max(cost_each, 1)), 1)
    pieces = [slice(start, start + step) for start in range(0, len(batch[0]), step)]
    futures = [_executor(num_cores()).submit(task, piece) for piece in pieces]
    return wait
