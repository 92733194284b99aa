"""Outside `jit` the number of workers is an input, so that another number compiles nothing."""

import dataclasses
from typing import Any

import numpy as np

from jsketch._linalg import padding
from jsketch._workers import heavy_tails
from jsketch._workers.ensemble import DynamicCounts, Ensemble
from jsketch._workers.pool import factor_bytes
from jsketch.problems import Problem, shape_of_rows

_FREE_PILOT_BYTES, _FREE_FACTOR_BYTES = 2**22, 2**20
# Up to here the library's own batch is no larger a load than the caller's.
_HARMLESS_BATCH = 1024


def for_any_count(
    problem: Problem, ensemble: Ensemble, num_sketched: int = 0, *, is_kept: bool = False
) -> Ensemble:
    """The same workers, in a program that has room for other numbers of them.

    Args:
        num_sketched: How many columns the workers sketch besides the features.
        is_kept: The caller gets the factors.
    """
    sketch, count, rows = ensemble.sketch, ensemble.num_workers, shape_of_rows(problem)
    # The sketches of sharded rows travel, and unused ones would too.
    # A partition's size follows from the number of workers.
    keeps_shapes = problem._split or (is_kept and ensemble.mesh) or sketch._is_partition
    if keeps_shapes or min(ensemble.batch_size or 0, count) > _HARMLESS_BATCH:
        return ensemble
    pilots = heavy_tails.num_pilots(count, sketch.size, rows) if sketch._is_surrogate else 1
    free = padding.free_room(heavy_tails.pilot_bytes(rows), _FREE_PILOT_BYTES)
    pilot_room = min(padding.standard_size(pilots, free), heavy_tails.MOST_PILOTS)
    counts: Any = np.int32(count), np.int32(pilots)
    return dataclasses.replace(
        ensemble.planned(rows, num_sketched),
        num_workers=room_for_factors(count, factor_bytes(sketch.size, rows)),
        dynamic=DynamicCounts(*counts, pilot_room=pilot_room),  # type: ignore[misc]
    )


def room_for_factors(count: int, each_bytes: int) -> int:
    return max(count, padding.free_room(each_bytes, _FREE_FACTOR_BYTES))


def keeping_no_factors(ensemble: Ensemble) -> Ensemble:
    return dataclasses.replace(ensemble, num_workers=1) if ensemble.dynamic else ensemble
