"""Workers that share out the rows: each row goes to one worker, on the device that holds it."""

import bisect
import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, first_chosen, ops
from jsketch._runtime import checks, device, hashed_uniform, reprs, static
from jsketch.sketches._base import (
    BuiltIn,
    Prepared,
    Sketch,
    system_entries,
)
from jsketch.sketches._operator import Operator, RowOperator
from jsketch.sketches._row_sampling import BYTES_PER_DRAWN_ROW

# A solver holds old factors while it makes new ones, and a loop may copy either.
_FACTOR_COPIES = 4
# The worker being factored, and the factors that are kept, may each take one part in so many.
_MEMORY_PARTS = 4


def partition(size: int | None = None) -> Sketch:
    """The workers share out the rows, each row to one worker, so that only vectors travel.

    On sharded features a worker has only rows of its own device. Within a device the rows are
    dealt out at random. `local_l2` is `"adaptive"` by default.

    Args:
        size: The most rows that a worker factors; one that has more takes a sample of its own.
            By default it is as many as the memory allows.
    """
    return Partition(None if size is None else checks.count("size", size))


def rows_per_worker(rows: Rows, num_workers: int) -> int:
    """At most, before any is sampled."""
    most = max(rows.split.counts) if rows.split else rows.num_rows
    return math.ceil(most / (num_workers // rows.num_shards))


def affordable_rows(rows: Rows, num_workers: int) -> int:
    """How many of its rows a worker can factor; zero if not even one."""
    d, neighbours = rows.num_columns, math.ceil(num_workers / rows.num_shards)
    room = device.current().memory // (_MEMORY_PARTS * rows.dtype.itemsize)

    def is_too_large(m: int) -> bool:
        kept = _FACTOR_COPIES * neighbours * (min(m, d) ** 2 + d)
        return max(system_entries(m, d), kept) > room or min(m, d) > device.largest_factor()

    sizes = range(1, rows_per_worker(rows, num_workers) + 1)
    return bisect.bisect_left(sizes, True, key=is_too_large)


class _Census(NamedTuple):
    """The rows that count.

    Attributes:
        order: Their local indices, then padding.
        local, total: Their number on this device, and on all.
        mean_size: How many of them a worker factors, on average over those that have any.
    """

    order: Array
    local: Array
    total: Array
    mean_size: Array


class Partition(BuiltIn):
    """`held` is the rows' share of all the data, if other clients have the rest."""

    size: Any
    held: Any = None
    num_workers: int = static(default=1)
    _is_partition = True

    def __repr__(self) -> str:
        return reprs.call("partition", *filter(None, [self.size]))

    def for_workers(self, rows: Rows, num_workers: int) -> "Partition":
        return dataclasses.replace(self, num_workers=num_workers)

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        num_workers, shards = self.num_workers, rows.num_shards
        if num_workers < shards:
            raise ValueError(
                f"num_workers must be at least {shards}, one for each shard of the rows, or the "
                f"partition would leave some out; got {num_workers}."
            )
        if num_workers > (most := max(rows.num_rows, shards)):
            raise ValueError(
                f"num_workers must be at most {most:,} for a partition of {rows.num_rows:,} rows, "
                f"or some workers would have none; got {num_workers:,}."
            )
        capacity = max(affordable_rows(rows, num_workers), 1)
        capacity = min(capacity, self.size or capacity)
        census = _census(rows, self._neighbours(rows), capacity)
        size = _equivalent_size(census.mean_size, self._population(census))
        return Prepared(census, capacity, BYTES_PER_DRAWN_ROW * capacity, dealt_size=size)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        raise ValueError(
            "A partition has no matrix of its own to draw: its workers share out the rows."
        )

    def deal(self, prepared: Prepared, rows: Rows, key: Array, number: Array) -> "Part":
        """Worker `number`'s rows, by a key that all the workers share."""
        census, neighbours = prepared.state, self._neighbours(rows)
        ranks, lengths = _hand(
            key, number, rows.num_shards, neighbours, census.local, prepared.capacity
        )
        owned, taken = (count.sum().astype(rows.dtype) for count in (lengths, lengths > 0))
        share, size = (
            ops.divide(owned, census.total),
            _equivalent_size(taken, self._population(census)),
        )
        return Part(
            census.order[jnp.where(lengths > 0, ranks, 0)],
            jnp.sqrt(ops.divide(lengths.astype(rows.dtype), share)),
            Portion(self.num_workers * share, size, 1 - taken / size),
        )

    def _neighbours(self, rows: Rows) -> Array:
        """The workers on this device. Worker k is on shard k mod their number."""
        shard = lax.axis_index(rows.split.axes) if rows.split else jnp.int32(0)
        return device.divided_up(self.num_workers - shard, rows.num_shards)

    def _population(self, census: _Census) -> Array:
        return census.total if self.held is None else census.total / self.held


class Portion(NamedTuple):
    """A worker's part of a partition.

    Attributes:
        weight: Its share of the rows, over an equal share.
        size: What stands for m in the equation for its λ′.
        least_shrink: That equation's root if its d_λ′ were all its rows.
    """

    weight: Array
    size: Array
    least_shrink: Array


class Part(RowOperator):
    portion: Portion


def _census(rows: Rows, neighbours: Array, capacity: int) -> _Census:
    order, count = first_chosen(rows.present)
    present, workers = count.astype(rows.dtype), neighbours.astype(rows.dtype)
    total, taken, busy = rows.total(
        (present, jnp.minimum(present, workers * capacity), jnp.minimum(present, workers))
    )
    return _Census(order, count, total, ops.divide(taken, busy))


def _hand(
    key: Array, number: Array, shards: int, neighbours: Array, count: Array, capacity: int
) -> tuple[Array, Array]:
    """A worker's places among a device's `count` rows, and how many of its rows each stands for.

    Each run of `neighbours` rows gives one to every worker, starting from a random one. So sorted
    rows are spread evenly, and periodic ones at random.
    """
    seat, shard = number // shards, number % shards

    def below(limit: Array, stream: Array, counters: Array) -> Array:
        uniform = hashed_uniform(key, stream, counters, jnp.dtype(jnp.float32))
        return jnp.minimum((uniform * limit).astype(jnp.int32), limit - 1)

    def rank(run: Array) -> Array:
        return run * neighbours + (seat + below(neighbours, -1 - shard, run)) % neighbours

    whole_runs = count // neighbours
    owned = jnp.where(seat < neighbours, whole_runs + (rank(whole_runs) < count), 0)
    # A stratified sample, whose strata are single rows if there is room for all.
    length, longer = jnp.divmod(owned, capacity)
    strata = jnp.arange(capacity, dtype=jnp.int32)
    starts, lengths = strata * length + jnp.minimum(strata, longer), length + (strata < longer)
    return rank(starts + below(lengths, number, strata)), lengths


def _equivalent_size(size: Array, total: Array) -> Array:
    """m / (1 − m/n): so many rows drawn with replacement vary as much as m drawn without."""
    is_sample = (size > 0) & (size < total)
    return jnp.where(is_sample, size * ops.divide(total, total - size), jnp.inf)
