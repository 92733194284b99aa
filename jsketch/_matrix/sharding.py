"""Rows that are split over the devices of a mesh."""

import dataclasses
import math
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jsketch._core import control

T = TypeVar("T")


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


def require_mesh(name: str, mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"{name} must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return mesh


def split_evenly(mesh: Mesh | AbstractMesh, axes: tuple[str, ...], num_rows: int) -> RowSplit:
    num_shards = math.prod(mesh.shape[axis] for axis in axes)
    return RowSplit(mesh, axes, _fill_blocks(num_rows, num_shards))


def _fill_blocks(num_rows: int, num_blocks: int) -> tuple[int, ...]:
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


def distribute(mesh: Mesh, *arrays: Any) -> tuple[RowSplit, Any]:
    """Spreads each process's rows over its own devices. Every process must call this."""
    if not all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(arrays)):
        raise TypeError("shard_over needs dense features: sparse ones stay on one device.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays)):
        raise TypeError("shard_over places data on devices: build the problem outside jit.")
    devices = list(mesh.devices.flat)
    local = [s for s, device in enumerate(devices) if device.process_index == jax.process_index()]
    counts = np.zeros(mesh.size, np.int32)
    counts[local] = _fill_blocks(len(arrays[0]), len(local))
    starts = np.cumsum(counts) - counts
    if len(local) < mesh.size:
        layouts = [(leaf.shape[1:], str(leaf.dtype)) for leaf in jax.tree.leaves(arrays)]
        multihost_utils.assert_equal(
            np.uint32(zlib.crc32(repr(layouts).encode())),
            "Every process must pass the same columns and types, and weights or none.",
        )
        counts = multihost_utils.process_allgather(counts).sum(axis=0)
    split = RowSplit(mesh, tuple(mesh.axis_names), tuple(counts.tolist()))
    size, sharding = max(split.counts), NamedSharding(mesh, PartitionSpec(split.axes))

    def place(rows: Any) -> Array:
        # Padding repeats real rows, so it is valid input for any loss.
        blocks = [
            jax.device_put(
                np.asarray(rows).take(starts[s] + np.arange(size), 0, mode="clip"), devices[s]
            )
            for s in local
        ]
        shape = (size * mesh.size, *rows.shape[1:])
        return jax.make_array_from_single_device_arrays(shape, sharding, blocks)

    return split, jax.tree.map(place, arrays)


def on_mesh(
    function: Callable[..., T],
    by_row: Any,
    shared: Any,
    split: RowSplit | None,
    mesh: Mesh | None = None,
    *,
    returns_rows: Any = False,
) -> T:
    """Runs `function(by_row, shared)` on each device, with its block of the `by_row` leaves.

    With no split and no mesh it is a plain call. The result must be the same on every device,
    but for the parts that `returns_rows` flags as having one entry for each local row.
    """
    if split and mesh and dict(split.mesh.shape) != dict(mesh.shape):
        raise ValueError(f"mesh must be the mesh that holds the features, {split.mesh}.")
    devices = mesh or (split.mesh if split else None)
    if devices is None:
        return control.call(function, by_row, shared)
    rows = PartitionSpec(split.axes) if split else PartitionSpec()
    if AxisType.Explicit in devices.axis_types:
        by_row, shared = _reshard(by_row, devices, rows), _reshard(shared, devices, PartitionSpec())
    return jax.shard_map(
        lambda *args: control.call(function, *args),
        mesh=devices,
        in_specs=(rows, PartitionSpec()),
        out_specs=jax.tree.map(lambda flag: rows if flag else PartitionSpec(), returns_rows),
        check_vma=False,
    )(by_row, shared)


def _reshard(tree: T, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> T:
    explicit = [axis for entry in spec for axis in _as_tuple(entry) if axis in mesh.explicit_axes]
    sharding = NamedSharding(mesh, PartitionSpec(tuple(explicit)) if explicit else PartitionSpec())
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding), tree)


def _as_tuple(entry: Any) -> tuple[str, ...]:
    return entry if isinstance(entry, tuple) else (entry,)
