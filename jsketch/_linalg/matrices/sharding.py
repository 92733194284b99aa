"""Rows that are split over the devices of a mesh."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jsketch._runtime import checks, control, device, pytree, static

T = TypeVar("T")

# How a result of `on_mesh` lies: the same on every device, or with a first axis that is split
# like the rows, or over all the devices.
SAME, BY_ROW, BY_DEVICE = "same", "by row", "by device"

ASSUMED_SPLIT_HINT = (
    " Inside jit, any features on a mesh with automatic axes count as sharded: if they are not, "
    "build the problem outside jit."
)


@dataclasses.dataclass(frozen=True)
class RowSplit:
    """Equal blocks of rows along `axes`; block s holds `counts[s]` real rows, then padding."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str, ...]
    counts: tuple[int, ...]

    def local_range(self) -> tuple[Array, Array]:
        """On a device: the global number of its first row, and how many rows it has."""
        shard = lax.axis_index(self.axes)
        offsets = np.cumsum((0, *self.counts), dtype=np.int32)
        return jnp.asarray(offsets)[shard], jnp.asarray(self.counts, jnp.int32)[shard]

    def is_on(self, mesh: Mesh) -> bool:
        is_abstract = isinstance(self.mesh, AbstractMesh)
        return self.mesh == (mesh.abstract_mesh if is_abstract else mesh)

    def padded(self, rows: Array) -> Array:
        """From all the real rows, the blocks end to end. Padding repeats real rows."""
        if min(self.counts) == (size := max(self.counts)):
            return rows
        starts = jnp.asarray(np.cumsum((0, *self.counts[:-1]), dtype=np.int32))
        numbers = starts[:, None] + jnp.arange(size, dtype=jnp.int32)[None, :]
        return jnp.take(_replicated(rows), numbers.reshape(-1), axis=0, mode="clip")


@pytree
class PerRow:
    """An argument with one entry for each row. `on_mesh` splits it as it does the rows."""

    values: Array
    name: str = static()

    def require_length(self, num_rows: int) -> None:
        if len(self.values) != num_rows:
            raise ValueError(
                f"{self.name} must have one entry for each of the {num_rows} rows, "
                f"got {len(self.values)}."
            )


def require_mesh(name: str, mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"{name} must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    if mesh is not None and jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError(
            f"{name} cannot be given inside shard_map or pmap, where each device is on its own."
        )
    return mesh


def unplaced(x: Any) -> Any:
    """Frees a result from its mesh, to start a call on any other and compile nothing new."""
    is_placed = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed
    is_placed = is_placed and (device.is_cpu() or jax.device_count() > 1)
    return values if is_placed and (values := checks.known(x)) is not None else x


def split_evenly(mesh: Mesh | AbstractMesh, axes: tuple[str, ...], num_rows: int) -> RowSplit:
    num_shards = math.prod(mesh.shape[axis] for axis in axes)
    return RowSplit(mesh, axes, fill_blocks(num_rows, num_shards))


def fill_blocks(num_rows: int, num_blocks: int) -> tuple[int, ...]:
    size = math.ceil(num_rows / num_blocks)
    return tuple(min(max(num_rows - block * size, 0), size) for block in range(num_blocks))


def existing_split(features: Any) -> RowSplit | None:
    """How the caller has already sharded the features, if at all."""
    if not isinstance(features, jax.Array):
        return None
    traced = isinstance(features, jax.core.Tracer)
    sharding = jax.typeof(features).sharding if traced else features.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return None
    mesh, (row_axes, column_axes) = sharding.mesh, (*sharding.spec, None, None)[:2]
    if mesh.manual_axes:  # Inside the caller's shard_map, each device has a problem of its own.
        return None
    if column_axes:
        raise ValueError("features may be sharded by rows only, but their columns are sharded.")
    if traced and not row_axes and len(features) % mesh.size == 0:
        # Tracing hides a split over automatic axes. Assuming one never gathers the matrix.
        row_axes = mesh.auto_axes
    return split_evenly(mesh, _as_tuple(row_axes), len(features)) if row_axes else None


def on_mesh(
    function: Callable[..., T],
    by_row: Any,
    shared: Any,
    split: RowSplit | None,
    mesh: Mesh | None = None,
    *,
    by_device: tuple[Any, ...] = (),
    returns: Any = SAME,
) -> T:
    """Runs `function(by_row, shared, *by_device)` on each device, with its block of those leaves.

    With no split and no mesh it is a plain call. `returns` says how the result lies, as a prefix
    of its pytree.
    """
    if split and mesh and not split.is_on(mesh):
        raise ValueError(f"mesh must be the mesh that holds the features, {split.mesh}.")
    devices = mesh or (split.mesh if split else None)
    if devices is None:
        return control.call(function, *jax.tree.map(_replicated, (by_row, shared, *by_device)))
    rows, everywhere = PartitionSpec(split.axes) if split else PartitionSpec(), PartitionSpec()
    if split:
        shared = _map_per_row(lambda part: _laid_out(part, split), lambda leaf: leaf, shared)
    layouts = {SAME: everywhere, BY_ROW: rows, BY_DEVICE: PartitionSpec(devices.axis_names)}
    specs = (
        jax.tree.map(lambda _: rows, by_row),
        _map_per_row(lambda part: PerRow(rows, part.name), lambda _: everywhere, shared),  # type: ignore[arg-type]
        *jax.tree.map(lambda _: layouts[BY_DEVICE], by_device),
    )
    args = (by_row, shared, *by_device)
    if devices.explicit_axes:
        args = jax.tree.map(lambda leaf, spec: _reshard(leaf, devices, spec), args, specs)
    return jax.shard_map(
        lambda args: control.call(function, *args),
        mesh=devices,
        in_specs=(specs,),
        out_specs=jax.tree.map(layouts.get, returns),
        check_vma=False,
    )(args)


def sum_symmetric(matrix: Array, axes: tuple[str, ...]) -> Array:
    """`psum` in half the bytes: row i sends its d/2 entries after the diagonal, wrapping round."""
    d = len(matrix)
    i = jnp.arange(d, dtype=jnp.int32)[:, None]
    half = lax.psum(matrix[i, (i + i.T[:, : d // 2 + 1]) % d], axes)
    offsets = (i.T - i) % d
    sent = half[i, jnp.minimum(offsets, d // 2)]
    return jnp.where(offsets <= d // 2, sent, sent.T)


def own_share(batch: T, axes: tuple[str, ...]) -> T:
    """On a device: its equal part of the leading axis of every leaf."""

    def part(leaf: Array) -> Array:
        size = len(leaf) // lax.axis_size(axes)
        return lax.dynamic_slice_in_dim(leaf, lax.axis_index(axes) * size, size)

    return jax.tree.map(part, batch)


def share_out(function: Callable[..., T], axes: tuple[str, ...], partial: Any, common: Any) -> T:
    """`function(*psum(partial), *common)` on a batch, each device doing a part if it divides."""
    if len(partial[0]) % lax.axis_size(axes):
        return function(*lax.psum(partial, axes), *common)
    own = function(*lax.psum_scatter(partial, axes, tiled=True), *own_share(common, axes))
    return lax.all_gather(own, axes, tiled=True)


def _map_per_row(per_row: Callable[[PerRow], Any], other: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: per_row(node) if isinstance(node, PerRow) else other(node),
        tree,
        is_leaf=lambda node: isinstance(node, PerRow),
    )


def _laid_out(part: PerRow, split: RowSplit) -> PerRow:
    part.require_length(sum(split.counts))
    return PerRow(split.padded(part.values), part.name)


def _replicated(leaf: Any) -> Any:
    """Drops a split over explicit axes, whose typing rules the library's code does not follow."""
    sharding = jax.typeof(leaf).sharding
    return _reshard(leaf, sharding.mesh, PartitionSpec()) if any(sharding.spec) else leaf


def _reshard(leaf: Any, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Array:
    explicit = [axis for entry in spec for axis in _as_tuple(entry) if axis in mesh.explicit_axes]
    spec = PartitionSpec(tuple(explicit)) if explicit else PartitionSpec()
    return jax.sharding.reshard(leaf, NamedSharding(mesh, spec))


def _as_tuple(entry: Any) -> tuple[str, ...]:
    return entry if isinstance(entry, tuple) else (entry,)
