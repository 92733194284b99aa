"""Outside `jit`: settings whose program serves other numbers of workers and nearby sizes too."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jsketch._core import device
from jsketch._matrix import PerRow, Rows, embedding, padding, sampling
from jsketch._model import Padding, Problem, shape_of_rows
from jsketch._workers import tails
from jsketch._workers.ensemble import Ensemble, Live
from jsketch._workers.inverse import room_for_factors
from jsketch._workers.pool import factor_bytes
from jsketch.sketches import Setting, Sketch

# A worker's time grows with its sketch, so only small ones are doubled, and large ones stay.
_SMALLEST_SIZE, _SIZE_UNIT, _MOST_DOUBLED_ENTRIES, _MOST_PADDED_ENTRIES = 32, 8, 2**12, 2**16
# A sparse sign sketch with fewer rows has fewer non-zeros in a column.
_LEAST_PADDED_SIZE = embedding.NONZEROS_PER_ROW
_FREE_PILOT_BYTES = 2**22
# Up to here the library's own batch is no larger a load than the caller's.
_HARMLESS_BATCH = 1024


def standardized(
    problem: Problem, ensemble: Ensemble, num_sketched: int = 0, *, is_kept: bool = False
) -> tuple[Padding, Ensemble]:
    """The problem and the ensemble to run, whose workers are those of the given ones.

    Args:
        num_sketched: How many columns the workers sketch besides the features.
        is_kept: The caller gets the factors, so they are to hold no padding.
    """
    sketch, count, rows = ensemble.sketch, ensemble.num_workers, shape_of_rows(problem)
    ensemble.require_time(rows)
    padded = Padding(problem, problem)
    # The sketches of sharded rows travel, and unused ones would too.
    # A partition's size follows from the number of workers.
    keeps_shapes = problem._split or (is_kept and ensemble.mesh) or sketch._is_partition
    if keeps_shapes or min(ensemble.batch_size or 0, count) > _HARMLESS_BATCH:
        return padded, ensemble
    plan = sketch._plan(Setting(rows, problem.l2, count), num_sketched)
    plan = plan._replace(needs_real_shapes=sketch._needs_real_shapes or ensemble.rule == "function")
    if plan.suits_any_size and not sketch._depends_on_shape:
        given, least = ensemble.given_l2, padding.least_regularizer(rows.dtype)
        is_regularized = given is None or bool(np.asarray(given) > least)
        padded = Padding.of(
            problem,
            adds_columns=is_regularized and not is_kept and sketch.size >= _LEAST_PADDED_SIZE,
            coarse_rows=not sketch._reads_every_row,
            coarse_columns=False,
        )
    room = shape_of_rows(padded.problem)
    standard = _with_rows(sketch, rows.num_rows, room.num_rows)
    if plan.suits_any_size and not is_kept:
        standard = standard._resized(_standard_size(sketch, rows, room))
    pilots = tails.num_pilots(count, sketch.size, rows) if sketch._is_surrogate else 1
    free = padding.free_room(tails.pilot_bytes(room), _FREE_PILOT_BYTES)
    pilot_room = padding.standard_size(pilots, free)
    counts: Any = np.int32(count), rows.dtype.type(sketch.size), np.int32(pilots)
    return padded, dataclasses.replace(
        ensemble,
        sketch=standard,
        num_workers=room_for_factors(count, factor_bytes(standard.size, room)),
        live=Live(*counts, pilot_room=min(pilot_room, tails.MOST_PILOTS)),  # type: ignore[misc]
        plan=plan,
    )


def keeping_no_factors(ensemble: Ensemble) -> Ensemble:
    return dataclasses.replace(ensemble, num_workers=1) if ensemble.live else ensemble


def of_any_size(ensemble: Ensemble) -> Ensemble:
    """For the stages before and after the workers, so that every size shares them."""
    if not (ensemble.plan and ensemble.plan.suits_any_size):
        return ensemble
    sketch = ensemble.sketch._resized(_SIZE_UNIT)
    return dataclasses.replace(ensemble, sketch=sketch, batch_size=None, keep_workers=False)


def _standard_size(sketch: Sketch, rows: Rows, room: Rows) -> int:
    """It keeps a worker's system primal or dual, since the other one would be rank deficient."""

    def is_dual(size: int, rows: Rows) -> bool:
        return (sampling.capacity(size) if sketch._is_surrogate else size) < rows.matrix.shape[1]

    size, d = sketch.size, room.num_columns
    doubled, fine = (
        padding.standard_size(size, _SMALLEST_SIZE),
        padding.standard_size(size, _SIZE_UNIT, padding.FINE),
    )
    sizes = [size, room.matrix.shape[1]]
    if size >= _LEAST_PADDED_SIZE and size * d <= _MOST_PADDED_ENTRIES:
        may_double = doubled * d <= _MOST_DOUBLED_ENTRIES and not sketch._reads_every_row
        sizes = [doubled] * may_double + [fine, *sizes]
    return next(other for other in sizes if is_dual(other, room) == is_dual(size, rows))


def _with_rows(sketch: Sketch, num_rows: int, room: int) -> Sketch:
    def padded(part: Any) -> PerRow:
        part.require_length(num_rows)
        return dataclasses.replace(part, values=padding.zero_pad(device.at_hand(part.values), room))

    if room == num_rows:
        return sketch
    return jax.tree.map(padded, sketch, is_leaf=lambda part: isinstance(part, PerRow))
