"""Whether a surrogate's standard error can be believed.

Its estimate is unbiased, but part of the mean can rest on sketches that lack a direction and so
give a huge step. Too few workers never draw one, and their spread then says nothing of it.

Yet such a sketch is one row away from a common one. The share of the mean that it carries is the
chance that the Poisson rows miss the direction. That is also the chance that the DPP's row is the
only one along it, which a worker can see: the row's leverage in its own sketch is nearly one. So
the first workers are asked what they would return without each of their leading rows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import linalg, memory
from jsketch._workers.factor import Factor

# Only the rows of highest leverage can lead to such values.
_ROWS_PER_WORKER = 8
# A share of the mean matters from about 1/√q, and it takes several sightings to measure one.
_PILOTS_PER_ROOT, _FEWEST_PILOTS, _MOST_PILOTS = 16, 32, 2048
# Pilots may cost this many multiply-adds, or be this share of the workers.
_AFFORDABLE_COST, _AFFORDABLE_SHARE = 2e9, 1 / 16
# A value is rare if it alone would move the average by this many standard errors.
_RARE_EFFECT = 2.0
# The rare part of the mean may be this many standard errors, which costs a 95% interval one point.
_BEARABLE_SHIFT = 0.3
# Its estimate must exceed that by this many of its own standard errors.
_SIGNIFICANCE = 2.0


class Removals(NamedTuple):
    """Without a row, a worker's solution moves by `directions` · `residuals` / `slack`.

    The leading axes are the workers and their rows; then come d, k and nothing.
    """

    directions: Array
    residuals: Array
    slack: Array

    @classmethod
    def blank(cls, num_pilots: int, capacity: int, like: Array) -> "Removals":
        (d, k), shape = like.shape, (num_pilots, min(_ROWS_PER_WORKER, capacity))
        return cls(*(jnp.zeros((*shape, *rest), like.dtype) for rest in ((d,), (k,), ())))

    @classmethod
    def of(cls, factor: Factor, value: Array, targets: Array | None, count: int) -> "Removals":
        """For one worker, whose solution is `value`."""
        slack = factor.slack()
        # top_k has a fast kernel for float32 alone.
        chosen = lax.top_k(-slack.astype(jnp.float32), count)[1]
        units = (jnp.arange(len(slack))[:, None] == chosen[None, :]).astype(slack.dtype)
        residuals = factor.fitted(value) - (0 if targets is None else targets)
        return cls(factor.response(units).T, residuals[chosen], slack[chosen])

    def rare_sums(self, stderr: Array, num_workers: int) -> tuple[Array, Array]:
        """Over the rows whose loss would give a rare value, their parts of the solution.

        Returns:
            The sum of those parts and of their squares, each [d, k].
        """
        terms = self.directions[:, :, :, None] * self.residuals[:, :, None, :]
        slack = jnp.maximum(self.slack, linalg.epsilon(stderr.dtype))[:, :, None, None]
        is_rare = jnp.abs(terms) > _RARE_EFFECT * num_workers * stderr[None, None] * slack
        terms = jnp.where(is_rare, terms, 0).reshape(-1, *stderr.shape)
        total, squares = linalg.sums(terms, terms**2)
        return total, squares


def num_pilots(num_workers: int, capacity: int, d: int, itemsize: int) -> int:
    """How many of the first workers are examined."""
    affordable = max(
        _AFFORDABLE_COST / (capacity * min(capacity, d) ** 2), _AFFORDABLE_SHARE * num_workers
    )
    room = memory.batch_budget() / (_ROWS_PER_WORKER * d * itemsize)
    wanted = min(_PILOTS_PER_ROOT * num_workers**0.5, _MOST_PILOTS, affordable, room)
    return min(max(math.ceil(wanted), _FEWEST_PILOTS), num_workers)


def is_shifted(sums: tuple[Array, Array], stderr: Array, num_pilots: int) -> Array:
    """From the pilots' `rare_sums`, whether any interval is far off."""
    total, squares = sums
    least = (jnp.abs(total) - _SIGNIFICANCE * jnp.sqrt(squares)) / num_pilots
    return jnp.any(least > _BEARABLE_SHIFT * stderr)


def sufficient_size(size: int, dimension: Array, coherence: Array, num_workers: int) -> Array:
    """γ independent rows miss a direction with probability exp(−γ / coherence) at most.

    That is the share of the mean that is rare. This size keeps it to a hundredth of 1/√q.
    """
    gamma = coherence * math.log(100 * num_workers**0.5)
    return jnp.ceil(dimension + jnp.maximum(gamma, 2 * (size - dimension)))
