"""Float32 gradients over many rows, where the objective is nearly flat in one direction."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh

import jsketch
from jsketch import problems
from tests.precision import TOL
from tests.reference import minimizer, relative_error, softmax_minimizer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")]
KEY = jax.random.key(0)


@pytest.mark.parametrize("layout", ["dense", "sparse", "sharded"])
@pytest.mark.longest
def test_groups_of_classes_that_lie_far_apart(layout):
    """Only the tiny probabilities between the groups decide where each lies as a whole."""
    random, (n, d, k) = np.random.default_rng(0), (100_003, 10, 6)
    means = np.repeat(3 * random.normal(size=(2, d)), 3, axis=0) + random.normal(size=(k, d)) / 10
    labels = random.integers(k, size=n)
    features = (means[labels] + random.normal(size=(n, d))).astype(np.float32)
    problem = problems.softmax(
        scipy.sparse.csr_array(features) if layout == "sparse" else features,
        labels,
        l2=1.0,
        intercept=True,
        shard_over=Mesh(jax.devices()[:2], ("rows",)) if layout == "sharded" else None,
    )
    exact = softmax_minimizer(features.astype(float), labels, 1.0, intercept=True)
    assert relative_error(jsketch.solve(KEY, problem).x[:-1], exact[:-1]) < 3 * TOL


def test_long_sparse_columns_where_half_the_rows_are_separable():
    random, (n, d) = np.random.default_rng(0), (200_000, 20)
    features = random.normal(size=(n, d))
    labels = np.where(features[:, 1] + random.logistic(size=n) > 0, 1.0, -1.0)
    features[:, 0] = (np.arange(n) >= n // 2) * labels * (5 + random.normal(size=n) / 2)
    features = (features @ np.linalg.qr(random.normal(size=(d, d)))[0]).astype(np.float32)
    problem = problems.logistic(scipy.sparse.csr_array(features), labels, l2=0.01)
    exact = minimizer("logistic", features.astype(float), labels, 0.01)
    assert relative_error(jsketch.solve(KEY, problem).x, exact) < 3 * TOL
