"""Marquardt's scaling: a unit for each column of a sketch, in which their curvatures are alike.

A column near the median keeps the unit 1. A network's weights share their units, and what
differs between their curvatures is worth keeping: damping should hold back those that matter less.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Outer, OuterRows

# A curvature may be these factors below and above the median. Ten times further, it becomes that.
_BELOW, _ABOVE, _RAMP = 1e2, 1e3, 10
# On minibatches a high one is only cut to this, which float32 can resolve. There a network on raw
# columns needs its stiffest directions to stay nearly undamped, and fails if they are cut to 1e3.
_STIFFEST = 2e4
_MOST_FOR_MEDIAN = 256
# A column is rare if it has under this share of the usual number of entries.
_RARE_SHARE = 0.5


def column_units(matrix: Any, l2: Array, x: Array, is_full: Array) -> OuterRows:
    """One row, laid out as the matrix's are, so that outer products stay so when they are scaled.

    Args:
        matrix: An array or `OuterRows`, whose Gram matrix is the curvature less `l2`.
        x: The parameters.
        is_full: Whether the batch is the whole data.
    """
    rows = matrix if isinstance(matrix, OuterRows) else OuterRows((matrix,))
    squares, sizes, rights = [], [], []
    for block, size in zip(rows.blocks, rows.split(jnp.abs(x)), strict=True):
        if not isinstance(block, Outer):
            right, square = None, block**2
        else:
            size = size.reshape(block.left.shape[-1], -1)
            right = _units(
                _left_squares(Outer(block.right, block.left)), l2, size.mean(axis=0), is_full
            )
            square = _left_squares(Outer(block.left, block.right * right))
            size = (size / right).mean(axis=1)
        squares.append(square)
        sizes.append(size)
        rights.append(right)
    joined = _units(jnp.concatenate(squares, axis=1), l2, jnp.concatenate(sizes), is_full)
    lefts = jnp.split(joined, np.cumsum([len(size) for size in sizes[:-1]], dtype=int))
    return OuterRows(
        tuple(
            left[None] if right is None else Outer(left[None, None], right[None, None])
            for left, right in zip(lefts, rights, strict=True)
        )
    )


def in_units(matrix: Any, units: OuterRows) -> Any:
    if isinstance(matrix, OuterRows):
        return jax.tree.map(jnp.multiply, matrix, units)
    return matrix * units.blocks[0]


def _left_squares(block: Outer) -> Array:
    """Each row's mean square over the right index, without the products between terms."""
    return jnp.sum(block.left**2 * jnp.mean(block.right**2, axis=2, keepdims=True), axis=1)


def _units(squares: Array, l2: Array, sizes: Array, is_full: Array) -> Array:
    totals, counts = squares.sum(axis=0), (squares > 0).sum(axis=0)
    logs = jnp.log(jnp.stack([jnp.where(totals > 0, totals + l2, 0), sizes]))
    logs = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
    medians = jnp.nanmedian(logs[:, :: math.ceil(len(sizes) / _MOST_FOR_MEDIAN)], 1, keepdims=True)
    gaps, size_gaps = jnp.nan_to_num(logs - medians)
    # A saturated neuron has little curvature too, and a long step would only saturate it more. So
    # a unit rises no further than the parameter's size bears out. While all are zero it rises
    # freely, unless the column is so rare that it may be small by chance.
    is_free = ~sizes.any() & (counts >= _RARE_SHARE * counts.mean(where=counts > 0))
    gaps = jnp.where(is_free, gaps, jnp.maximum(gaps, -2 * jnp.maximum(size_gaps, 0)))
    excess = jnp.maximum(-gaps - math.log(_BELOW), gaps - math.log(_ABOVE))
    to_median = jnp.clip(excess / math.log(_RAMP), 0, 1) * gaps
    to_stiffest = jnp.maximum(gaps - math.log(_STIFFEST), 0)
    return jnp.exp(-jnp.where(is_full | (gaps < 0), to_median, to_stiffest) / 2)
