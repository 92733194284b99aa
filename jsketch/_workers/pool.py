"""What the workers share, what each one draws and keeps, and the memory that this takes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, leverage, ops
from jsketch._runtime import control, device, ok
from jsketch._workers.ensemble import Ensemble
from jsketch._workers.factor import Factor
from jsketch.sketches import (
    Operator,
    Partition,
    Portion,
    Prepared,
    Shortcut,
    require_memory,
    system_entries,
)

# Arrays the size of its result that a worker keeps alive.
RESULT_COPIES = 6


class Regularizer(NamedTuple):
    """d_λ, λ′/λ and λ′. Under the adaptive rule or a function, each worker finds its own."""

    effective_dimension: Array
    shrink: Array
    local_l2: Array

    @classmethod
    def given(cls, dimension: Array, local_l2: Array, l2: Array) -> "Regularizer":
        return cls(dimension, jnp.where(l2 > 0, ops.divide(local_l2, l2), 1), local_l2)

    def unshrunk(self, step: Array) -> Array:
        """A small λ′/λ shortens a Newton step, whatever the distance to the minimiser."""
        return step / jnp.minimum(self.shrink, 1)


class Draw(NamedTuple):
    """One worker's sketch: B = SA, and Sb if there are targets.

    Attributes:
        kernel: BBᵀ, if a shortcut has it.
        portion: Its part of a partition.
    """

    number: Array
    matrix: Array
    targets: Array | None
    kernel: Array | None
    portion: Portion | None
    status: Array


class Worker(NamedTuple):
    """One worker, ready for any right-hand side. A spare has a number past the last worker's."""

    number: Array
    factor: Factor
    targets: Array | None
    shrink: Array
    log_weight: Array
    status: Array


class Pool(NamedTuple):
    """Workers for the Hessian rowsᵀ rows + l2·P, before any is drawn.

    Attributes:
        basis: V, where the workers' coordinates are Vᵀx.
    """

    ensemble: Ensemble
    rows: Rows
    l2: Array
    targets: Array
    prepared: Prepared
    regularizer: Regularizer
    status: Array
    shortcut: Shortcut | None = None
    basis: Array | None = None

    @classmethod
    def of(cls, *fields: Any) -> "Pool":
        """With the sketch's shortcut, if the ensemble takes it."""
        pool = cls(*fields)
        sketch, prepared = pool.ensemble.sketch, pool.prepared
        if not pool.ensemble.takes_shortcut:
            return pool
        build = functools.partial(sketch.shortcut, pool.rows, prepared.capacity, pool.targets)
        if pool.ensemble.differentiates_rows:
            # A singular basis has no derivative where singular values tie, and a wild one near
            # there. The identity stands in, since kept factors must keep their shapes.
            basis = jax.eval_shape(lambda: build().basis)
            return pool._replace(
                basis=None if basis is None else jnp.eye(len(basis), dtype=basis.dtype)
            )
        if sketch._reads_every_row:  # Its workers now hold no block of the rows.
            prepared = dataclasses.replace(prepared, scratch_bytes=0)
        found = build()
        shortcut = dataclasses.replace(found, basis=None)
        return pool._replace(prepared=prepared, shortcut=shortcut, basis=found.basis)

    def detached(self) -> "Pool":
        """To go from one program to the next, which would copy the rows."""
        nothing: Any = None
        return self._replace(rows=nothing, ensemble=nothing)

    def attached(self, rows: Rows, ensemble: Ensemble) -> "Pool":
        return self._replace(rows=rows, ensemble=ensemble.planned(rows, self.targets.shape[1]))

    @property
    def row_axes(self) -> tuple[str, ...]:
        """Mesh axes over which the shares of a sketch are summed."""
        is_whole = self.shortcut or self.ensemble.sketch._is_partition
        return self.rows.split.axes if self.rows.split and not is_whole else ()

    @property
    def worker_axes(self) -> tuple[str, ...]:
        """Mesh axes whose devices each draw their own workers."""
        mesh, split = self.ensemble.mesh, self.rows.split
        axes = mesh.axis_names if mesh else split.axes if split else ()
        # With the row axes last, worker k falls to shard k mod their number.
        last = split.axes if split and self.ensemble.sketch._is_partition else ()
        return tuple(axis for axis in axes if axis not in self.row_axes + last) + last

    def sample(self, key: Array, number: Array, own_key: Array, presampled: Any) -> Operator:
        """One worker's S. A partition is dealt by the `key` that all the workers share."""
        if isinstance(sketch := self.ensemble.sketch, Partition):
            return sketch.deal(self.prepared, self.rows, key, number)
        return sketch.complete(self.prepared, self.rows, own_key, presampled)

    def share(self, operator: Operator) -> tuple[Array, Array | None, Portion | None]:
        """This device's share of S [rows, targets], and of the rest of a `Draw`."""
        portion = getattr(operator, "portion", None) if self.ensemble.sketch._is_partition else None
        if self.shortcut:
            return *self.shortcut.apply(operator, self.rows, self.targets), portion
        return operator.apply(self.rows, self.targets), None, portion

    def draw(self, number: Array, shares: Any, status: Array) -> Draw:
        """From the sum of a worker's shares, and the status of its S."""
        product, kernel, portion = shares
        matrix, targets = jnp.split(product, [self.rows.num_columns], axis=1)
        status = self.ensemble.sketch.status_after(status, product)
        return Draw(number, matrix, targets if targets.size else None, kernel, portion, status)

    def uncentered(self, sketch: Array) -> Array:
        """S [A 1], from the sketch of the centred rows."""
        if (shift := self.rows.shift) is None:
            return sketch
        return sketch + jnp.outer(sketch[:, -1], jnp.append(shift, 0))

    @property
    def adaptive_size(self) -> Array | None:
        """The m in λ′ = λ(1 − d_λ/m), if each worker finds its own; NaN if one has every row."""
        if self.ensemble.rule != "adaptive":
            return None
        if (size := self.prepared.dealt_size) is None:
            return jnp.asarray(self.ensemble.sketch.size, self.l2.dtype)
        return jnp.where(jnp.isinf(size), jnp.nan, size)

    @property
    def factor_bytes(self) -> int:
        """What one worker keeps."""
        return factor_bytes(self.prepared.capacity, self.rows)

    def worker_bytes(self, num_sides: int) -> int:
        """What it takes to draw and factor one, and solve for so many right-hand sides."""
        m, d, k = self.prepared.capacity, self.rows.num_columns, num_sides
        entries = system_entries(m, d, k) + RESULT_COPIES * d * k
        return entries * self.rows.dtype.itemsize + self.prepared.scratch_bytes

    def batch_size(self, num_sides: int) -> int:
        """How many workers to hold at once, at most."""
        ensemble, worker_bytes = self.ensemble, self.worker_bytes(num_sides)
        require_memory(self.prepared.capacity, worker_bytes)
        usual = device.batch_size(worker_bytes, ensemble.lanes)
        if ensemble.batch_size is None or ensemble.dynamic:
            return min(usual, ensemble.batch_size or usual)
        size = min(ensemble.batch_size, ensemble.num_workers)
        device.require(size * worker_bytes, f"batch_size={size}", "Lower batch_size.")
        return size


def factor_bytes(capacity: int, rows: Rows) -> int:
    m, d = capacity, rows.num_columns
    return (m * d + min(m, d) ** 2 + m + d) * rows.dtype.itemsize


def effective_dimension_for(
    ensemble: Ensemble, prepared: Prepared, rows: Rows, l2: Array
) -> tuple[Array, Array]:
    """d_λ, or NaN where it is both unused and costly, and a status."""
    if prepared.effective_dimension is not None:
        return prepared.effective_dimension, ok()
    sends_only_vectors = ensemble.sketch._is_partition and rows.num_shards > 1
    if ensemble.rule == "scaled":
        if sends_only_vectors:
            raise ValueError(
                "local_l2='scaled' needs d_λ, for which every shard would send a d × d matrix. "
                "With a partition of sharded rows, use 'adaptive', 'global' or a number."
            )
        found = leverage.exact_leverage(rows, l2)
        return found.dimension, found.status
    is_wanted = ensemble.is_final and ensemble.rule != "adaptive"
    if is_wanted and not sends_only_vectors and leverage.is_affordable(rows):
        found = leverage.exact_leverage(rows, l2)
        status = found.status if control.leaves_out("optional dimension") else ok()
        return jnp.where(found.status == 0, found.dimension, jnp.nan), status
    return jnp.full((), jnp.nan, rows.dtype), ok()
