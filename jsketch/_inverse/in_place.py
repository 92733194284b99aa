"""A partition's factors with no copy of the rows, for a client that has the rows at hand.

A worker with fewer rows than columns needs them again, as v − Bᵀ(BBᵀ + λ′I)⁻¹Bv. But all the
workers' Bv are parts of one product with the features, and the sum of their Bᵀy is another.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, ops
from jsketch._runtime import Status, fail_if, first_failure, pytree, static
from jsketch._workers import (
    Average,
    Averager,
    Draw,
    Factor,
    Pool,
    Schedule,
    System,
    Total,
    Worker,
    is_dual,
)
from jsketch.estimators import add_solutions, factor_all

# That difference cancels as many digits as BBᵀ has over λ′, and must keep one.
_LARGEST_CANCELLATION = 0.25
_POWER_ITERATIONS = 4


class _Selection(NamedTuple):
    """B is diag(`scales`) A[`indices`]. With an intercept, `fitted_means` is the centred B μ."""

    indices: Array
    scales: Array
    fitted_means: Array | None


class _Kept(NamedTuple):
    factor: Factor
    selection: _Selection | None
    shrink: Array
    log_weight: Array


@pytree
class InPlace:
    """This device's workers, and what each one's solution counts for in the mean."""

    workers: _Kept
    gains: Array
    axes: tuple[str, ...] = static()

    @property
    def passes(self) -> int:
        """Over the features, for each `apply`."""
        return 2 if self.workers.selection else 0

    def apply(self, rows: Rows, rhs: Array) -> Array:
        """The workers' mean of Ĥ⁻¹ rhs, in one round of communication."""
        factors, selections = self.workers.factor, self.workers.selection
        if selections is None:
            values = jax.vmap(lambda factor: factor.unrefined_solve(rhs))(factors)
            total = jnp.tensordot(self.gains, values, 1)
        else:
            d = rows.matrix.shape[1]
            products = rows.matrix.matvec(rhs[:d])
            solve = functools.partial(_dual_solve, products, rhs)
            values, coefficients = jax.vmap(solve)(factors, selections)
            by_row = jnp.zeros_like(products).at[selections.indices]
            pulled = rows.matrix.rmatvec(by_row.add(self.gains[:, None, None] * coefficients))
            total = jnp.tensordot(self.gains, values, 1).at[:d].add(pulled)
        return lax.psum(total, self.axes) if self.axes else total


def _dual_solve(
    products: Array, rhs: Array, factor: Factor, selection: _Selection
) -> tuple[Array, Array]:
    """A worker's solution, as a vector and the coefficients of its rows of A to add to that."""
    scales, intercept, local_l2 = selection.scales[:, None], factor.intercept, factor.local_l2
    fitted = scales * products[selection.indices]
    if intercept is None or selection.fitted_means is None:
        return rhs / local_l2, -scales * ops.cholesky_solve(factor.upper, fitted) / local_l2
    last, fitted_means = rhs[-1:], selection.fitted_means
    free = rhs[:-1] - intercept.means * last
    dual = ops.cholesky_solve(factor.upper, intercept.centered(fitted) - fitted_means * last)
    level = last / intercept.mass - (intercept.means.T @ free - fitted_means.T @ dual) / local_l2
    return jnp.concatenate([free / local_l2, level]), -scales * intercept.centered(dual) / local_l2


def keep_in_place(key: Array, pool: Pool, trial: System, status: Array) -> tuple[InPlace, Average]:
    """Factors a partition's workers, and averages their solutions of a system that tests them."""
    schedule = Schedule.of(pool, trial.exact.shape[1], is_kept=True)
    averager, status = Averager.of(schedule), first_failure(status, pool.status)
    strip = jax.vmap(functools.partial(_stripped, key, pool))

    def keep(carry: tuple[_Kept, Total], index: Array, draws: Draw) -> tuple[_Kept, Total]:
        batch = factor_all(pool, draws)
        batch = batch._replace(status=jax.vmap(_status_in_place)(batch))
        kept = schedule.stored(carry[0], index, strip(batch))
        return kept, add_solutions(averager, carry[1], batch, trial)

    room = schedule.room_for(
        jax.eval_shape(lambda draws: strip(factor_all(pool, draws)), schedule.blank_batch(key))
    )
    kept, total = schedule.fold(key, keep, (room, averager.start(trial)), status == 0)
    gains = kept.shrink * _weights(kept.log_weight, pool, schedule.axes)
    return InPlace(kept, gains, schedule.axes), averager.finish(total, trial, status)


def _stripped(key: Array, pool: Pool, worker: Worker) -> _Kept:
    matrix, intercept, selection = worker.factor.matrix, worker.factor.intercept, None
    assert matrix is not None
    if is_dual(matrix):
        part: Any = pool.sample(key, worker.number, key, None)
        scales = part.weights * pool.rows.scale[part.indices]
        selection = _Selection(
            part.indices, scales, matrix @ intercept.means if intercept else None
        )
    return _Kept(worker.factor._replace(matrix=None), selection, worker.shrink, worker.log_weight)


def _status_in_place(worker: Worker) -> Array:
    upper, matrix = worker.factor.upper, worker.factor.matrix
    assert matrix is not None
    if not is_dual(matrix):
        return worker.status
    largest, _ = ops.power_iteration(
        lambda vector: ((upper @ vector).T @ upper).T, len(upper), upper.dtype, _POWER_ITERATIONS
    )
    cancels = ops.epsilon(upper.dtype) * largest > _LARGEST_CANCELLATION * worker.factor.local_l2
    return first_failure(worker.status, fail_if(cancels, Status.SINGULAR_SKETCH))


def _weights(logarithms: Array, pool: Pool, axes: tuple[str, ...]) -> Array:
    """They sum to one over all the devices."""
    if not pool.ensemble.determinantal:
        return jnp.exp(logarithms) / pool.ensemble.num_workers
    weights = jnp.exp(logarithms - (lax.pmax(logarithms.max(), axes) if axes else logarithms.max()))
    return weights / (lax.psum(weights.sum(), axes) if axes else weights.sum())
