"""A DPP as a mixture of projection DPPs: each draw first keeps some of the eigenvectors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jsketch.dpp._host.streams import Stream, uniforms

# Entries in the largest temporary of one chunk of draws: about what a core's cache holds.
_CHUNK_ENTRIES = 2**18


class Spectrum(NamedTuple):
    """The marginal kernel `vectors @ diag(inclusion) @ vectors.T`, ready to draw from.

    Attributes:
        vectors: `[n, r]`, orthonormal eigenvectors; unused ones are zero.
        inclusion: `[r]`, the probability that a draw keeps each eigenvector.
        cumulative: `[r, n]`, running sums of each eigenvector's squared entries.
    """

    vectors: np.ndarray
    inclusion: np.ndarray
    cumulative: np.ndarray

    def with_penalty_times(self, ratio: float) -> "Spectrum":
        """The eigenvectors do not depend on the penalty; the odds of keeping one fall with it."""
        odds_against = (1 - self.inclusion) * ratio
        return self._replace(inclusion=self.inclusion / (self.inclusion + odds_against))


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Splits `count` draws so that working memory does not grow with their number."""
    step = max(1, _CHUNK_ENTRIES // max(1, entries_each))
    return (slice(start, start + step) for start in range(0, count, step))


def fits_one_chunk(count: int, entries_each: int) -> bool:
    return count * entries_each <= _CHUNK_ENTRIES


def keep_directions(inclusion: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Returns a mask `[len(seeds), r]` of the eigenvectors that each draw keeps."""
    return uniforms(seeds, Stream.KEEP, inclusion.shape[-1]) < inclusion


def draw_dense_rows(
    draw_projection: Callable[[np.ndarray, np.ndarray], np.ndarray],
    spectrum: Spectrum,
    seeds: np.ndarray,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a DPP whose items are vectors of length n.

    Args:
        draw_projection: Maps kept eigenvectors `[b, k, n]` and `b` seeds to rows `[b, k, n]`.
        spectrum: The kernel.
        seeds: uint64 `[B]`.
        width: Rows to return for each draw.

    Returns:
        Rows `[B, width, n]`, padded with zeros, and the true sizes, which may exceed `width`.
    """
    num_items, rank = spectrum.vectors.shape
    rows = np.zeros((len(seeds), width, num_items))
    sizes = np.zeros(len(seeds), np.int32)
    for chunk in chunks(len(seeds), rank):
        kept = keep_directions(spectrum.inclusion, seeds[chunk])
        sizes[chunk] = counts = kept.sum(axis=1)
        for size in np.unique(counts[counts > 0]):
            group = np.flatnonzero(counts == size)
            for part in chunks(len(group), size * num_items // 4):
                directions = np.nonzero(kept[group[part]])[1].reshape(-1, size)
                draws = chunk.start + group[part]
                drawn = draw_projection(spectrum.vectors.T[directions], seeds[draws])
                rows[draws, :size] = drawn[:, :width]
    return rows, sizes
