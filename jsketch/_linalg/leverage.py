"""Ridge leverage scores aᵢᵀ(AᵀA + λI)⁻¹aᵢ and their sum d_λ, exact or estimated."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import factor, ops
from jsketch._linalg.matrices import embedding
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.rows import Rows
from jsketch._linalg.wide import is_wide, row_space
from jsketch._runtime import Status, control, device, fail_if, first_failure

# Square matrices alive at once while factoring.
_FACTOR_COPIES = 12
_AFFORDABLE_COST = 1e10
_EMBEDDING_ROWS_PER_COLUMN = 16
_SMALLEST_EMBEDDING = 256
# A score exceeds its projected estimate by more than this factor with probability at most
# exp(−_TAIL_RATE · width), by Chernoff's bound for χ².
_PROJECTION_SLACK = 4.0
_TAIL_RATE = (math.log(_PROJECTION_SLACK) + 1 / _PROJECTION_SLACK - 1) / 2
_BOUND_FAILURE_PROBABILITY = 1e-6
_ROUNDING_SLACK = 1.02
_PANEL_WIDTH, _MOST_PANELS = 192, 4


class Leverage(NamedTuple):
    scores: Array
    dimension: Array
    status: Array


class Whitening(NamedTuple):
    """For C ≈ AᵀA: transformᵀ (C + λI) transform = I, and `penalty` is the share of λI in it."""

    transform: Array
    penalty: Array
    dimension: Array  # tr(C (C + λI)⁻¹)
    status: Array


def factor_side(rows: Rows) -> int:
    return rows.rank_bound if is_wide(rows) else rows.num_columns


def factoring_bytes(rows: Rows) -> int:
    return _FACTOR_COPIES * factor_side(rows) ** 2 * rows.dtype.itemsize


def is_affordable(rows: Rows) -> bool:
    """Whether exact scores take no more than seconds."""
    cost = rows.matrix.num_entries * rows.rank_bound + rows.rank_bound**3
    return cost <= _AFFORDABLE_COST and factoring_bytes(rows) <= device.current().memory


def _require_memory(num_bytes: int) -> None:
    device.require(
        num_bytes,
        "Computing d_λ or leverage scores",
        "Use local_l2='adaptive' with a uniform, row norm or projection sketch.",
    )


def _whiten(rows: Rows, l2: Array, penalized: Array) -> Whitening:
    factored = factor.factorize(rows, l2, penalized)
    upper, penalties = factored.upper, l2 * penalized
    transform = ops.invert_upper(upper)
    roots = jnp.sqrt(penalties)[:, None] * transform
    absent = control.cond(
        control.in_any_lane(factored.constraints.any()),
        lambda: factored.constraints @ transform,
        lambda: jnp.zeros_like(transform),
    )
    # Column j adds 1 − penalty[j, j] to d_λ. Where λ dwarfs the column that would cancel, so the
    # leading term, 1 − λ/upper[j, j]², comes from the column itself.
    squares, pivots = rows.column_squares(), jnp.diagonal(upper) ** 2
    above = jnp.sum(jnp.triu(upper, 1) ** 2 - factored.constraints**2, axis=0)
    leading = jnp.where(squares < penalties, squares - above, pivots - penalties) / pivots
    dimension = jnp.sum(leading - jnp.sum(jnp.triu(roots, 1) ** 2 + absent**2, axis=0))
    return Whitening(
        transform,
        roots.T @ roots + absent.T @ absent,
        jnp.maximum(dimension, 0),
        fail_if(~factored.resolved, Status.ILL_CONDITIONED),
    )


def exact_leverage(rows: Rows, l2: Array) -> Leverage:
    """The dimension does not depend on the scores, so they cost nothing unless they are used."""
    _require_memory(factoring_bytes(rows))
    resolved = jnp.array(True)
    if is_wide(rows):
        space = row_space(rows)
        rows, resolved = space.rows, space.resolves(l2)
    whitening = _whiten(rows, l2, rows.penalized)
    status = first_failure(fail_if(~resolved, Status.ILL_CONDITIONED), whitening.status)
    return Leverage(rows.squares_after(whitening.transform), whitening.dimension, status)


def dimension_bound(rows: Rows, l2: Array) -> Array:
    """At least d_λ, from one pass: it is d_λ if the columns are orthogonal (Schur and Horn)."""
    squares = rows.column_squares()
    return jnp.sum(ops.divide(squares, squares + l2 * rows.penalized))


def squares_after_upper(rows: Rows, upper: Array) -> Array:
    """As `Rows.squares_after`, by panels of columns that skip most of the triangle's zeros."""
    d = rows.num_columns
    count = min(max(d // _PANEL_WIDTH, 1), _MOST_PANELS)
    ends = [d * (panel + 1) // count for panel in range(count)]
    panels = [upper[:end, start:end] for start, end in itertools.pairwise([0, *ends])]

    def squares(block: Array) -> Array:
        parts = [jnp.sum((block[:, : len(panel)] @ panel) ** 2, axis=1) for panel in panels]
        return functools.reduce(jnp.add, parts)

    return rows.map_blocks(squares)


def embedding_size(rows: Rows) -> int:
    return max(_EMBEDDING_ROWS_PER_COLUMN * rows.num_columns, _SMALLEST_EMBEDDING)


def approximate_whitening(key: Array, rows: Rows, l2: Array, size: int) -> Whitening:
    """Takes C from a sparse embedding of the rows into `size` rows, if they are more."""
    d = rows.num_columns
    is_exact = rows.num_rows <= size
    _require_memory((_FACTOR_COPIES * d + (0 if is_exact else 2 * size)) * d * rows.dtype.itemsize)
    if is_exact:
        return _whiten(rows, l2, rows.penalized)
    embedded = rows.total(rows.scatter(*embedding.sparse_signs(key, rows, size), size))
    return _whiten(Rows.of(Dense(embedded)), l2, rows.penalized)


def projection_width(rows: Rows) -> int | None:
    """How many random directions estimate every score, or None if all d cost little more."""
    width = math.ceil(math.log(rows.num_rows / _BOUND_FAILURE_PROBABILITY) / _TAIL_RATE)
    return width if 3 * width < 2 * rows.num_columns else None


def score_slack(rows: Rows) -> float:
    """The factor by which `projected_scores` may fall short, but for one time in a million."""
    return _PROJECTION_SLACK if projection_width(rows) else _ROUNDING_SLACK


def projected_scores(key: Array, rows: Rows, whitening: Whitening) -> Array:
    transform = whitening.transform
    if width := projection_width(rows):
        transform = transform @ embedding.norm_preserving(key, len(transform), width, rows.dtype)
    return rows.squares_after(transform)


def approximate_leverage(key: Array, rows: Rows, l2: Array) -> Leverage:
    """Costs O(nnz·log n + d³)."""
    if is_wide(rows):
        return exact_leverage(rows, l2)
    embedding_key, projection_key = jax.random.split(key)
    whitening = approximate_whitening(embedding_key, rows, l2, embedding_size(rows))
    scores = projected_scores(projection_key, rows, whitening)
    return Leverage(scores, whitening.dimension, whitening.status)
