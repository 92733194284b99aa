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

_LARGEST_LOCKSTEP_SIZE = 48
_BLOCK_CANDIDATES = 96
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
    for chunk in chunks(len(small), largest * _pool_size(largest)):
        draws = small[chunk]
        items = _draw_in_lockstep(propose, draws, sizes[draws], seeds)
        out[draws, : items.shape[1]] = items[:, : out.shape[1]]


def _draw_in_lockstep(
    propose: Propose, draws: np.ndarray, sizes: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """Advances many small draws together, by one accepted row a step."""
    largest = int(sizes.max())
    pool = _pool_size(largest)
    chosen = np.full((len(draws), largest), -1)
    bases = np.zeros((len(draws), largest, largest))
    counts = np.zeros(len(draws), np.intp)
    start = 0
    while (pending := np.flatnonzero(counts < sizes)).size:
        items, rows, norms, thresholds = _proposals(
            propose, draws[pending], seeds, start, pool, largest
        )
        size, each = rows.shape[2], np.arange(len(pending))
        basis, count, goal = bases[pending, :size, :size], counts[pending], sizes[pending]
        slack = norms - thresholds
        if start:
            slack -= _squared_norms(rows @ basis.mT)
        while True:
            # Residuals only shrink, so a proposal once passed over stays rejected.
            first = (slack > 0).argmax(axis=1)
            moved = np.flatnonzero((slack[each, first] > 0) & (count < goal))
            if not moved.size:
                break
            spanned = basis[:, : count.max()]
            direction = rows[each, first]
            direction -= np.einsum(
                "bj,bjk->bk", np.einsum("bjk,bk->bj", spanned, direction), spanned
            )
            scale = np.zeros(len(pending))
            scale[moved] = _squared_norms(direction)[moved] ** -0.5
            direction *= scale[:, None]
            slack -= np.square(rows @ direction[:, :, None])[:, :, 0]
            basis[moved, count[moved]] = direction[moved]
            chosen[pending[moved], count[moved]] = items[moved, first[moved]]
            count[moved] += 1
        bases[pending, :size, :size], counts[pending] = basis, count
        start += pool
    return chosen


def _draw_in_blocks(propose: Propose, draw: np.ndarray, size: int, seeds: np.ndarray) -> np.ndarray:
    """Makes one large draw with matrix products, in a shrinking basis of what is not spanned."""
    chosen: list[int] = []
    complement = np.eye(size)
    start = 0
    while remaining := size - len(chosen):
        count = min(_BLOCK_CANDIDATES, 2 * remaining) * size // remaining
        items, rows, _, thresholds = (
            array[0] for array in _proposals(propose, draw, seeds, start, count, size)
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
    propose: Propose, draws: np.ndarray, seeds: np.ndarray, start: int, count: int, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns items, rows, squared norms, and the squared residual that each must exceed."""
    # An orthonormal basis needs this many with probability below exp(-100).
    if start > size * (math.log(size) + 100):
        raise FloatingPointError("The DPP's eigenvectors are not finite and independent.")
    items, rows = propose(draws, uniforms(seeds[draws], Stream.PROPOSE, count, start))
    shares = np.maximum(uniforms(seeds[draws], Stream.ACCEPT, count, start), _LEAST_SHARE)
    norms = _squared_norms(rows)
    return items, rows, norms, shares * norms


def _pool_size(size: int) -> int:
    """About the expected number of proposals."""
    return math.ceil(size * (math.log(size) + 1))


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", rows, rows)
