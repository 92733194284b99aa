"""The spectral sampler: one decomposition on the host, then draws whose cost is free of n.

The decomposition stays there. The device holds only the digest under which to ask for it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import Memo, control, device, once
from jsketch._matrix import Rows, padding, sharding
from jsketch._spectrum import Leverage
from jsketch.dpp import _callback, _host
from jsketch.dpp._host import store
from jsketch.dpp._process import Draws, Process, draws_per_crossing

_PROJECTIONS = {"gaussian": _host.draw_gaussian_rows, "rademacher": _host.draw_rademacher_rows}
# The rows in float64, with their scale, and with their columns scaled alike.
_MATRIX_COPIES = 3
_MOST_SPARE_DRAWS = 1024


def spectrum_bytes(rows: Rows) -> int:
    return 2 * 8 * rows.num_rows * rows.rank_bound


def setup_bytes(rows: Rows) -> int:
    return spectrum_bytes(rows) + _MATRIX_COPIES * 8 * rows.matrix.num_entries


def prepare_spectral(
    rows: Rows, l2: Array, width: int, projection: str | None = None, memo: Memo | None = None
) -> Process:
    """Decomposes the rows, unless the host has just done so for another device, call or `l2`.

    Args:
        projection: Draws dense rows of this random projection in place of row numbers.
    """
    if rows.split:
        raise ValueError(
            "The spectral DPP sampler, which the surrogates of gaussian and rademacher also use, "
            "would gather the whole of the row-sharded features on one host. Use the surrogate "
            "of a row sampling with method='intermediate'." + sharding.ASSUMED_SPLIT_HINT
        )
    device.require(
        setup_bytes(rows),
        "The spectral DPP sampler",
        "Use the surrogate of a row sampling with method='intermediate'.",
        on_host=True,
    )
    shape, dtype = ((width, rows.num_rows), rows.dtype) if projection else ((width,), np.int32)
    budget = device.host().memory // 4

    def decomposed(rows: Rows, l2: np.ndarray) -> store.Decomposition:
        return store.decomposed(rows.to_host(), float(l2), rows.intercept, budget)

    def describe(rows: Rows, l2: np.ndarray) -> Any:
        found = decomposed(rows, l2)
        vectors, inclusion, _ = found.at(float(l2))
        scores = np.einsum("ij,ij,j->i", vectors, vectors, inclusion)
        return np.frombuffer(found.digest, np.uint8), scores, inclusion.sum()

    def draw_from(
        source: Rows | np.ndarray, l2: np.ndarray, counts: np.ndarray, seeds: np.ndarray
    ) -> Any:
        found = decomposed(source, l2) if isinstance(source, Rows) else store.find(source.tobytes())
        if found is None:
            raise LookupError("The decomposition has left the store.")
        sampler = _PROJECTIONS[projection] if projection else _host.draw_indices
        current, upcoming = (
            _callback.from_words(words, np.uint64)[: max(count, 1)]
            for words, count in zip(seeds, counts, strict=True)
        )
        items, sizes = found.draw(
            sampler, float(l2), width, current, upcoming, dense_rows=bool(projection)
        )
        count = len(seeds[0])
        return padding.repeat_last_row(items, count), padding.repeat_last_row(sizes, count)

    description = [
        jax.ShapeDtypeStruct((store.DIGEST_BYTES,), np.uint8),
        jax.ShapeDtypeStruct((rows.num_rows,), rows.dtype),
        jax.ShapeDtypeStruct((), rows.dtype),
    ]
    (digest, scores, dimension), status = once(
        memo, "spectrum", lambda: _callback.call_host(describe, description, rows, l2)
    )

    def draw(pair: Array, counts: Array | None = None) -> Draws:
        keys = pair[0]
        results = (
            jax.ShapeDtypeStruct((len(keys), *shape), dtype),
            jax.ShapeDtypeStruct((len(keys),), np.int32),
        )
        counts = jnp.full(2, len(keys), jnp.int32) if counts is None else counts
        arguments = l2, counts, jax.vmap(_callback.seeds)(pair)
        drawn, code = _callback.call_host(draw_from, results, digest, *arguments)
        # The rows cross again only if the host has had to drop their decomposition.
        (items, sizes), code = control.fallback(
            control.in_any_lane((code != 0) & (status == 0)),
            lambda: _callback.call_host(draw_from, results, rows, *arguments),
            lambda: (drawn, code),
        )
        return Draws(items, sizes, jnp.full(len(keys), code))

    draw_bytes = 3 * math.prod(shape) * np.dtype(dtype).itemsize
    at_once = min(draws_per_crossing(), device.batch_size(draw_bytes))
    spare = device.spare_size(draw_bytes, _MOST_SPARE_DRAWS)
    return Process(Leverage(scores, dimension, status), draw, draw_bytes, at_once, spare)
