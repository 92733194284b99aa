"""From the caller's features to a `Matrix`."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jsketch._linalg.matrices import borrowed, lost_columns, sparse
from jsketch._linalg.matrices.base import Matrix
from jsketch._linalg.matrices.dense import Dense
from jsketch._runtime import checks

# The share of a column's mean square that is its mean's, when that is three times its spread. Such
# a column is at least as full.
_LARGE_MEAN_SHARE = 0.9


def checked_features(features: Any, name: str = "features", dtype: Any = None) -> Any:
    """A finite, non-empty floating-point matrix: a NumPy or JAX array, or canonical CSR.

    It may be the caller's own memory, which is copied on the way to the device.
    """
    given, is_sparse = features, scipy.sparse.issparse(features)
    if not is_sparse:
        features = checks.real_array(name, features, dtype, copy=False)
    if features.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix of shape [rows, columns], got shape {features.shape}. "
            f"For a single feature use {name}[:, None]."
        )
    checks.count(f"The longer side of {name}", max(features.shape), minimum=0)
    if 0 in features.shape:
        missing = "rows" if features.shape[0] == 0 else "columns"
        raise ValueError(f"{name} has no {missing}: its shape is {features.shape}.")
    if is_sparse:
        features = _canonical_csr(features, name, dtype)
    lost_columns.warn(name, given, features)
    return features


def _canonical_csr(features: Any, name: str, dtype: Any) -> Any:
    checks.count(f"The number of non-zeros in {name}", features.nnz, minimum=0)
    csr = scipy.sparse.csr_array(features)
    values = checks.real_array(f"The stored values of {name}", csr.data, dtype, copy=False)
    csr = scipy.sparse.csr_array((values, csr.indices, csr.indptr), shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()  # Sorting in place would change the caller's matrix.
        csr.sum_duplicates()
    return csr


def with_full_columns(features: Any, weights: Any) -> Any:
    """Stores the few zeros of a sparse column that has a large mean, so that it can be centred."""
    if not scipy.sparse.issparse(features):
        return features
    (n, d), lengths = features.shape, np.diff(features.indptr)
    if weights is None or (weights := checks.known(weights)) is None:
        weights = np.ones(n)
    by_entry, values = np.repeat(weights, lengths), features.data.astype(float)
    with np.errstate(all="ignore"):
        sums, squares = (np.bincount(features.indices, by_entry * values**k, d) for k in (1, 2))
        is_large = sums**2 > _LARGE_MEAN_SHARE * weights.sum(dtype=float) * squares
    columns = np.flatnonzero(is_large & (np.bincount(features.indices, minlength=d) < n))
    if not columns.size:
        return features
    entries = features.tocoo()
    rows = np.append(entries.row, np.repeat(np.arange(n), len(columns)))
    padded = np.pad(entries.data, (0, n * len(columns)))
    places = rows, np.append(entries.col, np.tile(columns, n))
    return scipy.sparse.csr_array((padded, places), shape=(n, d))


def to_device(tree: Any) -> Any:
    """Checked arrays go in one transfer, since each takes a tenth as long as a small fit."""
    leaves, structure = jax.tree.flatten(tree)
    placed = iter(jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray)]))
    return jax.tree.unflatten(
        structure, [next(placed) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    )


def to_matrix(features: Any) -> Matrix:
    """Puts `checked_features` on the device."""
    if scipy.sparse.issparse(features):
        return sparse.from_csr(features)
    if not isinstance(features, np.ndarray):
        return Dense(features)
    if borrowed.can_borrow(features):
        return borrowed.borrow(features)
    return Dense(jax.device_put(borrowed.aligned_copy(features)))
