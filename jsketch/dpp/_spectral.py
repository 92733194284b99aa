"""The spectral sampler: one decomposition on the host, then draws whose cost is free of n."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import memory
from jsketch._matrix import sharding
from jsketch._matrix.rows import Rows
from jsketch._spectrum.leverage import Leverage
from jsketch.dpp import _callback, _host
from jsketch.dpp._process import Draws, Process

HostSampler = Callable[[_host.Spectrum, np.ndarray, int], tuple[np.ndarray, np.ndarray]]

# The spectrum lives on the device, and the callback copies it in each direction.
_SPECTRUM_COPIES = 3


def spectrum_bytes(rows: Rows) -> int:
    return 2 * 8 * rows.num_rows * rows.rank_bound


def setup_bytes(rows: Rows) -> int:
    return _SPECTRUM_COPIES * (spectrum_bytes(rows) + 8 * rows.matrix.num_entries)


def prepare(
    rows: Rows,
    l2: Array,
    width: int,
    replicas: int = 1,
    projection: HostSampler | None = None,
) -> Process:
    """Decomposes the rows, once for the `replicas` devices of this process that all hold them.

    Args:
        projection: Draws dense rows of a random projection in place of row numbers.
    """
    if rows.split:
        raise ValueError(
            "The spectral DPP sampler, which the surrogates of gaussian and rademacher also use, "
            "would gather the whole of the row-sharded features on one host. Use the surrogate "
            "of a row sampling with method='intermediate'." + sharding.ASSUMED_SPLIT_HINT
        )
    memory.require(
        setup_bytes(rows),
        "The spectral DPP sampler",
        "Use the surrogate of a row sampling with method='intermediate'.",
    )
    spectrum, leverage = _decompose(rows, l2, replicas)
    shape, dtype = ((width, rows.num_rows), rows.dtype) if projection else ((width,), np.int32)

    def on_host(spectrum: list[np.ndarray], seeds: np.ndarray) -> Any:
        arrays = (_callback.from_words(part, np.float64) for part in spectrum)
        sampler = projection or _host.draw_indices
        return sampler(_host.Spectrum(*arrays), _callback.from_words(seeds, np.uint64), width)

    def draw(keys: Array) -> Draws:
        results = (
            jax.ShapeDtypeStruct((len(keys), *shape), dtype),
            jax.ShapeDtypeStruct((len(keys),), np.int32),
        )
        (items, sizes), status = _callback.call_host(
            on_host, results, spectrum, _callback.seeds(keys)
        )
        return Draws(items, sizes, jnp.full(len(keys), status))

    # Each crossing copies the spectrum. Drawing as many bytes keeps a draw's share free of n.
    draw_bytes = 3 * math.prod(shape) * np.dtype(dtype).itemsize
    at_once = min(spectrum_bytes(rows), memory.batch_budget()) // draw_bytes
    return Process(leverage, draw, draw_bytes, max(at_once, 1))


def _decompose(rows: Rows, l2: Array, replicas: int) -> tuple[list[Array], Leverage]:
    n, rank = rows.num_rows, rows.rank_bound

    def on_host(rows: Rows, l2: np.ndarray) -> Any:
        spectrum = _host.decompose(rows.to_host(), float(l2), rows.intercept)
        scores = np.einsum("ij,ij,j->i", spectrum.vectors, spectrum.vectors, spectrum.inclusion)
        return [_callback.to_words(part) for part in spectrum], scores, spectrum.inclusion.sum()

    results = (
        [_callback.words(shape) for shape in ((n, rank), (rank,), (rank, n))],
        jax.ShapeDtypeStruct((n,), rows.dtype),
        jax.ShapeDtypeStruct((), rows.dtype),
    )
    (spectrum, scores, dimension), status = _callback.call_host(
        _callback.shared(on_host, replicas), results, rows, l2
    )
    return spectrum, Leverage(scores, dimension, status)
