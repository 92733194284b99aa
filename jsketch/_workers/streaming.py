"""Workers that solve one system and keep no factor, in memory that is flat in their number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import device, first_failure, status
from jsketch._workers.average import Average, Averager, System, Total
from jsketch._workers.pool import Pool
from jsketch._workers.schedule import Schedule

# So many full batches take a few tenths of a second. A leg has room for each worker's result.
_LEG_BATCHES, _MOST_LEG_WORKERS = 8, 2**16


class Leg(NamedTuple):
    """Of some rounds of workers.

    Attributes:
        num_done: Workers so far, which may be more than there are.
        per_worker: The leg's own solutions and then padding, if they are kept.
    """

    has_run: Array
    next_round: Array
    num_done: Array
    per_worker: Array | None
    log_weights: Array | None


class Stream(NamedTuple):
    """No worker runs if `status` has already failed."""

    schedule: Schedule
    averager: Averager
    system: System
    status: Array

    @classmethod
    def of(cls, pool: Pool, system: System, status: Array) -> "Stream":
        schedule = Schedule.of(pool, system.exact.shape[1])
        averager = Averager.of(schedule)
        return cls(
            schedule, averager, averager.in_basis(system), first_failure(status, pool.status)
        )

    def start(self) -> Total:
        return self.averager.start(self.system)

    def advance(
        self, key: Array, total: Total, first_round: Array | None = None
    ) -> tuple[Total, Leg]:
        """Through all the workers, or from `first_round` on for as long as a caller can wait."""
        schedule, averager, pool = self.schedule, self.averager, self.schedule.pool
        leg, first, rounds, room = None, jnp.int32(0), schedule.num_rounds, averager.num_workers
        if first_round is not None:
            worker_bytes = pool.worker_bytes(self.system.exact.shape[1])
            count = min(_LEG_BATCHES * device.batch_budget() // worker_bytes, _MOST_LEG_WORKERS)
            most = max(count // schedule.round_workers, 1)
            rounds = most if pool.ensemble.live else min(most, rounds)
            leg, first, room = (first_round, rounds), first_round, rounds * schedule.round_workers
        total = schedule.fold(
            key,
            lambda total, _, workers: averager.absorb(total, workers, self.system),
            averager.keeping(total, room, first * schedule.round_workers),
            self.status == 0,
            pool.shortcut.usual_rows,
            leg,
        )
        kept = averager.gathered(total.kept, self.system.exact.shape)
        end = jnp.minimum(first + rounds, schedule.num_rounds)
        return total._replace(kept=None), Leg(
            self.status == 0, end, end * schedule.round_workers, *kept
        )

    def may_need_fallback(self, total: Total) -> Array:
        """On any device."""
        is_needed, axes = status.may_need_fallback(total.status), self.averager.axes
        return lax.psum(is_needed.astype(jnp.int32), axes) > 0 if axes else is_needed

    def finish(self, total: Total) -> Average:
        return self.averager.finish(total, self.system, self.status)


def stream(key: Array, pool: Pool, system: System, status: Array) -> Average:
    """All of a `Stream` at once."""
    workers = Stream.of(pool, system, status)
    total, leg = workers.advance(key, workers.start())
    return workers.finish(total)._replace(per_worker=leg.per_worker, log_weights=leg.log_weights)
