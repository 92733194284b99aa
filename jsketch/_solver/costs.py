"""What a step and a factor cost, and whether a factor is within reach. All from shapes alone."""

import math

import numpy as np

from jsketch._linalg import Rows, leverage
from jsketch._runtime import device
from jsketch._solver import tuning
from jsketch._workers import Ensemble


def step_cost(rows: Rows) -> float:
    """Of a step's two passes, in dense multiply-adds."""
    per_entry = 2 * device.current().scatter_cost if rows.matrix.is_sparse else device.read_cost()
    return 2.0 * per_entry * rows.matrix.num_entries * _over_local(rows)


def steps_between_pauses(rows: Rows, shape: tuple[int, ...], ensemble: Ensemble | None) -> int:
    """Only at a pause can Ctrl-C stop a fit. No clock decides: all processes must pause alike."""
    seconds = device.seconds(step_cost(rows) * math.prod(shape[1:]))
    if ensemble:
        m, d, here = ensemble.sketch.size or rows.num_rows, rows.num_columns, device.current()
        mixing = rows.matrix.num_entries + tuning.DRAW_COST * rows.num_local
        mixing = mixing if ensemble.sketch._reads_every_row else 0
        each = device.seconds(m * (min(m, d) ** 2 + mixing)) + here.launch / here.width
        seconds += int(ensemble.count) * each
    return max(int(tuning.SECONDS_BETWEEN_PAUSES / (seconds + device.current().launch)), 1)


def factor_cost(rows: Rows) -> float:
    """Of an exact one."""
    return rows.matrix.gram_cost * _over_local(rows) + rows.num_columns**3 / 3


def _over_local(rows: Rows) -> float:
    """All the rows, as a multiple of this device's."""
    return rows.num_rows / rows.num_local


def can_factor(rows: Rows, num_factors: int = 1) -> bool:
    fits = num_factors * leverage.factoring_bytes(rows) <= device.current().memory
    return fits and leverage.factor_side(rows) <= device.largest_factor()


def can_decompose(side: int, dtype: np.dtype) -> bool:
    fits = tuning.BASIS_COPIES * side**2 * dtype.itemsize <= device.current().memory
    return fits and side <= tuning.LARGEST_BASIS_SHARE * device.largest_factor()


def steps_before_factor(rows: Rows) -> int:
    """What a factor costs in steps, if the diagonal is worth trying first; otherwise zero."""
    cost = leverage.factor_side(rows) ** 3
    steps = cost / step_cost(rows)
    is_costly = device.seconds(cost) > tuning.SECONDS_WORTH_AVOIDING
    is_costly &= steps > tuning.STEPS_WORTH_TRYING
    return math.ceil(steps) if rows.matrix.is_sparse and is_costly else 0


def factors_at_once(rows: Rows) -> bool:
    return can_factor(rows) and not steps_before_factor(rows)
