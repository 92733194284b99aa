"""A ridge regression solved exactly in NumPy, as the reference for the sketched estimates."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.linalg

import jsketch
from experiments.harness.datasets import Dataset

# With λ at least this share of ‖A‖², the normal equations keep eight digits.
_LEAST_RELATIVE_L2 = 1e-8


class ExactRidge:
    """The solutions and effective dimensions of one data set, for any positive λ."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self._solved = cache(self._solve)

    @cached_property
    def _gram(self) -> np.ndarray:
        return self.data.features.T @ self.data.features

    @cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        factor = np.asarray(np.linalg.qr(np.column_stack(self.data), mode="r"))
        left, singular_values, right = np.linalg.svd(factor[:, :-1], full_matrices=False)
        return factor[:, -1] @ left, singular_values, right

    def _solve(self, l2: float) -> tuple[np.ndarray, float]:
        """By Cholesky where that is accurate, since an SVD takes several times as long."""
        (features, targets), (n, d) = self.data, self.data.features.shape
        if n >= d and _LEAST_RELATIVE_L2 <= l2 / (np.vdot(features, features) or 1) <= 1:
            upper = scipy.linalg.cholesky(self._gram + l2 * np.eye(d))
            inverse, _ = scipy.linalg.lapack.dtrtri(upper)
            return inverse @ (targets @ features @ inverse), d - l2 * np.sum(inverse**2)
        rotated_targets, values, right = self._svd
        filters = values / (values**2 + l2)
        return (rotated_targets * filters) @ right, values @ filters

    def solution(self, l2: float) -> np.ndarray:
        return self._solved(l2)[0]

    def relative_error(self, l2: float) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the function ‖x − x*‖ / ‖x*‖, which takes one x in each row."""
        solution = self.solution(l2)
        return lambda x: np.linalg.norm(x - solution, axis=-1) / np.linalg.norm(solution)

    def effective_dimension(self, l2: float) -> float:
        return float(self._solved(l2)[1])

    def scaled_l2(self, l2: float, size: int) -> float:
        return float(jsketch.scaled_l2(l2, self.effective_dimension(l2), size))
