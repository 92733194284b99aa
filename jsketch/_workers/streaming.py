"""Workers that solve one system and keep no factor, in memory that is flat in their number."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._runtime import device, first_failure, status
from jsketch._workers.average import Average, Averager, System, Total
from jsketch._workers.pool import Draw, Pool
from jsketch._workers.schedule import Schedule

# So many full batches take a few tenths of a second. A chunk has room for each worker's result.
_CHUNK_BATCHES, _MOST_CHUNK_WORKERS = 8, 2**16


class Chunk(NamedTuple):
    """Of some rounds of workers.

    Attributes:
        num_done: Workers so far, which may be more than there are.
        per_worker: The chunk's own solutions and then padding, if they are kept.
    """

    has_run: Array
    next_round: Array
    num_done: Array
    per_worker: Array | None
    log_weights: Array | None


AddBatch = Callable[["Stream", Total, Draw], Total]


class Stream(NamedTuple):
    """No worker runs if `status` has already failed."""

    pool: Pool
    averager: Averager
    system: System
    status: Array

    @classmethod
    def of(cls, pool: Pool, system: System, status: Array) -> "Stream":
        averager = Averager.of(Schedule.of(pool, system.exact.shape[1]))
        return cls(pool, averager, averager.in_basis(system), first_failure(status, pool.status))

    def start(self) -> Total:
        return self.averager.start(self.system)

    def advance(
        self, key: Array, add: AddBatch, total: Total, first_round: Array | None = None
    ) -> tuple[Total, Chunk]:
        """Through all the workers, or from `first_round` on for as long as a caller can wait."""
        averager, pool = self.averager, self.pool
        schedule = Schedule.of(pool, self.system.exact.shape[1])
        chunk, first, rounds, room = None, jnp.int32(0), schedule.num_rounds, averager.num_workers
        if first_round is not None:
            worker_bytes = pool.worker_bytes(self.system.exact.shape[1])
            count = min(_CHUNK_BATCHES * device.batch_budget() // worker_bytes, _MOST_CHUNK_WORKERS)
            most = max(count // schedule.round_workers, 1)
            rounds = most if pool.ensemble.dynamic else min(most, rounds)
            chunk, first, room = (first_round, rounds), first_round, rounds * schedule.round_workers
        total = schedule.fold(
            key,
            lambda total, _, draws: add(self, total, draws),
            averager.keeping(total, room, first * schedule.round_workers),
            self.status == 0,
            chunk,
        )
        kept = averager.gathered(total.kept, self.system.exact.shape)
        end = jnp.minimum(first + rounds, schedule.num_rounds)
        return total._replace(kept=None), Chunk(
            self.status == 0, end, end * schedule.round_workers, *kept
        )

    def may_need_fallback(self, total: Total) -> Array:
        """On any device."""
        is_needed, axes = status.may_need_fallback(total.status), self.averager.axes
        return lax.psum(is_needed.astype(jnp.int32), axes) > 0 if axes else is_needed

    def finish(self, total: Total) -> Average:
        return self.averager.finish(total, self.system, self.status)

    def run(self, key: Array, add: AddBatch) -> Average:
        """From start to finish."""
        total, chunk = self.advance(key, add, self.start())
        return self.finish(total)._replace(
            per_worker=chunk.per_worker, log_weights=chunk.log_weights
        )
