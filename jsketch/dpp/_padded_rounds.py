"""Algorithm 1's rounds on the device, each shard on its own rows.

Shapes are static there, so the intermediate sample is padded to what a bound on d_λ allows. Only
the accepted sample goes to the host.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Rows, leverage, ops, sampling, sharding
from jsketch._runtime import Status, control, device, fail_if, first_failure, ok, pytree, static
from jsketch.dpp import _callback, _host
from jsketch.dpp._process import Draws, Process

_SAMPLE_COPIES = 6
_SMALL_ROUND_ENTRIES = 10_000
# How far the estimated scores may sum above d_λ before the oversampling r has to shrink.
_SUM_MARGIN = 1.25


class _Round(NamedTuple):
    attempts: Array
    accepted: Array
    status: Array
    sample: Array
    numbers: Array
    upper: Array


def _mean_candidates(dimension_bound: int, slack: float) -> float:
    return slack * _SUM_MARGIN * dimension_bound * (dimension_bound + 2)


def num_candidates(rows: Rows, dimension_bound: int) -> int:
    return sampling.capacity(_mean_candidates(dimension_bound, leverage.score_slack(rows)))


def draw_bytes(rows: Rows, dimension_bound: int) -> int:
    return _SAMPLE_COPIES * num_candidates(rows, dimension_bound) * (rows.num_columns + 4) * 8


def from_estimates(
    rows: Rows,
    whitening: leverage.Whitening,
    scores: Array,
    slack: float,
    width: int,
    dimension_bound: int,
) -> Process:
    """Exact for any `whitening`, as long as no true score exceeds `slack` times its estimate."""
    device.require(
        draw_bytes(rows, dimension_bound),
        "One draw of the intermediate DPP sampler on sharded rows",
        "Use a smaller sketch or a plain one, or features that are not sharded. Outside jit, "
        "dpp.sample needs less where d_λ is small.",
    )
    proposal = sampling.RowDistribution.proportional_to(rows, scores)
    total = rows.total(scores.sum())
    most = _mean_candidates(dimension_bound, slack)
    capacity = sampling.capacity(most)
    # Any r > 0 is exact. From r = 1 on, r·exp(1/r) ≤ r + e − 1, which keeps within `most`.
    r = jnp.clip(jnp.minimum(total, ops.divide(most, slack * total) - (math.e - 1)), 1)
    found = leverage.Leverage(scores, whitening.dimension, whitening.status)
    size = draw_bytes(rows, dimension_bound)
    return PaddedRounds(found, width, size, whitening, proposal, slack * total, r, capacity)


@pytree
class PaddedRounds(Process):
    """
    Attributes:
        total_bound: The sum of the bounds on the rows' scores, which `proposal` follows.
        r: The paper's oversampling.
        capacity: The room for an intermediate sample.
    """

    whitening: leverage.Whitening
    proposal: sampling.RowDistribution
    total_bound: Array
    r: Array
    capacity: int = static()

    def draw(self, rows: Rows, pair: Array, counts: Array | None = None) -> Draws:
        accept_one, finish = partial(self._accept_one, rows), partial(_finish, self.width)
        round_keys, host_keys = jax.vmap(jax.random.split, out_axes=1)(pair[0])
        # In a batch every draw repeats its round until the last is accepted. On CPU that pays only
        # while a round is too small to be worth a call of its own, or takes communication.
        in_step = rows.split or self.capacity * rows.num_columns <= _SMALL_ROUND_ENTRIES
        accept_all = jax.vmap(accept_one) if in_step else partial(control.map_batch, accept_one)
        factors, numbers, status = accept_all(round_keys)
        if not rows.split:
            return finish(factors, numbers, host_keys, status)
        return sharding.share_out(finish, rows.split.axes, (factors, numbers), (host_keys, status))

    def _accept_one(self, rows: Rows, key: Array) -> tuple[Array, Array, Array]:
        start = _Round(
            jnp.int32(0),
            jnp.array(False),
            ok(),
            jnp.zeros((self.capacity, rows.num_columns), rows.dtype),
            jnp.zeros(self.capacity, jnp.int32),
            jnp.zeros_like(self.whitening.penalty),
        )
        last = control.while_loop(
            lambda state: ~state.accepted & (state.status == 0),
            lambda state: self._attempt(rows, key, state),
            start,
        )
        # M is well conditioned, and BLAS threads on a long triangular solve stall other devices.
        kernel_factor = last.sample @ ops.invert_upper(last.upper)
        return jnp.where(last.status == 0, kernel_factor, 0), last.numbers, last.status

    def _attempt(self, rows: Rows, key: Array, previous: _Round) -> _Round:
        proposal, whitening, r, capacity = self.proposal, self.whitening, self.r, self.capacity
        bounds = self.total_bound * proposal.probabilities
        keys = jax.random.split(jax.random.fold_in(key, previous.attempts), 4)
        count = sampling.poisson_count(keys[0], r * jnp.exp(1 / r) * self.total_bound, capacity)
        indices, is_local = proposal.draw(keys[1], capacity)
        is_drawn = is_local & (jnp.arange(capacity) < count)
        whitened = rows.take(indices, is_drawn.astype(rows.dtype)) @ whitening.transform
        exact = jnp.sum(whitened**2, axis=1)
        kept = jax.random.uniform(keys[2], (capacity,), rows.dtype) * bounds[indices] < exact
        sample = whitened * jnp.where(kept, ops.divide(1, jnp.sqrt(r * exact)), 0)[:, None]
        gram, num_broken = rows.total((sample.T @ sample, jnp.sum(exact > bounds[indices])))
        matrix = gram + whitening.penalty
        upper = ops.cholesky(matrix)
        log_acceptance = ops.log_determinant(upper) + len(matrix) - jnp.trace(matrix)
        accepted = -jax.random.exponential(keys[3], (), rows.dtype) < log_acceptance
        status = first_failure(
            fail_if(num_broken > 0, Status.SCORE_BOUND_BROKEN),
            fail_if(count > capacity, Status.SKETCH_OVERFLOW),
            fail_if(~accepted & (previous.attempts >= _host.MOST_ROUNDS), Status.SAMPLER_FAILED),
        )
        numbers = jnp.where(kept, rows.numbers(indices), 0)
        return _Round(previous.attempts + 1, accepted, status, sample, numbers, upper)


def _finish(width: int, factors: Array, numbers: Array, keys: Array, status: Array) -> Draws:
    """The DPP sample within each accepted intermediate one."""

    def on_host(factors: np.ndarray, seeds: np.ndarray) -> Any:
        draw = partial(_host.draw_from_factors, width=width)
        seeds = _callback.from_words(seeds, np.uint64)
        return _host.in_threads(draw, factors[0].size, factors, seeds)

    results = (
        jax.ShapeDtypeStruct((len(keys), width), np.int32),
        jax.ShapeDtypeStruct((len(keys),), np.int32),
    )
    (chosen, sizes), host_status = _callback.call_host(
        on_host, results, factors, _callback.seeds(keys)
    )
    items = jnp.where(chosen >= 0, jnp.take_along_axis(numbers, chosen, axis=1), -1)
    return Draws(items, sizes, first_failure(status, host_status))
