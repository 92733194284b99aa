"""Decompositions stay on the host, under a digest of their matrix, and serve many penalties.

The store is only a cache: no result depends on what it holds. An entry goes when newer ones need
its room, or at the first garbage collection after nothing has used it for a while.
"""

import dataclasses
import hashlib
import math
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from jsketch.dpp._host import decomposition
from jsketch.dpp._host.factors import Matrix
from jsketch.dpp._host.spectrum import Spectrum, fits_one_chunk
from jsketch.dpp._host.threads import Samples, in_background, in_threads

DIGEST_BYTES = 32
_IDLE_SECONDS = 30.0
# Batches drawn ahead, one for each device and each lane of a vmap.
_MOST_AHEAD = 64


@dataclasses.dataclass
class Decomposition:
    """One matrix's spectrum at the penalty `l2`, and the draws that were started on it."""

    digest: bytes
    l2: float
    spectrum: Spectrum | None = None
    last_used: float = dataclasses.field(default_factory=time.monotonic)
    ahead: dict[Hashable, Callable[[], Samples]] = dataclasses.field(default_factory=dict)
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def at(self, l2: float) -> Spectrum:
        assert self.spectrum is not None
        return self.spectrum.with_penalty_times(l2 / self.l2 if self.l2 else 1)

    def draw(
        self,
        sampler: Callable,
        l2: float,
        width: int,
        seeds: np.ndarray,
        upcoming: np.ndarray,
        dense_rows: bool = False,
    ) -> Samples:
        """Draws for `seeds`, and may go on with `upcoming` while the device uses the result.

        Args:
            upcoming: The next call's seeds, or `seeds` in the last, so that no thread outlives it.
            dense_rows: The sampler's items are vectors of length n, and not row numbers.
        """
        spectrum = self.at(l2)
        draw = partial(sampler, spectrum, width=width)
        size = math.ceil(spectrum.inclusion.sum())
        entries = size * (len(spectrum.vectors) if dense_rows else size)
        current, following = ((sampler, l2, width, part.tobytes()) for part in (seeds, upcoming))
        # A larger batch has work for several cores, and needs BLAS held.
        goes_on = following != current and fits_one_chunk(len(upcoming), entries)
        with self.lock:
            wait = self.ahead.pop(current, None)
            if goes_on and following not in self.ahead and len(self.ahead) < _MOST_AHEAD:
                self.ahead[following] = in_background(draw, upcoming.copy())  # A reused buffer.
        samples = wait() if wait else in_threads(draw, entries, seeds)
        self.last_used = time.monotonic()
        return samples


_entries: dict[bytes, Decomposition] = {}
_lock = threading.Lock()
_next_collection: weakref.ref | None = None


def find(digest: bytes) -> Decomposition | None:
    entry = _entries.get(digest)
    return entry if entry and entry.spectrum else None


def decomposed(matrix: Matrix, l2: float, intercept: bool, budget_bytes: int) -> Decomposition:
    """A decomposition that serves `l2`. Devices that ask at once wait for the first to make it."""
    reference = decomposition.reference_l2(matrix, l2)
    hasher = hashlib.sha256(repr((matrix.shape, reference, intercept)).encode())
    for part in (
        [matrix] if isinstance(matrix, np.ndarray) else [matrix.indptr, matrix.indices, matrix.data]
    ):
        hasher.update(np.ascontiguousarray(part).data)
    with _lock:
        entry = _entries.pop(hasher.digest(), None) or Decomposition(hasher.digest(), reference)
        _entries[entry.digest] = entry
        entry.last_used = time.monotonic()
    _drop_idle()
    with entry.lock:
        if entry.spectrum is None:
            _make_room(budget_bytes - 16 * matrix.shape[0] * min(matrix.shape))
            entry.spectrum = decomposition.decompose(matrix, reference, intercept)
        entry.last_used = time.monotonic()
    return entry


def _make_room(num_bytes: int) -> None:
    """Keeps the newest spectra that fit."""
    with _lock:
        for entry in list(reversed(_entries.values())):
            if entry.spectrum:
                num_bytes -= sum(part.nbytes for part in entry.spectrum)
                if num_bytes < 0:
                    del _entries[entry.digest]


class _Garbage:
    """It refers to itself, so it lasts until the collector next runs."""

    def __init__(self) -> None:
        self.cycle = self


def _drop_idle(_: object = None) -> None:
    """Runs again at each garbage collection until the store is empty, which takes no thread."""
    global _next_collection
    if _lock.acquire(blocking=False):  # A collection can interrupt the thread that has the lock.
        try:
            for entry in list(_entries.values()):
                if time.monotonic() - entry.last_used > _IDLE_SECONDS and not entry.lock.locked():
                    del _entries[entry.digest]
        finally:
            _lock.release()
    if _entries:
        _next_collection = weakref.ref(_Garbage(), _drop_idle)
