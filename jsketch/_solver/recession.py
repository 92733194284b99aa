"""When no minimiser exists: a direction of recession, along which no row's loss ever grows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, ops
from jsketch._runtime import Status, control, fail_if, ok
from jsketch._solver import tuning
from jsketch._solver.line_search import Line
from jsketch.problems import Objective


class RayCounts(NamedTuple):
    """Along one direction: the rows whose loss grows in the end, and those that move at all.

    They are flags for each row, and then their counts.
    """

    blocking: Array
    moving: Array

    def recedes(self, l2: Array) -> Array:
        return (l2 == 0) & (self.blocking[0] == 0) & (self.moving[0] > 0)


class Rays(NamedTuple):
    """The directions that are tried: x itself, the step, and the step but for a small part."""

    x: RayCounts
    step: RayCounts
    near_step: RayCounts


class RecessionCone(NamedTuple):
    """The rows whose loss never grows as their margin rises, and as it falls."""

    can_rise: Array
    can_fall: Array

    @classmethod
    def of(cls, objective: Objective) -> "RecessionCone":
        far = jnp.full_like(objective.targets, float(jnp.finfo(objective.l2.dtype).max) ** 0.5)
        absent = ~objective.rows.present[:, None]
        return cls((objective.slopes(far) <= 0) | absent, (objective.slopes(-far) >= 0) | absent)

    def intercept_status(self, objective: Objective) -> Array:
        """Fails if moving the intercept alone lowers the objective without end."""
        if not objective.rows.intercept or objective.loss.is_quadratic:
            return ok()
        up, down = objective.rows.total(ops.sums(~self.can_rise[:, 0], ~self.can_fall[:, 0]))
        return fail_if((up == 0) | (down == 0), Status.NO_MINIMIZER)

    def rays(self, rows: Rows, margins: Array, step: Array, longest: Array) -> Rays:
        along_x, along_step = (jnp.where(rows.present[:, None], v, 0) for v in (margins, step))
        epsilon = ops.epsilon(rows.dtype)
        return Rays(
            self._ray(along_x, 0),
            self._ray(along_step, epsilon**tuning.RECESSION_POWER * longest),
            self._ray(along_step, epsilon**tuning.NEAR_RECESSION_POWER * longest),
        )

    def _ray(self, margins: Array, slack: Array | float) -> RayCounts:
        harmless = ((margins <= slack) | self.can_rise) & ((margins >= -slack) | self.can_fall)
        return RayCounts(~harmless, margins != 0)


def longest_move(line: Line) -> Array:
    """Of any margin along the line."""
    rows, local = line.objective.rows, line.longest_local_move[0]
    if not rows.split:
        return local
    # With a regularizer the rays go unused, and are not worth a round.
    return control.cond(line.objective.l2 == 0, lambda: rows.largest(local), lambda: local)
