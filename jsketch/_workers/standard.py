"""Outside `jit`: settings whose program serves other numbers of workers and nearby sizes too."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jsketch._matrix import PerRow, Rows, padding
from jsketch._model import Padding, Problem, shape_of_rows
from jsketch._workers import tails
from jsketch._workers.ensemble import Ensemble, Live
from jsketch._workers.inverse import room_for_factors
from jsketch._workers.pool import factor_bytes
from jsketch.sketches import Setting, Sketch

# A worker's time grows with its sketch, so only small ones are doubled, and large ones stay.
_FEWEST_ROWS, _ROW_UNIT, _MOST_COARSE_ENTRIES, _MOST_PADDED_ENTRIES = 32, 8, 2**12, 2**16
# A sparse sign sketch with fewer rows has fewer non-zeros in a column.
_LEAST_PADDED_SIZE = 4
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
    padded = Padding(problem, problem)
    # The sketches of sharded rows travel, and unused ones would too.
    is_exact = problem._split or (is_kept and ensemble.mesh)
    if is_exact or min(ensemble.batch_size or 0, count) > _HARMLESS_BATCH:
        return padded, ensemble
    plan = sketch._plan(Setting(rows, problem.l2, count), num_sketched)
    if plan.suits_any_size and not sketch._depends_on_shape:
        is_regularized = ensemble.given_l2 is None or np.asarray(ensemble.given_l2) > 0
        padded = Padding.of(
            problem,
            adds_columns=bool(is_regularized) and not is_kept,
            coarse_rows=not sketch._reads_every_row,
            coarse_columns=False,
        )
    room = shape_of_rows(padded.problem)
    standard = _with_rows(sketch, rows.num_rows, room.num_rows)
    if plan.suits_any_size and not is_kept:
        standard = standard._resized(_standard_size(sketch, room))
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
    sketch = ensemble.sketch._resized(_ROW_UNIT)
    return dataclasses.replace(ensemble, sketch=sketch, batch_size=None, keep_workers=False)


def _standard_size(sketch: Sketch, rows: Rows) -> int:
    if sketch.size < _LEAST_PADDED_SIZE or sketch.size * rows.num_columns > _MOST_PADDED_ENTRIES:
        return sketch.size
    coarse = padding.standard_size(sketch.size, _FEWEST_ROWS)
    if coarse * rows.num_columns <= _MOST_COARSE_ENTRIES and not sketch._reads_every_row:
        return coarse
    return padding.standard_size(sketch.size, _ROW_UNIT, padding.FINE)


def _with_rows(sketch: Sketch, num_rows: int, room: int) -> Sketch:
    def padded(part: Any) -> PerRow:
        part.require_length(num_rows)
        return dataclasses.replace(part, values=padding.zero_pad(np.asarray(part.values), room))

    if room == num_rows:
        return sketch
    return jax.tree.map(padded, sketch, is_leaf=lambda part: isinstance(part, PerRow))
