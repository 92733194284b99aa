"""The worker axis: vmapped batches, in rounds of host draws, spread over a mesh."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, memory
from jsketch._matrix import sampling, sharding
from jsketch._workers.pool import Pool, Worker

T = TypeVar("T")


def _num_devices(axes: tuple[str, ...]) -> int:
    return lax.axis_size(axes) if axes else 1


class Schedule(NamedTuple):
    """How one device goes through its `share` of the workers.

    Attributes:
        factor_axes: The row axes, if a batch is large enough for their devices to share it out.
        num_factored: How many workers of each batch this device factors.
    """

    pool: Pool
    share: int
    factor_axes: tuple[str, ...]
    num_factored: int
    num_rounds: int
    round_batches: int

    @classmethod
    def of(cls, pool: Pool, num_sides: int) -> "Schedule":
        at_most = pool.batch_size(num_sides)
        share = math.ceil(pool.ensemble.num_workers / _num_devices(pool.worker_axes))
        axes = pool.row_axes if _num_devices(pool.row_axes) <= min(share, at_most) else ()
        devices = _num_devices(axes)
        num_batches, factored = memory.even_split(math.ceil(share / devices), at_most // devices)
        rounds = memory.even_split(num_batches, pool.sampler.presample_size // (factored * devices))
        return cls(pool, share, axes, factored, *rounds)

    @property
    def axes(self) -> tuple[str, ...]:
        """Mesh axes along which devices end up with different workers."""
        return self.pool.worker_axes + self.factor_axes

    @property
    def num_batches(self) -> int:
        return self.num_rounds * self.round_batches

    def fold(
        self,
        key: Array,
        absorb: Callable[[T, Array, Worker], T],
        init: Callable[[], T],
        runs: Array,
        usual_rows: int | None = None,
    ) -> T:
        """Draws and factors worker k from `fold_in(key, k)`, unless `runs` is false.

        Args:
            absorb: From the running total, a batch's index and its workers to the next total.
            usual_rows: A batch whose sketches have no more rows is cut there, to save its padding.
        """
        pool, shape = self.pool, (self.round_batches, -1)
        size = self.round_batches * self.num_factored * _num_devices(self.factor_axes)

        def numbers_of(round_index: Array) -> Array:
            return self._first + round_index * size + jnp.arange(size, dtype=jnp.int32)

        def run_round(index: Array, total: T) -> T:
            numbers, upcoming = numbers_of(index), jnp.minimum(index + 1, self.num_rounds - 1)
            keys = [sampling.worker_keys(key, part) for part in (numbers, numbers_of(upcoming))]
            inputs = jax.tree.map(
                lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]),
                (numbers, keys[0], pool.sampler.presample(*keys)),
            )

            def run_batch(batch: Array, total: T) -> T:
                numbers, keys, presampled = jax.tree.map(lambda leaf: leaf[batch], inputs)
                operators, num_rows, status = jax.vmap(pool.sampler.draw)(keys, presampled)

                def run(operators: Any) -> T:
                    workers = self.factored(numbers, operators, status)
                    self._report(workers)
                    return absorb(total, index * self.round_batches + batch, workers)

                if usual_rows is None:
                    return run(operators)
                return control.cond(
                    control.in_any_lane(jnp.any(num_rows > usual_rows)),
                    lambda: run(operators),
                    lambda: run(jax.tree.map(lambda leaf: leaf[:, :usual_rows], operators)),
                )

            return control.fori_loop(self.round_batches, run_batch, total)

        return control.cond(
            control.in_any_lane(runs),
            lambda: control.fori_loop(self.num_rounds, run_round, init()),
            init,
        )

    def factored(self, numbers: Array, operators: Any, status: Array) -> Worker:
        pool, num_workers = self.pool, self.pool.ensemble.num_workers
        shares = jax.vmap(pool.share)(operators)
        if self.factor_axes:
            shares = lax.psum_scatter(shares, self.factor_axes, tiled=True)
            numbers, status = sharding.own_share((numbers, status), self.factor_axes)
        elif pool.row_axes:
            shares = lax.psum(shares, pool.row_axes)
        is_real = numbers < jnp.minimum(self._first + self.share, num_workers)
        return jax.vmap(pool.factor)(jnp.where(is_real, numbers, num_workers), shares, status)

    def blank_batch(self, key: Array) -> Worker:
        """The shapes and types of a batch's workers."""
        numbers = jnp.zeros(self.num_factored * _num_devices(self.factor_axes), jnp.int32)
        keys, sampler = sampling.worker_keys(key, numbers), self.pool.sampler

        def batch() -> Worker:
            drawn = jax.vmap(sampler.draw)(keys, sampler.presample(keys, keys))
            return self.factored(numbers, drawn.operator, drawn.status)

        return jax.eval_shape(batch)

    @property
    def _first(self) -> Array | int:
        axes = self.pool.worker_axes
        return lax.axis_index(axes) * self.share if axes else 0

    def _report(self, workers: Worker) -> None:
        ensemble, split = self.pool.ensemble, self.pool.rows.split
        if (progress := ensemble.progress) is None:
            return
        count = jnp.sum(workers.number < ensemble.num_workers)
        if copies := tuple(axis for axis in (split.axes if split else ()) if axis not in self.axes):
            count = jnp.where(lax.axis_index(copies) == 0, count, 0)
        jax.debug.callback(lambda count: progress(int(count)), count)
