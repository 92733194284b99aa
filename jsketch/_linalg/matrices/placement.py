"""Putting each process's rows on its own devices, in equal blocks."""

import zlib
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsketch._linalg.matrices import sparse
from jsketch._linalg.matrices.base import Matrix
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.sharding import RowSplit, fill_blocks


def distribute(mesh: Mesh, features: Any, *others: Any) -> tuple[RowSplit, Matrix, Any]:
    """Spreads checked features and other arrays over a mesh. Every process must call this."""
    leaves = jax.tree.leaves((features, others))
    _require_placeable(mesh, leaves)
    devices = list(mesh.devices.flat)
    local = [s for s, device in enumerate(devices) if device.process_index == jax.process_index()]

    def everyones(own: np.ndarray) -> np.ndarray:
        return multihost_utils.process_allgather(own) if len(local) < mesh.size else own[None]

    if len(local) < mesh.size:
        layouts: list[Any] = [(a.shape[1:], str(a.dtype), scipy.sparse.issparse(a)) for a in leaves]
        layouts += [part is None for part in others]
        multihost_utils.assert_equal(
            np.uint32(zlib.crc32(repr(layouts).encode())),
            "Every process must pass the same columns and types, all dense or all sparse, and "
            "weights or none, and an offset or none.",
        )
    counts = np.zeros(mesh.size, np.int32)
    counts[local] = fill_blocks(features.shape[0], len(local))
    ranges = [
        slice(end - counts[s], end) for s, end in zip(local, np.cumsum(counts[local]), strict=True)
    ]
    split = RowSplit(mesh, tuple(mesh.axis_names), tuple(everyones(counts).sum(axis=0).tolist()))
    size, sharding = max(split.counts), NamedSharding(mesh, PartitionSpec(split.axes))

    def joined(*blocks: Array) -> Array:
        shape = (len(blocks[0]) * mesh.size, *blocks[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, sharding, list(blocks))

    def placed(blocks: Any) -> Any:
        """One at a time, so that the host never holds a second copy of them all."""
        pairs = zip(blocks, local, strict=True)
        return jax.tree.map(joined, *(jax.device_put(block, devices[s]) for block, s in pairs))

    def dense(rows: Any) -> Array:
        # Padding repeats real rows, so it is valid input for any loss.
        return placed(
            np.asarray(rows).take(r.start + np.arange(size), 0, mode="clip") for r in ranges
        )

    if not scipy.sparse.issparse(features):
        return split, Dense(dense(features)), jax.tree.map(dense, others)
    most = max(features.indptr[r.stop] - features.indptr[r.start] for r in ranges)
    layout = sparse.Layout.of(features)._replace(num_entries=np.int32(most))
    layout = sparse.Layout(*map(everyones, layout)).common()
    blocks = (sparse.block(features[r], size, layout, mesh.size) for r in ranges)
    return split, placed(blocks), jax.tree.map(dense, others)


def _require_placeable(mesh: Mesh, leaves: list[Any]) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "shard_over places data on devices: build the problem outside jit, grad and vmap, or "
            "leave it out and pass dense features that are sharded by rows."
        )
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        raise ValueError(
            "shard_over takes each process's own rows, but these arrays already span several "
            "processes. Leave it out: features that are sharded by rows stay sharded."
        )
    if len({device.process_index for device in mesh.devices.flat}) not in (1, jax.process_count()):
        raise ValueError("shard_over must hold the devices of one process, or some of each.")
