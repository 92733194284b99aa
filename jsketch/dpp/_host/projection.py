"""Projection DPPs by rejection (Barthelmé, Tremblay and Amblard, 2023).

Rows of an orthonormal basis are proposed in proportion to their squared norm. Each is accepted
with the share of that norm which lies outside the span of the rows accepted before it, until they
span everything. That takes about k log k proposals for k rows, however many there are to choose
from. The seed fixes the sequence of proposals and thresholds, so both schedules below give the
same draw.
"""

import math
from collections.abc import Callable

import numpy as np

from jsketch.dpp._host.spectrum import chunks
from jsketch.dpp._host.streams import Stream, uniforms

# Maps draws [b] and uniforms [b, t] to items [b, t] and their rows [b, t, k], where k is the
# largest size among those draws and the rows of smaller ones end in zeros.
Propose = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_LARGEST_LOCKSTEP_SIZE = 80
# A block proposes enough rows for this many to pass, but no more than stay in the cache.
_BLOCK_CANDIDATES, _MOST_PROPOSALS = 96, 256
# A smaller share is rounding error: the row is a copy or a combination of accepted ones.
_LEAST_SHARE = 1e-12


def draw_projections(
    propose: Propose, sizes: np.ndarray, seeds: np.ndarray, out: np.ndarray
) -> None:
    """Writes each draw's items to the start of its row of `out`, as far as they fit."""
    for draw in np.flatnonzero(sizes > _LARGEST_LOCKSTEP_SIZE):
        items = _draw_in_blocks(propose, np.array([draw]), int(sizes[draw]), seeds)
        out[draw, : len(items)] = items[: out.shape[1]]

    small = np.flatnonzero((sizes > 0) & (sizes <= _LARGEST_LOCKSTEP_SIZE))
    small = small[np.argsort(sizes[small], kind="stable")]
    largest = int(sizes[small].max(initial=1))
    for chunk in chunks(len(small), largest**2):
        draws = small[chunk]
        items = _draw_in_lockstep(propose, draws, sizes[draws], seeds)
        out[draws, : items.shape[1]] = items[:, : out.shape[1]]


def _draw_in_lockstep(
    propose: Propose, draws: np.ndarray, sizes: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """Advances many small draws together, each with a projector on what is not yet spanned."""
    largest = int(sizes.max())
    chosen = np.full((len(draws), largest), -1)
    pending = np.arange(len(draws))
    counts, starts = np.zeros((2, len(draws)), np.intp)
    projectors = np.tile(np.eye(largest), (len(draws), 1, 1))
    while pending.size:
        opening = not starts.any()
        pool = largest if opening else 2 * largest
        items, rows, thresholds = _proposals(propose, draws[pending], seeds, starts, pool)
        size = rows.shape[2]
        projectors = projectors[:, :size, :size]
        if opening:
            starts += pool
        else:
            # Residuals only shrink, so what the earlier rounds reject need not be looked at again.
            rows = rows @ projectors
            passed = _squared_norms(rows) > thresholds
            width = 2 + math.ceil((sizes - counts).mean() * 1.5)
            first = np.argsort(~passed, axis=1, kind="stable")[:, :width]
            starts += np.where(passed.sum(axis=1) > width, first[:, -1] + 1, pool)
            first += pool * np.arange(len(pending))[:, None]
            items, thresholds = items.take(first), thresholds.take(first)
            rows = rows.reshape(-1, size).take(first, axis=0)
        accepted, directions = _accept_together(rows, thresholds)
        totals = counts[:, None] + accepted.cumsum(axis=1)
        draw, slot = np.nonzero(accepted & (totals <= sizes[:, None]))
        chosen[pending[draw], totals[draw, slot] - 1] = items[draw, slot]

        left = np.flatnonzero(totals[:, -1] < sizes)
        pending, sizes, starts, counts = pending[left], sizes[left], starts[left], totals[left, -1]
        directions = directions.transpose(2, 0, 1).take(left, axis=0)
        projectors = projectors.take(left, axis=0)
        # The copy keeps NumPy from its symmetric product, which is slow on small matrices.
        projectors -= directions.mT @ directions.copy()
    return chosen


def _accept_together(rows: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on each `rows[b]` that zeroes the residuals under their threshold.

    Returns a mask `[b, t]` and directions `[t, k, b]`: with the draws last, inner loops are long.
    """
    directions = np.ascontiguousarray(rows.transpose(1, 2, 0))
    accepted = np.empty(thresholds.shape, bool)
    for step, row in enumerate(directions):
        earlier = directions[:step]
        row -= np.einsum("jb,jkb->kb", np.einsum("jkb,kb->jb", earlier, row), earlier)
        norms = np.einsum("kb,kb->b", row, row)
        accepted[:, step] = passed = norms > thresholds[:, step]
        row *= 1 / np.sqrt(np.where(passed, norms, np.inf))
    return accepted, directions


def _draw_in_blocks(propose: Propose, draw: np.ndarray, size: int, seeds: np.ndarray) -> np.ndarray:
    """Makes one large draw with matrix products, in a shrinking basis of what is not spanned."""
    chosen: list[int] = []
    complement = np.eye(size)
    start = np.zeros(1, np.intp)
    while remaining := size - len(chosen):
        count = min(_BLOCK_CANDIDATES * size // remaining, _MOST_PROPOSALS)
        items, rows, thresholds = (
            array[0] for array in _proposals(propose, draw, seeds, start, count)
        )
        residuals = rows @ complement if chosen else rows
        candidates = np.flatnonzero(_squared_norms(residuals) > thresholds)
        residuals = residuals[candidates]
        accepted = _accept_in_order(residuals, thresholds[candidates])
        chosen.extend(items[candidates[accepted]])
        if 0 < len(accepted) < remaining:
            complement = _remove_span(complement, residuals[accepted])
        start += count
    return np.array(chosen)


def _accept_in_order(rows: np.ndarray, thresholds: np.ndarray) -> list[int]:
    """A Cholesky factorisation of the rows' Gram matrix that skips pivots under their threshold."""
    gram = rows @ rows.T
    factor = np.empty_like(gram)
    accepted: list[int] = []
    for row, threshold in enumerate(thresholds.tolist()):
        above = factor[: len(accepted)]
        column = gram[row] - above[:, row] @ above
        if column[row] > threshold:
            factor[len(accepted)] = column / math.sqrt(column[row])
            accepted.append(row)
            if len(accepted) == rows.shape[1]:
                break
    return accepted


def _remove_span(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the part of `basis` orthogonal to `rows`, which are given in its coordinates."""
    # Householder reflections in compact form. SciPy has this as `ormqr`, but its BLAS has a
    # thread pool of its own, and alternating between the two pools stalls both.
    count = len(rows)
    reflectors = np.triu(np.linalg.qr(rows.T, mode="raw")[0], 1)
    np.fill_diagonal(reflectors, 1)
    coupling = np.triu(reflectors @ reflectors.T)
    coupling[np.diag_indices(count)] /= 2
    update = (basis @ reflectors.T) @ (np.linalg.inv(coupling) @ reflectors[:, count:])
    return np.subtract(basis[:, count:], update, out=update)


def _proposals(
    propose: Propose, draws: np.ndarray, seeds: np.ndarray, starts: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns items, their rows, and the squared residual that each must exceed."""
    items, rows = propose(draws, uniforms(seeds[draws], Stream.PROPOSE, count, starts))
    # An orthonormal basis needs this many with probability below exp(-100).
    size = rows.shape[2]
    if starts.max() > size * (math.log(size) + 100):
        raise FloatingPointError("The DPP's eigenvectors are not finite and independent.")
    shares = np.maximum(uniforms(seeds[draws], Stream.ACCEPT, count, starts), _LEAST_SHARE)
    return items, rows, shares * _squared_norms(rows)


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", rows, rows)
