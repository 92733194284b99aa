"""The running mean of the workers' solutions, with its standard error and status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import Origin
from jsketch._runtime import (
    Status,
    control,
    device,
    earliest,
    fail_if,
    first_failure,
    ok,
    pytree,
    static,
)
from jsketch._workers import heavy_tails
from jsketch._workers.moments import Moments, Weights
from jsketch._workers.pool import Regularizer, Worker
from jsketch._workers.schedule import Schedule


class System(NamedTuple):
    """The right-hand side that `estimators.solve` takes, besides the pool's targets."""

    exact: Array
    offset: Array | None = None


class Average(NamedTuple):
    value: Array
    stderr: Array
    regularizer: Regularizer
    status: Array
    per_worker: Array | None
    log_weights: Array | None
    sufficient_size: Array | None
    weights: Weights


class Kept(NamedTuple):
    """The solutions and weights of a run of workers, from the number `first` on."""

    first: Array | int
    values: Array
    log_weights: Array


class Total(NamedTuple):
    """Over the workers so far, of their solutions with their λ′/λ appended; or a function's λ′."""

    moments: Moments
    status: Array
    kept: Kept | None = None
    removals: Array | None = None


@pytree
class Averager:
    """What is needed of a pool once its workers are factored.

    Attributes:
        basis: V, where the workers' coordinates are Vᵀx.
        origin: Where the rows were centred, if solutions are to be in the caller's coordinates.
        dynamic_count: The number of workers, where `num_workers` is only the room for them.
        adaptive_size: m, if each worker has its own λ′.
        correction: As in `Prepared`.
        axes: Mesh axes along which devices have different workers.
    """

    l2: Array
    regularizer: Regularizer
    basis: Array | None
    origin: Origin
    tail_check: heavy_tails.HeavyTailCheck | None
    dynamic_count: Array | None
    adaptive_size: Array | None
    correction: Array | None
    num_workers: int = static()
    has_function: bool = static()
    determinantal: bool = static()
    keep_workers: bool = static()
    axes: tuple[str, ...] = static()

    @classmethod
    def of(cls, schedule: Schedule) -> "Averager":
        pool, ensemble = schedule.pool, schedule.pool.ensemble
        return cls(
            pool.l2,
            pool.regularizer,
            pool.basis,
            Origin(pool.rows.shift if ensemble.is_final else None),
            heavy_tails.HeavyTailCheck.of(pool),
            ensemble.dynamic.num_workers if ensemble.dynamic else None,
            pool.adaptive_size,
            pool.prepared.correction,
            ensemble.num_workers,
            ensemble.rule == "function",
            ensemble.determinantal,
            ensemble.keep_workers,
            schedule.axes,
        )

    @property
    def count(self) -> Array | int:
        return self.num_workers if self.dynamic_count is None else self.dynamic_count

    def in_basis(self, system: System) -> System:
        return jax.tree.map(lambda side: self._rotated(side, back=False), system)

    def _rotated(self, columns: Array, back: bool) -> Array:
        if (basis := self.basis) is None:
            return columns
        main = columns[: len(basis)]
        return jnp.concatenate(
            [basis @ main if back else (main.T @ basis).T, columns[len(basis) :]]
        )

    def start(self, system: System) -> Total:
        moments = Moments.empty(system.exact.size + 1, system.exact.dtype)
        return Total(
            moments, ok(), None, self.tail_check.blank(system.exact) if self.tail_check else None
        )

    def keeping(self, total: Total, room: int, first: Array | int = 0) -> Total:
        """With a place for each of `room` workers, if the caller asked for them."""
        if not self.keep_workers:
            return total
        size, dtype = len(total.moments.mean) - 1, total.moments.mean.dtype
        require_room_to_keep(room, size, dtype)
        return total._replace(
            kept=Kept(first, jnp.zeros((room, size), dtype), jnp.zeros(room, dtype))
        )

    def gathered(self, kept: Kept | None, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """The kept solutions and log weights, from all the devices."""
        if kept is None:
            return None, None
        own = kept.values, kept.log_weights
        values, log_weights = lax.psum(own, self.axes) if self.axes else own
        return values.reshape(-1, *shape), log_weights

    def including(self, total: Total, workers: Worker, solutions: Array, codes: Array) -> Total:
        """With a batch's solutions of a system that is `in_basis`, and their statuses."""
        own = workers.factor.local_l2 if self.has_function else workers.shrink
        values = jax.vmap(lambda one, own: jnp.append(self._for_caller(one), own))(solutions, own)
        is_real = workers.number < self.count
        log_weights = jnp.where(is_real, workers.log_weight, -jnp.inf)
        if kept := total.kept:
            places = workers.number - kept.first
            kept = kept._replace(
                values=kept.values.at[places].set(values[:, :-1], mode="drop"),
                log_weights=kept.log_weights.at[places].set(log_weights, mode="drop"),
            )
        return Total(
            total.moments.including(values, log_weights),
            first_failure(total.status, earliest(jnp.where(is_real, codes, 0))),
            kept,
            None if total.removals is None else self._examined(total.removals, workers, solutions),
        )

    def _for_caller(self, columns: Array) -> Array:
        return self.origin.step_from_centered(self._rotated(columns, back=True))

    def _examined(self, kept: Array, workers: Worker, solutions: Array) -> Array:
        numbers, tail_check = workers.number, self.tail_check
        assert tail_check is not None

        def examine(worker: Worker, solution: Array) -> Array:
            probes, count = tail_check.probes, tail_check.rows_per_pilot
            found = heavy_tails.Removals.of(worker.factor, solution, worker.targets, probes, count)
            return found._replace(directions=self._for_caller(found.directions.T).T).packed()

        is_pilot = numbers < tail_check.num_pilots
        found = control.cond(
            control.in_any_lane(is_pilot.any()),
            lambda: jax.vmap(examine)(*lax.stop_gradient((workers, solutions))),
            lambda: tail_check.blank(solutions[0], len(numbers)),
        )
        return kept.at[jnp.where(is_pilot, numbers, tail_check.room)].set(found, mode="drop")

    def finish(self, total: Total, system: System, status: Array) -> Average:
        """`status` is what was known before the workers ran."""
        removals, total = total.removals, self._across_devices(total) if self.axes else total
        status, regularizer = first_failure(status, total.status), self.regularizer
        own = jnp.where(status == 0, total.moments.mean[-1], jnp.nan)
        if self.adaptive_size is not None:
            dimension = _implied_dimension(own, self.adaptive_size, self.correction)
            regularizer = Regularizer(dimension, own, own * self.l2)
        elif self.has_function:
            regularizer = Regularizer.given(regularizer.effective_dimension, own, self.l2)
        shape = system.exact.shape
        stderr = total.moments.stderr[:-1].reshape(shape)
        if removals is not None and (tail_check := self.tail_check):
            fails = tail_check.fails(removals, stderr, self.axes)
            status = first_failure(status, fail_if(fails, Status.UNRELIABLE_STDERR))
        return Average(
            total.moments.mean[:-1].reshape(shape),
            stderr,
            regularizer,
            status,
            *self.gathered(total.kept, shape),
            self.tail_check.sufficient_size if self.tail_check else None,
            total.moments.weights(shape, "determinants" if self.determinantal else "workers"),
        )

    def _across_devices(self, total: Total) -> Total:
        # As counts in the moments' type, the statuses travel in the same round as the mean.
        codes = jnp.arange(max(Status) + 1, dtype=jnp.int32)
        counts = lax.psum((codes == total.status).astype(self.l2.dtype), self.axes)
        return Total(
            total.moments.pooled_across(self.axes, self.determinantal),
            earliest(jnp.where(counts > 0, codes, 0)),
            total.kept,
        )


def _implied_dimension(shrink: Array, size: Array, correction: Array | None) -> Array:
    """The d_λ that gives this `estimators.scaled_shrink`; NaN for an exact sketch."""
    return size * (1 - shrink) / (1 if correction is None else 1 - (1 - correction) * shrink)


def require_room_to_keep(num_workers: int, size: int, dtype: np.dtype) -> None:
    device.require(
        2 * num_workers * (size + 2) * dtype.itemsize,
        f"Keeping {num_workers:,} workers",
        "Leave keep_workers off, or use fewer workers.",
    )
