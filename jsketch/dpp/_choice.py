"""Chooses between the two samplers by cost."""

from jax import Array

from jsketch._core import Memo, device
from jsketch._matrix import Rows
from jsketch._spectrum import leverage
from jsketch.dpp import _intermediate, _padded_rounds, _spectral
from jsketch.dpp._process import Process

METHODS = ("auto", "spectral", "intermediate")

# Costs are in dense multiply-adds.
_TABLE_COST_PER_ENTRY = 1000
_EXTRA_COMPILATION_COST = 2e10
_ROUND_COST_PER_ENTRY = 1000
_PRODUCTS_PER_DRAW = 12
# Beyond this, a sparse matrix's dense singular vectors would undo its sparsity, which is worth
# so many times the time.
_LARGEST_SPARSE_SPECTRUM, _TIME_FOR_SPARSITY = 2**28, 10


def _intermediate_is_cheaper(rows: Rows, dimension_bound: int, num_draws: int) -> bool:
    if rows.split or _spectral.setup_bytes(rows) > device.current().memory:
        return True
    spectrum_bytes = _spectral.spectrum_bytes(rows)
    room = min(device.current().memory, 3 * spectrum_bytes)
    if _padded_rounds.draw_bytes(rows, dimension_bound) > room:
        return False
    d = rows.num_columns
    spectral = rows.num_rows * rows.rank_bound * (2 * d + _TABLE_COST_PER_ENTRY)
    if rows.matrix.is_sparse and spectrum_bytes > _LARGEST_SPARSE_SPECTRUM:
        spectral *= _TIME_FOR_SPARSITY
    width = leverage.projection_width(rows) or d
    scatter_cost = device.current().scatter_cost
    per_entry = 4 * scatter_cost + width * (scatter_cost if rows.matrix.is_sparse else 1)
    sample_entries = _padded_rounds.num_candidates(rows, dimension_bound) * d
    per_draw = sample_entries * (_PRODUCTS_PER_DRAW * d + _ROUND_COST_PER_ENTRY)
    setup = _EXTRA_COMPILATION_COST + rows.matrix.num_entries * per_entry
    return setup + num_draws * per_draw < spectral


def resolve_method(method: str, rows: Rows, dimension_bound: int, num_draws: int) -> str:
    if method != "auto":
        return method
    cheaper = _intermediate_is_cheaper(rows, dimension_bound, num_draws)
    return "intermediate" if cheaper else "spectral"


def prepare_indices(
    method: str,
    key: Array,
    rows: Rows,
    l2: Array,
    width: int,
    dimension_bound: int,
    memo: Memo | None = None,
) -> Process:
    """Prepares DPP(AAᵀ/λ) by a method that `resolve_method` returned."""
    if method == "spectral":
        return _spectral.prepare_spectral(rows, l2, width, memo=memo)
    return _intermediate.prepare(key, rows, l2, width, dimension_bound, memo)
