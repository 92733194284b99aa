"""Checks that the estimators share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import _check_sample_weight, validate_data

# scikit-learn's default for a parameter that it is retiring.
UNSET = "deprecated"


def checked_data(estimator: Any, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
    """Dense or CSR features in float64 or float32, copied only if they are something else."""
    dtype = [np.float64, np.float32]
    return validate_data(estimator, X, y, accept_sparse="csr", dtype=dtype, **options)


def checked_weights(sample_weight: Any, features: Any) -> np.ndarray:
    return _check_sample_weight(sample_weight, features, dtype=np.float64, ensure_non_negative=True)


def unsupported(estimator: Any, parameter: str, reason: str) -> ValueError:
    return ValueError(
        f"jsketch.sklearn does not support {parameter}={getattr(estimator, parameter)!r}: "
        f"{reason}. Use sklearn.linear_model for that."
    )
