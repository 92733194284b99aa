"""The worker axis: vmapped batches, spread over a mesh, reduced to running moments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, memory
from jsketch._core.status import Status, first_failure, ok
from jsketch._matrix import sampling, sharding
from jsketch._workers.moments import Moments


class Outcome(NamedTuple):
    """One worker's result: a flat vector to average, and its weight in that average."""

    value: Array
    log_weight: Array
    status: Array


class Workers(NamedTuple):
    """What each worker does.

    Attributes:
        presample: From many keys to what those workers need from the host.
        sketch: From a key and its presample to this device's share of a sketch, and a status.
        solve: From the whole sketch to the worker's outcome.
        value: The shape and type of an outcome's value.
        worker_axes: Mesh axes whose devices each take a share of the workers.
        row_axes: Mesh axes over which the shares of a sketch are summed.
        is_weighted: Whether an outcome's log weight can be other than zero.
    """

    presample: Callable[[Array], Any]
    sketch: Callable[[Array, Any], tuple[Array, Array]]
    solve: Callable[[Array], Outcome]
    value: jax.ShapeDtypeStruct
    presample_size: int = 1
    worker_axes: tuple[str, ...] = ()
    row_axes: tuple[str, ...] = ()
    is_weighted: bool = True


class Average(NamedTuple):
    moments: Moments
    status: Array
    kept: tuple[Array, Array] | None


def _num_devices(axes: tuple[str, ...]) -> int:
    return lax.axis_size(axes) if axes else 1


def average(
    key: Array, workers: Workers, num_workers: int, batch_size: int, keep: bool, status: Array
) -> Average:
    """Runs worker k on `fold_in(key, k)`, or none at all if `status` is already a failure.

    With `keep`, also returns every worker's value and log weight.
    """
    share = math.ceil(num_workers / _num_devices(workers.worker_axes))
    first = lax.axis_index(workers.worker_axes) * share if workers.worker_axes else 0
    end = jnp.minimum(first + share, num_workers)
    # Devices that hold shards of the rows also share out the solves, if there are enough.
    solver_axes = (
        workers.row_axes if _num_devices(workers.row_axes) <= min(share, batch_size) else ()
    )
    num_solvers = _num_devices(solver_axes)
    num_batches, solves = memory.even_split(
        math.ceil(share / num_solvers), batch_size // num_solvers
    )
    batch_size = solves * num_solvers
    num_rounds, round_batches = memory.even_split(num_batches, workers.presample_size // batch_size)

    def run_batch(numbers: Array, presampled: Any) -> tuple[Array, Outcome]:
        sketches, status = jax.vmap(workers.sketch)(sampling.worker_keys(key, numbers), presampled)
        if solver_axes:
            sketches = lax.psum_scatter(sketches, solver_axes, tiled=True)
            numbers, status = sharding.own_share((numbers, status), solver_axes)
        elif workers.row_axes:
            sketches = lax.psum(sketches, workers.row_axes)
        outcome = jax.vmap(workers.solve)(sketches)
        is_real = numbers < end
        return jnp.where(is_real, numbers, num_workers), Outcome(
            outcome.value,
            jnp.where(is_real, outcome.log_weight, -jnp.inf),
            jnp.where(is_real, first_failure(status, outcome.status), ok()),
        )

    def absorb(total: Average, numbers: Array, outcome: Outcome) -> Average:
        kept = total.kept and (
            total.kept[0].at[numbers].set(outcome.value, mode="drop"),
            total.kept[1].at[numbers].set(outcome.log_weight, mode="drop"),
        )
        moments = total.moments.merge(Moments.of(outcome.value, outcome.log_weight))
        return Average(moments, first_failure(total.status, _earliest(outcome.status)), kept)

    def run_round(index: Array, total: Average) -> Average:
        size = round_batches * batch_size
        numbers = first + index * size + jnp.arange(size, dtype=jnp.int32)
        inputs = jax.tree.map(
            lambda leaf: leaf.reshape(round_batches, batch_size, *leaf.shape[1:]),
            (numbers, workers.presample(sampling.worker_keys(key, numbers))),
        )

        def add_batch(batch: Array, total: Average) -> Average:
            return absorb(total, *run_batch(*jax.tree.map(lambda leaf: leaf[batch], inputs)))

        return control.fori_loop(round_batches, add_batch, total)

    start = _nothing(workers.value.size, workers.value.dtype, num_workers if keep else None)
    total = control.cond(
        control.in_any_lane(status == 0),
        lambda: control.fori_loop(num_rounds, run_round, start),
        lambda: start,
    )
    if axes := workers.worker_axes + solver_axes:
        total = _across_devices(total, axes, workers.is_weighted)
    return total._replace(status=first_failure(status, total.status))


def _earliest(codes: Array) -> Array:
    """The lowest code that is not OK: causes are numbered before their consequences."""
    return jnp.where(codes.any(), jnp.min(jnp.where(codes == 0, codes.max(), codes)), ok())


def _nothing(size: int, dtype: Any, num_kept: int | None) -> Average:
    moments = Moments.of(jnp.zeros((1, size), dtype), jnp.full(1, -jnp.inf, dtype))
    if num_kept is None:
        return Average(moments, ok(), None)
    return Average(moments, ok(), (jnp.zeros((num_kept, size), dtype), jnp.zeros(num_kept, dtype)))


def _across_devices(total: Average, axes: tuple[str, ...], is_weighted: bool) -> Average:
    # As counts in the moments' type, the statuses travel in the same round as the mean.
    codes = jnp.arange(max(Status) + 1, dtype=jnp.int32)
    counts = lax.psum((codes == total.status).astype(total.moments.mean.dtype), axes)
    return Average(
        total.moments.pool_across(axes, is_weighted),
        _earliest(jnp.where(counts > 0, codes, 0)),
        lax.psum(total.kept, axes),
    )
