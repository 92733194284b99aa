"""A ridge regression solved exactly in NumPy, as the reference for the sketched estimates."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

import jsketch
from experiments.harness.datasets import Dataset


class ExactRidge:
    """The solutions and effective dimensions of one data set, for any λ, from one decomposition."""

    def __init__(self, data: Dataset) -> None:
        self.data = data

    @cached_property
    def compressed(self) -> Dataset:
        """The triangular factor of `[A b]`: the same problem in at most d + 1 rows."""
        factor = np.asarray(np.linalg.qr(np.column_stack(self.data), mode="r"))
        return Dataset(factor[:, :-1], factor[:, -1])

    @cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, singular_values, right = np.linalg.svd(self.compressed.features, full_matrices=False)
        return self.compressed.targets @ left, singular_values, right

    def solution(self, l2: float) -> np.ndarray:
        rotated_targets, singular_values, right = self._svd
        return (rotated_targets * singular_values / (singular_values**2 + l2)) @ right

    def relative_error(self, l2: float) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the function ‖x − x*‖ / ‖x*‖, which takes one x in each row."""
        solution = self.solution(l2)
        return lambda x: np.linalg.norm(x - solution, axis=-1) / np.linalg.norm(solution)

    def effective_dimension(self, l2: float) -> float:
        squares = self._svd[1] ** 2
        return float(np.sum(squares / (squares + l2)))

    def scaled_l2(self, l2: float, size: int) -> float:
        return float(jsketch.scaled_l2(l2, self.effective_dimension(l2), size))
