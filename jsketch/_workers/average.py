"""The last stage: apply each worker's factor to a system, and average the solutions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import Status, control, fail_if, first_failure, memory, ok, pytree, static
from jsketch._matrix import Origin
from jsketch._workers import tails
from jsketch._workers.moments import Moments
from jsketch._workers.pool import Pool, Regularizer, Worker
from jsketch._workers.schedule import Schedule


class System(NamedTuple):
    """Each worker solves (AᵀSᵀSA + λ′P) v = AᵀSᵀS targets + λ′ offset + (λ′/λ) exact.

    For a surrogate with the scaled λ′, the mean of v is (AᵀA + λP)⁻¹(Aᵀtargets + λ offset + exact).
    The targets are the pool's, if it has any.
    """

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


class Total(NamedTuple):
    """Over the workers so far, of their solutions with their λ′/λ appended."""

    moments: Moments
    status: Array
    values: Array | None = None
    log_weights: Array | None = None
    removals: tails.Removals | None = None


@pytree
class Averager:
    """What is needed of a pool once its workers are factored.

    Attributes:
        basis: V, where the workers' coordinates are Vᵀx.
        origin: Where the rows were centred, if solutions are to be in the caller's coordinates.
        adaptive_size: m, if each worker has its own λ′.
        axes: Mesh axes along which devices have different workers.
    """

    l2: Array
    regularizer: Regularizer
    basis: Array | None
    origin: Origin
    audit: tails.Audit | None
    num_workers: int = static()
    adaptive_size: int | None = static()
    determinantal: bool = static()
    keep_workers: bool = static()
    axes: tuple[str, ...] = static()

    @classmethod
    def of(cls, schedule: Schedule) -> "Averager":
        pool, ensemble = schedule.pool, schedule.pool.ensemble
        return cls(
            pool.l2,
            pool.regularizer,
            pool.shortcut.basis,
            Origin(pool.rows.shift if ensemble.is_final else None),
            tails.Audit.of(pool),
            ensemble.num_workers,
            ensemble.sketch.size if ensemble.rule == "adaptive" else None,
            ensemble.determinantal,
            ensemble.keep_workers,
            schedule.axes,
        )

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
        size, dtype, count = system.exact.size + 1, system.exact.dtype, self.num_workers
        moments = Moments.of(jnp.zeros((1, size), dtype), jnp.full(1, -jnp.inf, dtype))
        total = Total(moments, ok())
        if audit := self.audit:
            total = total._replace(removals=audit.blank(system.exact))
        if not self.keep_workers:
            return total
        memory.require(
            2 * count * (size + 1) * dtype.itemsize,
            f"Keeping {count:,} workers",
            "Leave keep_workers off, or use fewer workers.",
        )
        values, log_weights = jnp.zeros((count, size), dtype), jnp.zeros(count, dtype)
        return total._replace(values=values, log_weights=log_weights)

    def absorb(self, total: Total, workers: Worker, system: System) -> Total:
        """Adds a batch's solutions of a system that is `in_basis`."""

        def solve(worker: Worker) -> tuple[Array, Array, Array]:
            rhs = worker.shrink * system.exact
            if system.offset is not None:
                rhs += worker.factor.local_l2 * system.offset
            value, settled = worker.factor.refined_solve(rhs, worker.targets)
            # With λ′ = 0 the Newton sketch's factor λ/λ′ is infinite, and the step would vanish.
            singular = ~settled | ((worker.shrink == 0) & system.exact.any())
            status = first_failure(worker.status, fail_if(singular, Status.SINGULAR_SKETCH))
            return value, jnp.append(self._for_caller(value), worker.shrink), status

        solutions, values, codes = jax.vmap(solve)(workers)
        is_real = workers.number < self.num_workers
        log_weights = jnp.where(is_real, workers.log_weight, -jnp.inf)
        kept_values, kept_log_weights = (
            None if kept is None else kept.at[workers.number].set(new, mode="drop")
            for kept, new in ((total.values, values), (total.log_weights, log_weights))
        )
        return Total(
            total.moments.merge(Moments.of(values, log_weights)),
            first_failure(total.status, _earliest(jnp.where(is_real, codes, 0))),
            kept_values,
            kept_log_weights,
            total.removals and self._examined(total.removals, workers, solutions),
        )

    def _for_caller(self, columns: Array) -> Array:
        return self.origin.step_from_centered(self._rotated(columns, back=True))

    def _examined(self, kept: tails.Removals, workers: Worker, solutions: Array) -> tails.Removals:
        (num_pilots, count), numbers, audit = kept.slack.shape, workers.number, self.audit
        assert audit is not None

        def examine(worker: Worker, solution: Array) -> tails.Removals:
            found = tails.Removals.of(worker.factor, solution, worker.targets, audit.probes, count)
            return found._replace(directions=self._for_caller(found.directions.T).T)

        def with_batch() -> tails.Removals:
            found = jax.vmap(examine)(*lax.stop_gradient((workers, solutions)))
            return jax.tree.map(lambda a, b: a.at[numbers].set(b, mode="drop"), kept, found)

        has_pilots = control.in_any_lane(jnp.any(numbers < num_pilots))
        return control.cond(has_pilots, with_batch, lambda: kept)

    def finish(self, total: Total, system: System, status: Array) -> Average:
        """`status` is what was known before the workers ran."""
        removals, total = total.removals, self._across_devices(total) if self.axes else total
        status, regularizer = first_failure(status, total.status), self.regularizer
        if self.adaptive_size:
            shrink = jnp.where(status == 0, total.moments.mean[-1], jnp.nan)
            regularizer = Regularizer(self.adaptive_size * (1 - shrink), shrink, shrink * self.l2)
        shape = system.exact.shape
        stderr = total.moments.stderr[:-1].reshape(shape)
        if removals and (audit := self.audit):
            fails = audit.fails(removals, stderr, self.axes)
            status = first_failure(status, fail_if(fails, Status.UNRELIABLE_STDERR))
        return Average(
            total.moments.mean[:-1].reshape(shape),
            stderr,
            regularizer,
            status,
            None if total.values is None else total.values[:, :-1].reshape(-1, *shape),
            total.log_weights,
            self.audit.sufficient_size if self.audit else None,
        )

    def _across_devices(self, total: Total) -> Total:
        # As counts in the moments' type, the statuses travel in the same round as the mean.
        codes = jnp.arange(max(Status) + 1, dtype=jnp.int32)
        counts = lax.psum((codes == total.status).astype(self.l2.dtype), self.axes)
        return Total(
            total.moments.pool_across(self.axes, self.determinantal),
            _earliest(jnp.where(counts > 0, codes, 0)),
            *lax.psum((total.values, total.log_weights), self.axes),
        )


def _earliest(codes: Array) -> Array:
    """The lowest code that is not OK: causes are numbered before their consequences."""
    return jnp.where(codes.any(), jnp.min(jnp.where(codes == 0, codes.max(), codes)), ok())


def stream(key: Array, pool: Pool, system: System, status: Array) -> Average:
    """Solves one system and keeps no factor, in memory that is flat in the number of workers.

    No worker runs if `status` or the preparation has already failed.
    """
    schedule, status = Schedule.of(pool, system.exact.shape[1]), first_failure(status, pool.status)
    averager = Averager.of(schedule)
    system = averager.in_basis(system)
    total = schedule.fold(
        key,
        lambda total, _, workers: averager.absorb(total, workers, system),
        lambda: averager.start(system),
        status == 0,
        pool.shortcut.usual_rows,
    )
    return averager.finish(total, system, status)
