"""From the caller's features to a `Matrix`."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jsketch._core import checks
from jsketch._matrix import borrowed, sparse
from jsketch._matrix.base import Matrix
from jsketch._matrix.dense import Dense


def checked_features(features: Any, name: str = "features", dtype: Any = None) -> Any:
    """A finite, non-empty floating-point matrix: a NumPy or JAX array, or canonical CSR."""
    is_sparse = scipy.sparse.issparse(features)
    if not is_sparse:
        features = checks.real_array(name, features, dtype)
    if features.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix of shape [rows, columns], got shape {features.shape}. "
            f"For a single feature use {name}[:, None]."
        )
    if 0 in features.shape:
        missing = "rows" if features.shape[0] == 0 else "columns"
        raise ValueError(f"{name} has no {missing}: its shape is {features.shape}.")
    if not is_sparse:
        return features
    checks.count(f"The number of non-zeros in {name}", features.nnz, minimum=0)
    csr = scipy.sparse.csr_array(features)
    values = checks.real_array(f"The stored values of {name}", csr.data, dtype)
    csr = scipy.sparse.csr_array((values, csr.indices, csr.indptr), shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()  # Sorting in place would change the caller's matrix.
        csr.sum_duplicates()
    return csr


def to_device(array: Any) -> Any:
    """Copies a NumPy array, so that later changes to it do not reach the problem."""
    return jax.device_put(array.copy()) if isinstance(array, np.ndarray) else array


def to_matrix(features: Any) -> Matrix:
    """Puts `checked_features` on the device."""
    if scipy.sparse.issparse(features):
        return sparse.from_csr(features)
    if not isinstance(features, np.ndarray):
        return Dense(features)
    if borrowed.can_borrow(features):
        return borrowed.borrow(features)
    return Dense(jax.device_put(borrowed.aligned_copy(features)))
