"""The running weighted mean, in float32, against NumPy in float64."""

import jax
import numpy as np
import pytest

from jsketch._workers.moments import Moments

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.normal(1.0, 0.1, (4000, 2, 3))
LEVEL = np.zeros(VALUES.shape[:2])
FIRST = np.arange(len(VALUES))[:, None] == 0
CASES = {
    "many small batches far from zero": (1000 + VALUES, LEVEL),
    "a huge first batch of no weight": (
        VALUES[:2] + 1e8 * FIRST[:2, None],
        -60.0 * FIRST[:2] + LEVEL[:2],
    ),
    "weights over many decades": (VALUES, RANDOM.normal(0, 2, LEVEL.shape)),
}


@pytest.mark.parametrize(("values", "log_weights"), CASES.values(), ids=CASES)
def test_the_mean_and_its_error_keep_their_digits(values, log_weights):
    batches = values.astype(np.float32), log_weights.astype(np.float32)
    found, _ = jax.lax.scan(
        lambda moments, batch: (moments.including(*batch), None),
        Moments.empty(3, np.dtype(np.float32)),
        batches,
    )
    values, weights = batches[0].reshape(-1, 3).astype(float), np.exp(log_weights).reshape(-1, 1)
    weights /= weights.sum()
    mean, squares = (weights * values).sum(axis=0), (weights**2).sum()
    stderr = np.sqrt((weights**2 * (values - mean) ** 2).sum(axis=0) / (1 - squares))
    np.testing.assert_allclose(found.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(found.stderr, stderr, rtol=0.02)
