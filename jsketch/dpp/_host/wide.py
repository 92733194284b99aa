"""Reduces a matrix with more columns than rows to a narrow one with the same marginal kernel."""

import numpy as np

from jsketch.dpp._host import factors
from jsketch.dpp._host.factors import Matrix


def narrow(matrix: Matrix, root_l2: float, intercept: bool) -> tuple[np.ndarray, float]:
    """Returns at most n penalised columns, then any intercept, and √l2 on their scale.

    The penalty is invariant to rotation, so the penalised columns A matter only through AAᵀ.
    """
    penalised = matrix[:, :-1] if intercept else matrix
    peaks = factors.column_peaks(penalised)
    if root_l2:
        scale = max(float(peaks.max()), root_l2)
        root_l2 /= scale
        scales = np.full_like(peaks, scale)
    else:
        scales = peaks  # A projection does not depend on the columns' scales.
    columns = _square_root(factors.divide_columns(penalised, scales), root_l2)
    if intercept:
        columns = np.hstack([columns, factors.dense(matrix[:, -1:])])
    return columns, root_l2


def _square_root(matrix: Matrix, root_l2: float) -> np.ndarray:
    """Returns B with BBᵀ = AAᵀ and the same zero rows, leaving out columns of rounding error."""
    outer = factors.gram(matrix.T)
    values, vectors = np.linalg.eigh(outer)
    if values[-1] < factors.LARGEST_GRAM_CONDITION * (values[0] + root_l2**2):
        used = values > factors.EPSILON * values[-1]
        return vectors[:, used] * np.sqrt(values[used]) * (outer.diagonal() > 0)[:, None]

    # Only with the columns on one scale can a small column be told from rounding error.
    balanced = factors.divide_columns(matrix, factors.column_peaks(matrix))
    singular_values = np.linalg.svdvals(factors.triangular_factor(_transpose(balanced)))
    rank = factors.numerical_rank(singular_values, matrix.shape)
    return factors.graded_factor(_transpose(matrix))[:rank].T


def _transpose(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()
