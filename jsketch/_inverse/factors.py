"""Workers that keep their factors: an approximate inverse Hessian for any right-hand side."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Rows, fold_blocks, ops, padding
from jsketch._runtime import device, first_failure
from jsketch._workers import (
    RESULT_COPIES,
    Average,
    Averager,
    Draw,
    Ensemble,
    Pool,
    Regularizer,
    Schedule,
    System,
    Total,
    Worker,
    room_for_factors,
)
from jsketch.estimators import add_solutions, factor_all, mean_solution

# A loop's result may be copied once on its way out.
_KEPT_COPIES = 2
_DYNAMIC_BATCH = 16
_NOBODY = 2**31 - 1


class Factors(NamedTuple):
    """This device's workers, along the first axis, and how to average them with the others'."""

    workers: Worker
    averager: Averager
    status: Array

    @property
    def regularizer(self) -> Regularizer:
        return self.averager.regularizer

    @property
    def _bytes_each(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.workers)) // len(
            self.workers.number
        )

    def average(self, rhs: Array, lanes: int = 1) -> Average:
        """Of the workers' Ĥ⁻¹ rhs, for rhs [d, k]."""
        averager, workers, count = self.averager, self.workers, len(self.workers.number)
        system = averager.in_basis(System(rhs))
        at_once = device.batch_size(RESULT_COPIES * rhs.size * rhs.dtype.itemsize, lanes)

        def add_batch(indices: Array, in_range: Array, total: Total) -> Total:
            batch = jax.tree.map(lambda leaf: leaf[indices], workers)
            numbers = jnp.where(in_range, batch.number, _NOBODY)
            return add_solutions(averager, total, batch._replace(number=numbers), system)

        total = averager.keeping(averager.start(system), averager.num_workers)
        if averager.dynamic_count is not None:
            used = jnp.sum(workers.number < averager.dynamic_count, dtype=jnp.int32)
            at_once = min(at_once, device.spare_size(self._bytes_each, _DYNAMIC_BATCH))
            total = fold_blocks(count, at_once, add_batch, total, used)
        elif count <= at_once:
            total = add_solutions(averager, total, workers, system)
        else:  # A batch is then a copy of its factors.
            at_once = min(at_once, device.batch_size(self._bytes_each))
            total = fold_blocks(count, at_once, add_batch, total)
        return averager.finish(total, system, self.status)

    def apply(self, rhs: Array) -> Array:
        return self.average(rhs).value

    def without_room(self, count: int) -> "Factors":
        """Outside `jit`, on one device: the `count` real workers alone."""
        if self.averager.dynamic_count is None:
            return self
        workers = self.workers
        if len(workers.number) > count:
            workers = jax.tree.map(lambda a: device.at_hand(a)[:count].copy(), workers)
        averager = dataclasses.replace(self.averager, dynamic_count=None, num_workers=count)
        return Factors(workers, averager, self.status)

    def with_room(self) -> "Factors":
        """The reverse, for small factors, so that any number of them share a program."""
        count, real = len(self.workers.number), self.averager.num_workers
        if (room := room_for_factors(count, self._bytes_each)) == count:
            return self
        workers = jax.tree.map(
            lambda leaf: padding.zero_pad(device.at_hand(leaf), room), self.workers
        )
        numbers = padding.zero_pad(device.at_hand(self.workers.number), room, fill=_NOBODY)
        dynamic: Any = np.int32(real)
        averager = dataclasses.replace(self.averager, dynamic_count=dynamic, num_workers=room)
        return Factors(workers._replace(number=numbers), averager, self.status)


class MeanInverse(NamedTuple):
    """The same operator as one d × d matrix."""

    matrix: Array
    regularizer: Regularizer
    status: Array

    def apply(self, rhs: Array) -> Array:
        return self.matrix @ rhs


def _kept_bytes(schedule: Schedule) -> int:
    count = schedule.pool.ensemble.lanes * schedule.num_batches * schedule.num_factored
    return _KEPT_COPIES * count * schedule.pool.factor_bytes


def keep_factors(key: Array, pool: Pool, status: Array) -> Factors:
    """Draws and factors every worker, unless `status` or the preparation has already failed."""
    schedule, status = Schedule.of(pool, 1, is_kept=True), first_failure(status, pool.status)
    device.require(
        _kept_bytes(schedule),
        f"Keeping the factors of {pool.ensemble.num_workers:,} workers",
        "Use fewer workers or a smaller sketch, or newton_step, which keeps none.",
    )

    def keep(room: Worker, index: Array, draws: Draw) -> Worker:
        return schedule.stored(room, index, factor_all(pool, draws))

    room = schedule.room_for(
        jax.eval_shape(lambda draws: factor_all(pool, draws), schedule.blank_batch(key))
    )
    room = room._replace(number=jnp.full_like(room.number, _NOBODY))
    workers = schedule.fold(key, keep, room, status == 0)
    # One solve shows whether the factors are accurate, and gathers the workers' statuses and λ′.
    averager = Averager.of(schedule)
    plain = dataclasses.replace(averager, keep_workers=False, tail_check=None)
    trial = Factors(workers, plain, status).average(
        ops.generic_vector(pool.rows.num_columns, pool.rows.dtype)
    )
    averager = dataclasses.replace(averager, regularizer=trial.regularizer)
    return Factors(workers, averager, trial.status)


def may_precondition_by_factors(ensemble: Ensemble, rows: Rows) -> bool:
    return ensemble.sketch.size < rows.num_columns


def preconditioner(key: Array, pool: Pool, status: Array) -> Factors | MeanInverse:
    """The workers' factors, or their mean inverse where the sketch has d rows or more.

    That matrix also stands in for factors that are larger than it and would not fit.
    """
    d, dtype = pool.rows.num_columns, pool.rows.dtype
    kept_bytes, matrix_bytes = (
        _kept_bytes(Schedule.of(pool, 1, is_kept=True)),
        d**2 * dtype.itemsize,
    )
    # The solver holds the old factors while it makes new ones.
    fits = 2 * kept_bytes <= max(device.current().memory, 2 * RESULT_COPIES * matrix_bytes)
    if may_precondition_by_factors(pool.ensemble, pool.rows) and fits:
        return keep_factors(key, pool, status)
    found = mean_solution(key, pool, System(jnp.eye(d, dtype=dtype)), status)
    return MeanInverse((found.value + found.value.T) / 2, found.regularizer, found.status)
