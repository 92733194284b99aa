"""Priority sampling (Duffield, Lund and Thorup, 2007): a fixed number of rows, none of them twice.

This is the optimizers' own sketch. A minibatch has so few rows with much curvature that draws
with replacement would spend a sketch on copies.
"""

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, ops
from jsketch._runtime import hashed_uniform
from jsketch.sketches._base import BuiltIn, Prepared
from jsketch.sketches._operator import Operator, RowOperator
from jsketch.sketches._row_sampling import BYTES_PER_DRAWN_ROW


class Priority(BuiltIn):
    """Prefers rows by their scale, which is known without computing any. For unsharded rows."""

    size: int
    _name = "priority"

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        weights = ops.divide(rows.scale, rows.scale.max()) ** 2
        return Prepared(weights, min(self.size, rows.num_rows), BYTES_PER_DRAWN_ROW * rows.num_rows)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        weights, size = prepared.state, prepared.capacity
        if size == rows.num_rows:
            return RowOperator(rows.numbers(), jnp.ones_like(weights))
        uniform = hashed_uniform(key, jnp.int32(0), rows.numbers(), rows.dtype) + 2.0**-25
        # XLA selects without sorting only in float32, and if no slice is fused into it.
        best = lax.top_k((weights / uniform).astype(jnp.float32), size + 1)
        # One barrier around both results aborts the compiler on several devices.
        priorities, indices = map(lax.optimization_barrier, best)
        # Given the first priority that is left out, a row's chance is its weight over that.
        inverse_chances = jnp.maximum(ops.divide(priorities[-1], weights[indices[:-1]]), 1)
        return RowOperator(indices[:-1], jnp.sqrt(inverse_chances))
