"""The determinantal rows of the Gaussian sketch's surrogate."""

import numpy as np

from jsketch.dpp._host.spectrum import Spectrum, draw_dense_rows


def draw_gaussian_rows(
    spectrum: Spectrum, seeds: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the DPP over standard Gaussian vectors `x`, with features `x @ matrix`.

    Returns:
        Rows `[B, width, n]`, padded with zeros, and the true sizes, which may exceed `width`.
    """
    return draw_dense_rows(_draw_projection, spectrum, seeds, width)


def _draw_projection(vectors: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Draws Gaussian `X` reweighted by `det(X @ vectors.T)²`.

    In `X @ vectors.T = QR` the weight is the product of R's squared diagonal. Those entries are
    independent χ² variables, so it gives each two more degrees of freedom and changes nothing else.
    """
    rows, extra = np.empty(vectors.shape), np.empty(vectors.shape[:2])
    for draw, seed in enumerate(seeds.tolist()):
        generator = np.random.Generator(np.random.SFC64(seed))
        generator.standard_normal(out=rows[draw])
        generator.standard_exponential(out=extra[draw])
    rotation, triangle = np.linalg.qr(rows @ vectors.mT)
    diagonal = np.diagonal(triangle, axis1=1, axis2=2)
    growth = np.copysign(np.sqrt(diagonal**2 + 2 * extra), diagonal) - diagonal
    rows += (rotation * growth[:, None]) @ vectors
    return rows
