"""Row sampling with the correction of Niu, Liao, Ling and Mahoney (2025).

A drawn row of ridge leverage l and probability p has the weight (mp − l)^(−1/2), in place of
(mp)^(−1/2). That makes up for the inversion bias row by row, so the workers keep λ itself.
"""

import dataclasses

from jax import Array

from jsketch._linalg import Rows, exact_leverage, ops
from jsketch._runtime import Status, control, fail_if, first_failure
from jsketch.sketches._base import (
    Derived,
    Prepared,
    Shortcut,
    Sketch,
    Workload,
)
from jsketch.sketches._operator import Operator
from jsketch.sketches._row_sampling import BYTES_PER_DRAWN_ROW, RowSampling, require_row_sampling


def reweighted(base: Sketch) -> Sketch:
    """A row sampling whose weights correct most of its bias; `local_l2` defaults to `"global"`.

    E[SᵀS] is above I. Every row's leverage must be below its expected number of draws, or the
    status is `SKETCH_TOO_SMALL`. For `leverage(m)` that is m > d_λ.
    """
    return Reweighted(require_row_sampling("reweighted", base))


class Reweighted(Derived):
    base: RowSampling
    _name = "reweighted"
    _finds_dimension = _corrects_bias = True

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        size, found = self.size, self.base._leverage(rows, l2) or exact_leverage(rows, l2)
        distribution, status = self.base._distribution(rows, found)
        chances, scores = distribution.probabilities, control.defines_distribution(found.scores)
        lowered = chances - scores / size
        is_spent = (scores > 0) & (lowered <= ops.epsilon(rows.dtype) ** 0.5 * chances)
        too_small = fail_if(rows.any(is_spent), Status.SKETCH_TOO_SMALL)
        return Prepared(
            dataclasses.replace(distribution, probabilities=lowered),
            size,
            BYTES_PER_DRAWN_ROW * size,
            first_failure(found.status, status, too_small),
            found.dimension,
        )

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        return self.base.sample(prepared, rows, key)

    def repays_shortcut(self, rows: Rows, workload: Workload) -> bool:
        return self.base.repays_shortcut(rows, workload)

    def shortcut(self, rows: Rows, capacity: int, columns: Array) -> Shortcut:
        return self.base.shortcut(rows, capacity, columns)
