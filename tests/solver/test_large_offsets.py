"""Targets, offsets and intercepts that leave float32 few digits for the coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jsketch
from jsketch import problems, sketches
from tests.precision import TOL
from tests.reference import relative_error

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(200, 4))
DELAYS = np.round(1000 * (FEATURES @ [1.0, -2.0, 0.5, 3.0] + RANDOM.normal(size=200)))
# Microseconds since 1970, each exact in float32.
SENT = np.float32(1.7e15 + RANDOM.uniform(0, 1e13, 200)).astype(float)
EXACT = np.linalg.solve(FEATURES.T @ FEATURES + np.eye(4), DELAYS @ FEATURES)


def fit(targets, offset):
    problem = problems.ridge(FEATURES, targets, l2=1.0, offset=offset)
    return jsketch.solve(jax.random.key(0), problem).x


@pytest.mark.parametrize(
    ("targets", "offset"),
    [
        (SENT + DELAYS, SENT),
        ((SENT + DELAYS).astype(np.int64), SENT.astype(np.int64)),
        (pd.Series(SENT + DELAYS), list(SENT)),
        (SENT + DELAYS, SENT.astype(np.float32)),
    ],
    ids=["float64", "integers", "a series and a list", "a float32 offset"],
)
def test_only_their_difference_is_rounded(targets, offset):
    assert relative_error(fit(targets, offset), EXACT) < 1e-4


def test_a_jax_array_does_not_round_the_other():
    assert relative_error(fit(SENT + DELAYS, jnp.float32(SENT)), EXACT) < 1e-4
    assert relative_error(fit(jnp.float32(SENT), SENT - DELAYS), EXACT) < 1e-4


COLUMNS, EXPOSURE = np.float32(RANDOM.normal(size=(300, 10))), RANDOM.uniform(0.5, 2, 300)
SMALL_COUNTS, NOISE = RANDOM.poisson(np.exp(COLUMNS[:, 0])), RANDOM.logistic(size=300)


def poisson_derivatives(z, y):
    return np.exp(z) - y, np.exp(z)


def outcome(build, derivatives, targets, offset, intercept, **options):
    """Whether a fit is `ok`, and its error. `intercept` is roughly its value, or None for none."""
    targets, offset = np.float32(targets), None if offset is None else np.float32(offset)
    problem = build(COLUMNS, targets, l2=1.0, offset=offset, intercept=intercept is not None)
    found = jsketch.solve(jax.random.key(0), problem, **options)
    size = len(found.x)
    design, penalty = np.c_[COLUMNS, np.ones(300)][:, :size], np.diag(np.arange(size) < 10)
    x = np.r_[np.zeros(10), intercept or 0][:size]
    for _ in range(100):
        slope, curvature = derivatives(design @ x + (0 if offset is None else offset), targets)
        x -= np.linalg.solve(design.T * curvature @ design + penalty, slope @ design + penalty @ x)
    return found.ok, relative_error(found.x[:10], x[:10])


@pytest.mark.parametrize("level", [1e4, 1e5, 1e6, 1e7])
def test_large_counts_leave_small_coefficients_their_digits(level):
    for counts in np.random.default_rng(0).poisson(level, 300), level + SMALL_COUNTS:
        ok, error = outcome(problems.poisson, poisson_derivatives, counts, None, np.log(level))
        assert ok and error < TOL


@pytest.mark.parametrize("intercept", [14.0, 0.0, -5.0, pytest.param(None, marks=pytest.mark.slow)])
def test_so_they_do_with_an_exposure(intercept):
    counts = np.random.default_rng(0).poisson(1e6 * EXPOSURE)
    offset = np.log(1e6 * EXPOSURE) - (intercept or 0)
    ok, error = outcome(problems.poisson, poisson_derivatives, counts, offset, intercept)
    assert ok and error < 3 * TOL


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")
def test_coefficients_that_the_rounding_of_an_exposure_blurs_are_not_ok():
    sketch = sketches.uniform(100)
    counts, offset = np.random.default_rng(0).poisson(1e9 * EXPOSURE), np.log(EXPOSURE)
    ok, error = outcome(problems.poisson, poisson_derivatives, counts, offset, 21, sketch=sketch)
    assert not ok or error < 3 * TOL


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")
def test_nor_are_those_that_a_large_intercept_blurs_under_a_custom_loss():
    def build(*data, **options):
        return problems.glm(lambda z, y: jnp.hypot(1, z - y), *data, **options)

    def reweighted(z, y):
        return (z - y) / np.hypot(1, z - y), 1 / np.hypot(1, z - y)

    ok, error = outcome(build, reweighted, 1e5 + COLUMNS[:, 0] + NOISE, None, 1e5)
    assert not ok or error < 3 * TOL
