"""The worker axis: vmapped batches, in rounds of host draws, spread over a mesh."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import sampling, sharding
from jsketch._runtime import control, device
from jsketch._workers.pool import Draw, Pool

T = TypeVar("T")

# On CPU. A larger batch is a little faster for many workers, and mostly wasted on a few.
_DYNAMIC_BATCH = 32


def _num_devices(axes: tuple[str, ...]) -> int:
    return lax.axis_size(axes) if axes else 1


class Schedule(NamedTuple):
    """How one device goes through its share of the workers, which are dealt out in turn.

    Where their number is `dynamic`, so is that of the rounds and of the last round's batches.

    Attributes:
        factor_axes: The row axes, if a batch is large enough for their devices to share it out.
        num_factored: How many workers of each batch this device factors.
        num_batches: How many there is room for.
    """

    pool: Pool
    factor_axes: tuple[str, ...]
    num_factored: int
    num_batches: int
    round_batches: int

    @classmethod
    def of(cls, pool: Pool, num_sides: int, *, is_kept: bool = False) -> "Schedule":
        at_most, prepared = pool.batch_size(num_sides), pool.prepared
        share = math.ceil(pool.ensemble.num_workers / _num_devices(pool.worker_axes))
        if pool.ensemble.dynamic:
            size = min(at_most, device.spare_size(pool.worker_bytes(num_sides), _DYNAMIC_BATCH))
            size = device.even_split(share, size)[1] if is_kept else size
            in_round = max(prepared.presample_size, min(at_most, prepared.spare_presamples))
            return cls(pool, (), size, math.ceil(share / size), max(in_round // size, 1))
        axes = pool.row_axes if _num_devices(pool.row_axes) <= min(share, at_most) else ()
        devices = _num_devices(axes)
        num_batches, factored = device.even_split(math.ceil(share / devices), at_most // devices)
        rounds, each = device.even_split(
            num_batches, prepared.presample_size // (factored * devices)
        )
        return cls(pool, axes, factored, rounds * each, each)

    @property
    def axes(self) -> tuple[str, ...]:
        """Mesh axes along which devices end up with different workers."""
        return self.pool.worker_axes + self.factor_axes

    @property
    def round_workers(self) -> int:
        """On all the devices together."""
        return self.round_batches * self.num_factored * _num_devices(self.axes)

    @property
    def num_rounds(self) -> Any:
        return device.divided_up(self.pool.ensemble.count, self.round_workers)

    def fold(
        self,
        key: Array,
        add: Callable[[T, Array, Draw], T],
        total: T,
        runs: Array,
        chunk: tuple[Array, int] | None = None,
    ) -> T:
        """Draws worker k from `fold_in(key, k)`, unless `runs` is false.

        Args:
            add: From the running total, a batch's index and its draws to the next total.
            chunk: The first round, and how many to run at most; by default all of them.
        """
        pool, ensemble, axes = self.pool, self.pool.ensemble, self.pool.worker_axes
        size = self.round_workers // _num_devices(axes)
        turns = _num_devices(axes) * jnp.arange(size, dtype=jnp.int32)
        turns += lax.axis_index(axes) if axes else 0
        first, most = chunk or (0, None)

        def run_round(offset: Array, total: T) -> T:
            index = first + offset
            pair = jnp.stack([index, jnp.minimum(index + 1, self.num_rounds - 1)])
            numbers = pair[:, None] * self.round_workers + turns[None, :]
            counts = jnp.sum(numbers < ensemble.count, axis=1, dtype=jnp.int32)
            keys = sampling.worker_keys(key, numbers)
            inputs = jax.tree.map(
                lambda leaf: leaf.reshape(self.round_batches, -1, *leaf.shape[1:]),
                (
                    numbers[0],
                    keys[0],
                    ensemble.sketch.presample(pool.prepared, pool.rows, keys, counts),
                ),
            )

            def run_batch(batch: Array, total: T) -> T:
                numbers, keys, presampled = jax.tree.map(lambda leaf: leaf[batch], inputs)
                operators: Any = jax.vmap(pool.sample, (None, 0, 0, 0))(
                    key, numbers, keys, presampled
                )

                def run(operators: Any) -> T:
                    draws = self._draws(numbers, operators)
                    self._report(draws.number)
                    return add(total, index * self.round_batches + batch, draws)

                if not (usual := pool.shortcut and pool.shortcut.usual_rows):
                    return run(operators)
                shorter = jax.tree.map(lambda a: a[:, :usual] if a.ndim > 1 else a, operators)
                is_long = control.in_any_lane(jnp.any(operators._num_rows > usual))
                return control.cond(is_long, lambda: run(operators), lambda: run(shorter))

            if not ensemble.dynamic or self.round_batches == 1:
                return control.fori_loop(self.round_batches, run_batch, total)
            num_batches = device.divided_up(counts[0], self.num_factored)
            return control.fori_loop(num_batches, run_batch, total)

        count = self.num_rounds if most is None else jnp.minimum(self.num_rounds - first, most)
        if not isinstance(count, int):
            return control.fori_loop(jnp.where(runs, count, 0), run_round, total)
        # Only a loop of known length can be differentiated in reverse.
        return control.cond(
            control.in_any_lane(runs),
            lambda: control.fori_loop(count, run_round, total),
            lambda: total,
        )

    def _draws(self, numbers: Array, operators: Any) -> Draw:
        pool, status = self.pool, operators._status
        shares = jax.vmap(pool.share)(operators)
        if self.factor_axes:
            shares = lax.psum_scatter(shares, self.factor_axes, tiled=True)
            numbers, status = sharding.own_share((numbers, status), self.factor_axes)
        elif pool.row_axes:
            shares = lax.psum(shares, pool.row_axes)
        return jax.vmap(pool.draw)(numbers, shares, status)

    def blank_batch(self, key: Array) -> Draw:
        """The shapes and types of a batch's draws."""
        numbers = jnp.zeros(self.num_factored * _num_devices(self.factor_axes), jnp.int32)
        keys, pool = sampling.worker_keys(key, numbers), self.pool

        def batch() -> Draw:
            presampled = pool.ensemble.sketch.presample(
                pool.prepared, pool.rows, jnp.stack([keys] * 2)
            )
            sample = jax.vmap(pool.sample, (None, 0, 0, 0))
            return self._draws(numbers, sample(key, numbers, keys, presampled))

        return jax.eval_shape(batch)

    def room_for(self, batch: T) -> T:
        """Zeros, to keep something of these shapes from every batch."""
        return jax.tree.map(
            lambda leaf: jnp.zeros((self.num_batches * len(leaf), *leaf.shape[1:]), leaf.dtype),
            batch,
        )

    def stored(self, room: T, index: Array, batch: T) -> T:
        start = index * self.num_factored
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), room, batch
        )

    def _report(self, numbers: Array) -> None:
        ensemble, split = self.pool.ensemble, self.pool.rows.split
        if not callable(progress := ensemble.progress):
            return
        count = jnp.sum(numbers < ensemble.count)
        if copies := tuple(axis for axis in (split.axes if split else ()) if axis not in self.axes):
            count = jnp.where(lax.axis_index(copies) == 0, count, 0)
        jax.debug.callback(lambda count: progress(int(count)), count)
