"""Row sampling with the correction of Niu, Liao, Ling and Mahoney (2025).

A drawn row of ridge leverage l and probability p has the weight (mp − l)^(−1/2), in place of
(mp)^(−1/2). That makes up for the inversion bias row by row, so the workers keep λ itself.
"""

import dataclasses

from jax import Array

from jsketch._core import Status, control, fail_if, first_failure, linalg, pytree
from jsketch._matrix import RowDistribution
from jsketch._spectrum import Leverage, exact_leverage
from jsketch.sketches._base import Derived, Plan, Sampler, Setting, Shortcut, Sketch
from jsketch.sketches._row_sampling import RowSampling, require_row_sampling


def reweighted(base: Sketch) -> Sketch:
    """A row sampling whose weights correct most of its bias; `local_l2` defaults to `"global"`.

    E[SᵀS] is above I. Every row's leverage must be below its expected number of draws, or the
    status is `SKETCH_TOO_SMALL`. For `leverage(m)` that is m > d_λ.
    """
    return Reweighted(require_row_sampling("reweighted", base))


@pytree
class Reweighted(Derived):
    base: RowSampling
    _name = "reweighted"
    _finds_dimension = _corrects_bias = True

    def _prepare(self, setting: Setting) -> Sampler:
        rows, size = setting.rows, self.size

        def prepared() -> tuple[RowDistribution, Array, Leverage]:
            found = self.base._leverage(setting) or exact_leverage(rows, setting.l2)
            return *self.base._distribution(rows, found), found

        distribution, status, found = setting.once("rows", prepared)
        chances, scores = distribution.probabilities, control.defines_distribution(found.scores)
        lowered = chances - scores / size
        is_spent = (scores > 0) & (lowered <= linalg.epsilon(rows.dtype) ** 0.5 * chances)
        too_small = fail_if(rows.any(is_spent), Status.SKETCH_TOO_SMALL)
        return self.base._sampler(
            setting,
            dataclasses.replace(distribution, probabilities=lowered),
            first_failure(found.status, status, too_small),
            found.dimension,
        )

    def _plan(self, setting: Setting, num_columns: int) -> Plan:
        return self.base._plan(setting, num_columns)

    def _shortcut(self, setting: Setting, capacity: int, columns: Array) -> Shortcut:
        return self.base._shortcut(setting, capacity, columns)
