"""Exact draws from DPPs on a finite set of rows."""

import numpy as np

from jsketch.dpp._host.projection import Propose, draw_projections
from jsketch.dpp._host.spectrum import Spectrum, chunks, keep_directions
from jsketch.dpp._host.streams import invert_cumulative

# Smaller eigenvalues of a kernel of norm at most 1 are rounding error.
_LEAST_INCLUSION = 1e-13
# Up to here a product with a 0/1 matrix picks columns faster than indexing does.
_LARGEST_RANK_TO_MULTIPLY = 32


def draw_indices(
    spectrum: Spectrum, seeds: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from one DPP for each seed, at a cost that is only logarithmic in n.

    Args:
        spectrum: The kernel, from `decompose`.
        seeds: uint64 `[B]`. A draw depends on its own seed alone.
        width: Indices to return for each draw.

    Returns:
        int32 indices `[B, width]`, padded with -1, and the true sizes, which may exceed `width`.
    """
    indices = np.full((len(seeds), width), -1, np.int32)
    sizes = np.zeros(len(seeds), np.int32)
    for chunk in chunks(len(seeds), len(spectrum.inclusion)):
        kept = keep_directions(spectrum.inclusion, seeds[chunk])
        sizes[chunk] = kept.sum(axis=1)
        propose = _propose_from_spectrum(spectrum, kept)
        draw_projections(propose, sizes[chunk], seeds[chunk], indices[chunk])
    return indices, sizes


def draw_from_factors(
    factors: np.ndarray, seeds: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws once from each of the DPPs with marginal kernels `factors[b] @ factors[b].T`.

    Args:
        factors: `[B, t, d]`, with singular values of at most 1. Zero rows are never drawn.
        seeds: uint64 `[B]`. A draw depends on its own seed and factor alone.
        width: Indices to return for each draw.

    Returns:
        int32 indices `[B, width]`, padded with -1, and the true sizes, which may exceed `width`.
    """
    indices = np.full((len(seeds), width), -1, np.int32)
    sizes = np.zeros(len(seeds), np.int32)
    for chunk in chunks(len(seeds), factors.shape[2] * max(factors.shape[1:])):
        occupied = np.flatnonzero(factors[chunk].any(axis=(0, 2)))
        if not occupied.size:
            continue
        factor = np.asarray(factors[chunk, : occupied[-1] + 1], np.float64)
        inclusion, rotations = np.linalg.eigh(factor.mT @ factor)
        if not np.isfinite(inclusion).all():
            raise FloatingPointError("The DPP's kernel is not finite.")
        kept = keep_directions(inclusion, seeds[chunk]) & (inclusion > _LEAST_INCLUSION)
        sizes[chunk] = kept.sum(axis=1)
        rotations *= (kept / np.sqrt(np.maximum(inclusion, _LEAST_INCLUSION)))[:, None]
        bases = factor @ np.take_along_axis(rotations, _kept_first(kept)[:, None], axis=2)
        propose = _propose_from_bases(bases, sizes[chunk])
        draw_projections(propose, sizes[chunk], seeds[chunk], indices[chunk])
    return indices, sizes


def _propose_from_spectrum(spectrum: Spectrum, kept: np.ndarray) -> Propose:
    """Picks a kept eigenvector uniformly, then a row by that vector's squared entries."""
    all_sizes, all_directions = kept.sum(axis=1), _kept_first(kept)
    rank = spectrum.vectors.shape[1]

    def propose(draws: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = all_sizes[draws, None]
        directions = all_directions[draws, : sizes.max()]
        levels = levels * sizes
        slots = levels.astype(np.intp)
        which = all_directions.take(slots + draws[:, None] * all_directions.shape[1])
        items = invert_cumulative(spectrum.cumulative, which, levels - slots)
        used = np.arange(directions.shape[1]) < sizes
        if rank <= _LARGEST_RANK_TO_MULTIPLY:
            selection = np.eye(rank + 1, rank).take(np.where(used, directions, rank), axis=0)
            return items, spectrum.vectors.take(items, axis=0) @ selection.mT.copy()
        rows = spectrum.vectors.take((items * rank)[:, :, None] + directions[:, None])
        return items, rows if used.all() else rows * used[:, None]

    return propose


def _propose_from_bases(bases: np.ndarray, sizes: np.ndarray) -> Propose:
    """Picks a row of each draw's own basis `[t, k]` by its squared norm."""
    cumulative = np.einsum("btk,btk->bt", bases, bases).cumsum(axis=1)

    def propose(draws: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which = draws[:, None]
        items = invert_cumulative(cumulative, which, levels * cumulative[which, -1])
        return items, bases[which, items, : sizes[draws].max()]

    return propose


def _kept_first(kept: np.ndarray) -> np.ndarray:
    """Returns each draw's kept directions in order, padded with others to the largest size."""
    return np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(axis=1).max()].copy()
