"""The spectral sampler: one decomposition on the host, then draws whose cost is free of n.

The decomposition stays there. The device holds only the digest under which to ask for it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Leverage, Rows, padding, sharding
from jsketch._runtime import control, device, pytree, static
from jsketch.dpp import _callback, _host
from jsketch.dpp._host import store
from jsketch.dpp._process import Draws, Process, draws_per_callback

_PROJECTIONS = {"gaussian": _host.draw_gaussian_rows, "rademacher": _host.draw_rademacher_rows}
# The rows in float64, with their scale, and with their columns scaled alike.
_MATRIX_COPIES = 3
_MOST_SPARE_DRAWS = 1024


def spectrum_bytes(rows: Rows) -> int:
    return 2 * 8 * rows.num_rows * rows.rank_bound


def setup_bytes(rows: Rows) -> int:
    return spectrum_bytes(rows) + _MATRIX_COPIES * 8 * rows.matrix.num_entries


def prepare_spectral(rows: Rows, l2: Array, width: int, projection: str | None = None) -> Process:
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
    budget = device.host().memory // 4

    def describe(rows: Rows, l2: np.ndarray) -> Any:
        found = _decomposed(rows, l2, budget)
        vectors, inclusion, _ = found.at(float(l2))
        scores = np.einsum("ij,ij,j->i", vectors, vectors, inclusion)
        return np.frombuffer(found.digest, np.uint8), scores, inclusion.sum()

    description = [
        jax.ShapeDtypeStruct((store.DIGEST_BYTES,), np.uint8),
        jax.ShapeDtypeStruct((rows.num_rows,), rows.dtype),
        jax.ShapeDtypeStruct((), rows.dtype),
    ]
    (digest, scores, dimension), status = _callback.call_host(describe, description, rows, l2)
    shape, dtype = _item_type(rows, width, projection)
    draw_bytes = 3 * math.prod(shape) * np.dtype(dtype).itemsize
    return Spectral(
        Leverage(scores, dimension, status),
        width,
        draw_bytes,
        digest,
        l2,
        projection,
        budget,
        draws_per_callback=min(draws_per_callback(), device.batch_size(draw_bytes)),
        spare_draws=device.spare_size(draw_bytes, _MOST_SPARE_DRAWS),
    )


def _decomposed(rows: Rows, l2: np.ndarray, budget: int) -> store.Decomposition:
    return store.decomposed(rows.to_host(), float(l2), rows.intercept, budget)


def _item_type(rows: Rows, width: int, projection: str | None) -> tuple[tuple[int, ...], Any]:
    return ((width, rows.num_rows), rows.dtype) if projection else ((width,), np.int32)


@pytree
class Spectral(Process):
    """`budget` is the bytes that the host's store may take."""

    digest: Array
    l2: Array
    projection: str | None = static()
    budget: int = static()

    def draw(self, rows: Rows, pair: Array, counts: Array | None = None) -> Draws:
        width, projection, budget, count = self.width, self.projection, self.budget, len(pair[0])

        def draw_from(
            source: Rows | np.ndarray, l2: np.ndarray, counts: np.ndarray, seeds: np.ndarray
        ) -> Any:
            if isinstance(source, Rows):
                found: Any = _decomposed(source, l2, budget)
            elif (found := store.find(source.tobytes())) is None:
                raise LookupError("The decomposition has left the store.")
            sampler = _PROJECTIONS[projection] if projection else _host.draw_indices
            current, upcoming = (
                _callback.from_words(words, np.uint64)[: max(used, 1)]
                for words, used in zip(seeds, counts, strict=True)
            )
            drawn = found.draw(
                sampler, float(l2), width, current, upcoming, dense_rows=bool(projection)
            )
            return [padding.repeat_last_row(part, count) for part in drawn]

        shape, dtype = _item_type(rows, width, projection)
        results = (
            jax.ShapeDtypeStruct((count, *shape), dtype),
            jax.ShapeDtypeStruct((count,), np.int32),
        )
        counts = jnp.full(2, count, jnp.int32) if counts is None else counts
        arguments = self.l2, counts, jax.vmap(_callback.seeds)(pair)
        drawn, code = _callback.call_host(draw_from, results, self.digest, *arguments)
        # The rows cross again only if the host has had to drop their decomposition.
        (items, sizes), code = control.fallback(
            control.in_any_lane((code != 0) & (self.leverage.status == 0)),
            lambda: _callback.call_host(draw_from, results, rows, *arguments),
            lambda: (drawn, code),
        )
        return Draws(items, sizes, jnp.full(count, code))
