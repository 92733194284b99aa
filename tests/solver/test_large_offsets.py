"""Ridge targets and offsets that share more digits than float32 has."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jsketch
from jsketch import problems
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
