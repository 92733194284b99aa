"""The workers' mean and its standard error, in float32, against NumPy in float64."""

import jax
import numpy as np

import jsketch
from jsketch import problems, sketches

RANDOM = np.random.default_rng(0)
FEATURES, NOISE = RANDOM.normal(size=(40, 3)), RANDOM.normal(size=40)


def checked_run(features, targets, size, num_workers, average):
    found = jsketch.sketch_and_solve(
        jax.random.key(0),
        problems.ridge(features, targets, l2=1e-18),
        sketches.uniform(size),
        num_workers=num_workers,
        local_l2="global",
        average=average,
        batch_size=1,
        keep_workers=True,
    ).check()
    values, weights = np.asarray(found.per_worker, float), np.ones((num_workers, 1))
    if average == "determinantal":
        weights = np.exp(np.asarray(found.log_weights, float))[:, None]
    weights /= weights.sum()
    mean, squares = (weights * values).sum(axis=0), (weights**2).sum()
    stderr = np.sqrt((weights**2 * (values - mean) ** 2).sum(axis=0) / (1 - squares))
    np.testing.assert_allclose(found.value, mean, rtol=1e-5)
    np.testing.assert_allclose(found.stderr, stderr, rtol=0.02)
    return values, weights


def test_many_small_batches_far_from_zero():
    targets = 1000 * FEATURES.sum(axis=1) + NOISE / 3
    values, _ = checked_run(FEATURES, targets, 12, 8000, "uniform")
    assert values.std(axis=0).max() < 1e-3 * values.min()


def test_weights_over_many_decades():
    features = FEATURES * np.exp(NOISE)[:, None]
    _, weights = checked_run(features, features.sum(axis=1) + NOISE, 12, 8000, "determinantal")
    assert weights.max() > 1e4 * weights.min()


def test_a_huge_first_worker_of_no_weight():
    sketch = sketches.uniform(12).draw(jax.random.fold_in(jax.random.key(0), 0), FEATURES, 1.0)
    in_first = np.any(sketch @ np.eye(40), axis=0)
    features = FEATURES * np.where(in_first[:, None], [1e-8, 1, 1], 1)
    values, weights = checked_run(features, features.sum(axis=1) + NOISE, 12, 4, "determinantal")
    assert abs(values[0, 0]) > 1e6 and weights[0] < 1e-12
