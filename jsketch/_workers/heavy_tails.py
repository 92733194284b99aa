"""Whether a surrogate's standard error can be believed.

Its estimate is unbiased, but part of the mean can rest on sketches that lack a direction and so
give a huge step. Too few workers never draw one, and their spread then says nothing of it.

Yet such a sketch is one row away from a common one. The share of the mean that it carries is the
chance that the Poisson rows miss the direction. That is also the chance that the DPP's row is the
only one along it, which a worker can see: the row's leverage in its own sketch is nearly one. So
the first workers are asked what they would return without each of their leading rows.

The opposite also happens: a column that is set in a few rows of little leverage is hardly drawn.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, fold_blocks, ops, rows_per_block, sampling
from jsketch._runtime import device, hashed_uniform, pytree, static
from jsketch._workers.factor import Factor
from jsketch._workers.pool import Pool
from jsketch.sketches import Surrogate

# Only the rows of highest leverage can lead to such values.
_ROWS_PER_WORKER = 8
# So many groups of so many random sums of the rows give any curvature to within a quarter.
_PROBE_GROUPS, _PROBES_PER_GROUP = 4, 8
# A share of the mean matters from about 1/√q, and it takes several sightings to measure one.
_PILOTS_PER_ROOT, _FEWEST_PILOTS, MOST_PILOTS = 16, 32, 2048
_PILOTS_AT_ONCE = 256
# Pilots may cost this many multiply-adds, or be this share of the workers.
_AFFORDABLE_COST, _AFFORDABLE_SHARE = 2e9, 1 / 16
# A value is rare if it alone would move the average by this many standard errors.
_RARE_EFFECT = 2.0
# The rare part of the mean may be this many standard errors, which leaves a 95% interval at 91%.
# The skew of the other workers uses up the second number over √q of that, but leaves the third.
_BEARABLE_SHIFT, _SKEW_SHIFT, _LEAST_BEARABLE_SHIFT = 0.6, 3.0, 0.3
# Its estimate must exceed that by this many of its own standard errors.
_SIGNIFICANCE = 2.0
# The interval for a Poisson count covers 90% from a mean of about six, and 94% from twenty. With
# few workers any column is seen seldom, and no standard error is reliable.
_FEWEST_SIGHTINGS, _AMPLE_SIGHTINGS, _FEWEST_WORKERS = 6, 20, 50


class Removals(NamedTuple):
    """Without a row, a worker's solution moves by `directions` · `residuals` / `slack`.

    The leading axes are the workers and their rows; then come d, k or nothing.

    Attributes:
        support: How many Poisson rows like this one a sketch has along the direction, on average.
            Having just one, this worker's step along it is that many times the true one.
    """

    directions: Array
    residuals: Array
    slack: Array
    support: Array

    @classmethod
    def of(
        cls, factor: Factor, value: Array, targets: Array | None, probes: Array, count: int
    ) -> "Removals":
        """For one worker, whose solution is `value`. See `HeavyTailCheck` for the probes."""
        slack = factor.slack()
        # top_k has a fast kernel for float32 alone.
        chosen = lax.top_k(-slack.astype(jnp.float32), count)[1]
        units = (jnp.arange(len(slack))[:, None] == chosen[None, :]).astype(slack.dtype)
        residuals = factor.fitted(value) - (0 if targets is None else targets)
        directions = factor.response(units)
        (support,) = ops.sums((probes @ directions) ** 2)
        return cls(directions.T, residuals[chosen], slack[chosen], support)

    def packed(self) -> Array:
        """As one array, which takes a quarter of the kernels to store."""
        columns = self.slack[..., None], self.support[..., None]
        return jnp.concatenate([self.directions, self.residuals, *columns], axis=-1)

    @classmethod
    def unpacked(cls, array: Array, d: int) -> "Removals":
        return cls(array[..., :d], array[..., d:-2], array[..., -2], array[..., -1])

    def rare_sums(self, stderr: Array, num_workers: Array | int) -> tuple[Array, Array]:
        """Over the rows whose loss would give a rare value, their parts of the solution.

        Returns:
            The sum over the workers of those parts and of their squares, each [d, k].
        """
        terms = self.directions[:, :, :, None] * self.residuals[:, :, None, :]
        slack = jnp.maximum(self.slack, ops.epsilon(stderr.dtype))[:, :, None, None]
        is_rare = jnp.abs(terms) > _RARE_EFFECT * num_workers * stderr[None, None] * slack
        terms = ops.divide(terms, is_rare * self.support[:, :, None, None]).sum(axis=1)
        total, squares = ops.sums(terms, terms**2)
        return total, squares


@pytree
class HeavyTailCheck:
    """For workers that claim to be unbiased: what it takes to check their standard error.

    Attributes:
        probes: A few rows whose Gram matrix is, on average, that of a sketch's Poisson rows.
        room: For the pilots' `Removals`.
    """

    probes: Array
    misses_a_column: Array
    sufficient_size: Array
    num_workers: Array
    num_pilots: Array
    room: int = static()
    rows_per_pilot: int = static()

    @classmethod
    def of(cls, pool: Pool) -> "HeavyTailCheck | None":
        ensemble, sketch, rows = pool.ensemble, pool.ensemble.sketch, pool.rows
        is_unbiased = ensemble.rule == "scaled" and not ensemble.determinantal
        if not (isinstance(sketch, Surrogate) and is_unbiased and ensemble.is_final):
            return None
        reach = sketch.reach(pool.prepared, rows)
        reach, dimension = lax.stop_gradient((reach, pool.regularizer.effective_dimension))
        count, gamma = jnp.asarray(ensemble.count, rows.dtype), sketch.size - dimension
        sightings = count * (reach.by_dpp + gamma * reach.by_base)
        is_missed = (
            (reach.by_base > 0) & (sightings < _FEWEST_SIGHTINGS) & (count >= _FEWEST_WORKERS)
        )
        # γ rows miss a direction with probability exp(−γ / coherence) at most, and that is the
        # share of the mean that is rare. This keeps it to a hundredth of 1/√q.
        enough = jnp.maximum(reach.coherence * jnp.log(100 * count**0.5), 2 * gamma)
        for_columns = ops.divide(_AMPLE_SIGHTINGS / count, is_missed * reach.by_base).max()
        probes = _probes(lax.stop_gradient(rows))
        dynamic = ensemble.dynamic
        room = (
            dynamic.pilot_room if dynamic else num_pilots(ensemble.num_workers, sketch.size, rows)
        )
        return cls(
            probes * jnp.sqrt(gamma / sketch.size),
            is_missed.any(),
            jnp.ceil(dimension + jnp.maximum(enough, for_columns)),
            count,
            dynamic.num_pilots if dynamic else jnp.int32(room),
            room,
            min(_ROWS_PER_WORKER, pool.prepared.capacity),
        )

    def blank(self, like: Array, count: int | None = None) -> Array:
        """Packed `Removals` for solutions of this shape."""
        return jnp.zeros((count or self.room, self.rows_per_pilot, sum(like.shape) + 2), like.dtype)

    def fails(self, removals: Array, stderr: Array, axes: tuple[str, ...]) -> Array:
        """Whether some coordinate's interval is far off. `axes` are the devices of other pilots."""
        removals, stderr = lax.stop_gradient((removals, stderr))

        def add_block(indices: Array, in_range: Array, sums: Array) -> Array:
            packed = jnp.where(in_range[:, None, None], removals[indices], 0)
            block = Removals.unpacked(packed, len(stderr))
            return sums + jnp.stack(block.rare_sums(stderr, self.num_workers))

        sums = jnp.zeros((2, *stderr.shape), stderr.dtype)
        sums = fold_blocks(self.room, _PILOTS_AT_ONCE, add_block, sums, self.num_pilots)
        total, squares = lax.psum(sums, axes) if axes else sums
        least = (jnp.abs(total) - _SIGNIFICANCE * jnp.sqrt(squares)) / self.num_pilots
        bearable = _BEARABLE_SHIFT - _SKEW_SHIFT / self.num_workers**0.5
        bearable = jnp.maximum(bearable, _LEAST_BEARABLE_SHIFT)
        return jnp.any(least > bearable * stderr) | self.misses_a_column


def _probes(rows: Rows) -> Array:
    counters = _PROBES_PER_GROUP * rows.numbers()[:, None] + jnp.arange(_PROBES_PER_GROUP)[None, :]

    def group(stream: Array) -> Array:
        uniform = hashed_uniform(jax.random.key(0), stream, counters, rows.dtype)
        return rows.local_rmatvec(uniform - 0.5).T

    at_once = _PROBE_GROUPS if rows.num_local <= rows_per_block(_PROBES_PER_GROUP**2) else None
    sums = rows.total(lax.map(group, jnp.arange(_PROBE_GROUPS), batch_size=at_once))
    sums = sums.reshape(-1, rows.num_columns)
    return sums * math.sqrt(12 / len(sums))


def pilot_bytes(rows: Rows) -> int:
    return _ROWS_PER_WORKER * rows.num_columns * rows.dtype.itemsize


def num_pilots(num_workers: int, size: int, rows: Rows) -> int:
    """How many of the first workers are examined."""
    capacity = sampling.capacity(size)
    cost = capacity * min(capacity, rows.num_columns) ** 2
    affordable = max(_AFFORDABLE_COST / cost, _AFFORDABLE_SHARE * num_workers)
    room = device.batch_budget() / pilot_bytes(rows)
    wanted = min(_PILOTS_PER_ROOT * num_workers**0.5, MOST_PILOTS, affordable, room)
    return min(max(math.ceil(wanted), _FEWEST_PILOTS), num_workers)
