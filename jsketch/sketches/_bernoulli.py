"""Bernoulli sampling: each row is kept or dropped on its own.

Unlike draws with replacement it turns into the exact Hessian as it grows. `bernoulli` is the
workers' form, of a fixed capacity. `bernoulli_sample` is the default solver's, which only scales
the rows: its size can change at run time, and shards need no common draw.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, ops, sampling
from jsketch._runtime import Status, control, fail_if, hashed_uniform
from jsketch.sketches._base import (
    Derived,
    Prepared,
    Sketch,
)
from jsketch.sketches._operator import Operator, RowOperator
from jsketch.sketches._row_sampling import (
    BYTES_PER_DRAWN_ROW,
    RowSampling,
    require_row_sampling,
)

# Sampling partly by curvature alone protects rows whose leverage is underestimated.
_UNIFORM_SHARE = 0.1
_NUM_TICKETS = 2.0**31


def bernoulli(base: Sketch) -> Sketch:
    """Includes each row independently, `base.size` of them on average, and none twice.

    A row's chance is in proportion to its probability under `base`, up to one. Determinantal
    averaging is unbiased with this sketch.
    """
    return Bernoulli(require_row_sampling("bernoulli", base))


class Bernoulli(Derived):
    base: RowSampling
    _name = "bernoulli"

    @property
    def _finds_dimension(self) -> bool:  # type: ignore[override]
        return self.base._finds_dimension

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        found = self.base.prepare(rows, l2)
        # With whole tickets, the weights answer to the chances that the draws really follow.
        tickets = jnp.ceil(_NUM_TICKETS * _chances(rows, found.state.probabilities, self.size))
        chances = tickets / _NUM_TICKETS
        return dataclasses.replace(
            found,
            state=tickets,
            capacity=min(sampling.capacity(self.size), rows.num_rows),
            scratch_bytes=BYTES_PER_DRAWN_ROW * rows.num_local,
            correction=ops.divide(*rows.total(ops.sums(chances * (1 - chances), chances))),
        )

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        tickets, capacity = prepared.state, prepared.capacity
        bits = jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))(rows.keys(key))
        kept = bits >> 1 < tickets.astype(jnp.uint32)
        ranks = ops.running_sum(kept.astype(jnp.int32))
        before, count = jnp.int32(0), ranks[-1]
        if rows.split:
            counts = lax.all_gather(count, rows.split.axes)
            before = (jnp.cumsum(counts) - counts)[lax.axis_index(rows.split.axes)]
            count = counts.sum(dtype=jnp.int32)
        wanted = jnp.arange(1, capacity + 1, dtype=jnp.int32) - before
        is_local = (wanted > 0) & (wanted <= ranks[-1])
        indices = jnp.where(is_local, jnp.searchsorted(ranks, wanted), 0)
        factors = jnp.sqrt(ops.divide(_NUM_TICKETS, is_local * tickets[indices]))
        overflow = fail_if(count > capacity, Status.SKETCH_OVERFLOW)
        return RowOperator(indices, factors, _num_rows=count, _status=overflow)


def _chances(rows: Rows, probabilities: Array, size: int) -> Array:
    """min(1, c · probabilities), with the c at which they sum to `size`, or else are all one."""

    def rescaled(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, last_full, _ = last
        is_full = scale * probabilities >= 1
        rest = rows.total(ops.sums(jnp.where(is_full, 0, probabilities)))[0]
        full = rows.total(is_full.sum(dtype=jnp.int32))
        return jnp.maximum(scale, ops.divide(size - full, rest)), full, full > last_full

    start = jnp.asarray(size, rows.dtype), jnp.int32(0), jnp.array(True)
    scale = control.while_loop(lambda last: last[2], rescaled, start)[0]
    return jnp.minimum(scale * probabilities, 1)


def bernoulli_sample(
    key: Array, stream: Array, rows: Rows, weights: Array, scores: Array, size: Array
) -> Rows:
    """Up to about `size` rows whose Gram matrix estimates Σ weightsᵢ aᵢaᵢᵀ without bias.

    Args:
        scores: Each row's leverage, roughly and up to a common factor.
    """
    total_score, total_weight = rows.total(ops.sums(scores, weights))
    shares = (1 - _UNIFORM_SHARE) * ops.divide(scores, total_score)
    shares += _UNIFORM_SHARE * ops.divide(weights, total_weight)
    chances = jnp.where(size >= rows.num_rows, 1, jnp.clip(size * shares, 2.0**-24, 1))
    kept = hashed_uniform(key, stream, rows.numbers(), rows.dtype) < chances
    return rows.weighted(jnp.where(kept, weights / chances, 0))
