"""Chooses between the two samplers by cost."""

from jax import Array

from jsketch._linalg import Rows, leverage
from jsketch._runtime import device
from jsketch.dpp import _callback, _intermediate, _padded_rounds, _spectral
from jsketch.dpp._process import Process

METHODS = ("auto", "spectral", "intermediate")

# Costs are in dense multiply-adds.
_TABLE_COST_PER_ENTRY = 1000
_EXTRA_COMPILATION_SECONDS = 0.2
_ROUND_COST_PER_ENTRY = 1000
_PRODUCTS_PER_DRAW = 12
# Beyond this, the singular vectors would undo a matrix's sparsity, or fill the host with what an
# accelerator already holds. Avoiding that is worth so many times the time.
_LARGE_SPECTRUM_BYTES, _TIME_TO_AVOID_IT = 2**28, 10


def _intermediate_is_cheaper(rows: Rows, dimension_bound: int, num_draws: int) -> bool:
    here, host = device.current(), device.host()
    if rows.split or _spectral.setup_bytes(rows) > host.memory:
        return True
    spectrum_bytes = _spectral.spectrum_bytes(rows)
    room = min(here.memory, host.memory, 3 * spectrum_bytes)
    if _padded_rounds.draw_bytes(rows, dimension_bound) > room:
        return False

    d, is_sparse, is_apart = rows.num_columns, rows.matrix.is_sparse, not device.is_cpu()
    spectral = rows.num_rows * rows.rank_bound * (2 * d + _TABLE_COST_PER_ENTRY) / host.rate
    if (is_sparse or is_apart) and spectrum_bytes > _LARGE_SPECTRUM_BYTES:
        spectral *= _TIME_TO_AVOID_IT
    width = leverage.projection_width(rows) or d
    per_entry = 4 * here.scatter_cost + width * (here.scatter_cost if is_sparse else 1)
    setup = _EXTRA_COMPILATION_SECONDS + rows.matrix.num_entries * per_entry / here.rate
    per_sampled = (_PRODUCTS_PER_DRAW * d + _ROUND_COST_PER_ENTRY) / here.rate
    per_sampled += is_apart * _callback.SENDING_COST / host.rate
    sampled = num_draws * _padded_rounds.num_candidates(rows, dimension_bound) * d
    return setup + sampled * per_sampled < spectral


def resolve_method(method: str, rows: Rows, dimension_bound: int, num_draws: int) -> str:
    if method != "auto":
        return method
    cheaper = _intermediate_is_cheaper(rows, dimension_bound, num_draws)
    return "intermediate" if cheaper else "spectral"


def prepare_indices(
    method: str, key: Array, rows: Rows, l2: Array, width: int, dimension_bound: int
) -> Process:
    """Prepares DPP(AAᵀ/λ) by a method that `resolve_method` returned."""
    if method == "spectral":
        return _spectral.prepare_spectral(rows, l2, width)
    return _intermediate.prepare(key, rows, l2, width, dimension_bound)
