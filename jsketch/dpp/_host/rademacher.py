"""The determinantal rows of the Rademacher sketch's surrogate."""

import numpy as np
from scipy.special import ndtri

from jsketch.dpp._host.spectrum import Spectrum, draw_dense_rows
from jsketch.dpp._host.streams import Stream, invert_cumulative, uniforms, words


def draw_rademacher_rows(
    spectrum: Spectrum, seeds: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the DPP over sign vectors `x`, with features `x @ matrix`.

    Returns:
        Rows `[B, width, n]`, padded with zeros, and the true sizes, which may exceed `width`.
    """
    return draw_dense_rows(_draw_projection, spectrum, seeds, width)


def _draw_projection(vectors: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Draws signs `X` with probability proportional to `det(X @ vectors.T)²`.

    By the chain rule, each row is weighted by its squared norm in the part of the span that the
    earlier rows leave. That is a mixture of the weights `(v @ x)²` over random unit `v` there.
    """
    count, size, length = vectors.shape
    bits = words(seeds, Stream.SIGNS, -(-size * length // 64)).astype("<u8").view(np.uint8)
    signs = 1 - 2 * np.unpackbits(bits, axis=1, count=size * length).view(np.int8)
    signs = signs.reshape(vectors.shape)
    directions = ndtri(uniforms(seeds, Stream.DIRECTION, size * size)).reshape(count, size, size)
    depth = (length - 1).bit_length()
    levels = uniforms(seeds, Stream.TILT, size * (depth + 1)).reshape(count, size, depth + 1)

    rows, spanned = np.empty(vectors.shape), np.empty((count, size, size))
    for step in range(size):
        direction = _unit_residual(directions[:, step, None], spanned[:, :step])
        rows[:, step] = _tilt(signs[:, step], (direction @ vectors)[:, 0], levels[:, step])
        features = rows[:, step, None] @ vectors.mT
        spanned[:, step, None] = _unit_residual(features, spanned[:, :step])
    return rows


def _tilt(signs: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Turns uniform `signs` `[b, n]` into signs `x` with probability ∝ `(weights @ x)²`.

    Let the two halves of the sum be a and b. Up to the sign of a whole half the weight is a² + b²:
    a mixture in which one half is tilted and the other uniform. Recursing picks one coordinate by
    its squared weight. On the way back up, each uniform sibling is flipped or not, as (a ± b)².
    """
    count, length = signs.shape
    depth, each = levels.shape[1] - 1, np.arange(count)
    cumulative = np.square(weights).cumsum(axis=1)
    leaf = invert_cumulative(cumulative, each, levels[:, 0] * cumulative[:, -1])

    terms = np.zeros((count, 2**depth))
    np.multiply(signs, weights, out=terms[:, :length])
    total = terms[each, leaf]
    flips = np.empty((depth, count), np.int8)
    for height in range(depth):
        sibling = terms[each, (leaf >> height) ^ 1]
        stays = levels[:, height + 1] * 2 * (total**2 + sibling**2) < (total + sibling) ** 2
        flips[height] = np.where(stays, 1, -1)
        total += flips[height] * sibling
        terms = terms[:, ::2] + terms[:, 1::2]

    pattern = np.ones((count, 1), np.int8)
    for height in reversed(range(depth)):
        pattern = pattern.repeat(2, axis=1)
        pattern[each, (leaf >> height) ^ 1] = flips[height]
    return signs * pattern[:, :length]


def _unit_residual(row: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(2):  # The second pass restores the orthogonality lost to cancellation.
        row = row - (row @ basis.mT) @ basis
    return row / np.linalg.norm(row, axis=2, keepdims=True)
