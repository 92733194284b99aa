"""Sparse features sharded by rows, against NumPy and against one device."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests import reference
from tests.distributed.support import KEY, L2, assert_same, automatic, data, explicit
from tests.precision import TOL, in_float64, rounded


def sparse_data(n):
    """One column has a high level, one is full only in the first rows, and some rows are bare."""
    features, labels, weights = data(n, 6)
    features[:, 2:] *= features[:, 2:] > 0.5
    features[:, 0] += 1e4
    features[n // 2 :, 1] = 0
    return rounded(features), labels, weights


@pytest.mark.parametrize(
    ("n", "mesh"), [(45, explicit(4)), (10, automatic(4, 2)), in_float64(45, explicit(4))]
)
def test_the_value_and_gradient_of_uneven_or_empty_shards(n, mesh):
    features, labels, weights = sparse_data(n)
    options, x = {"weights": weights, "intercept": True}, np.linspace(-1e-4, 1, 7)
    matrix = scipy.sparse.coo_matrix(features)
    problem = problems.logistic(matrix, labels, l2=L2, **options, shard_over=mesh)
    value, gradient = reference.model("logistic", features, labels, x, L2, **options)[:2]
    unit = np.append(1e4, np.ones(6))  # So that the first entry does not hide the others.
    assert_same((problem.value(x), problem.gradient(x) / unit), (value, gradient / unit))
    assert f"shape=({n}, 6)" in repr(problem)


def test_a_device_holds_only_its_own_entries():
    matrix = scipy.sparse.random_array((800, 500), density=0.02, rng=0)
    problem = problems.ridge(matrix, np.ones(800), l2=L2, shard_over=automatic(8))
    held = sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(problem))
    assert held < 12 * matrix.nnz / 5


@pytest.mark.parametrize(
    "sketch", [None, pytest.param(sketches.partition(), marks=pytest.mark.slow)]
)
def test_solve_centres_only_what_every_shard_stores(sketch):
    features, labels, weights = sparse_data(45)
    options = {"weights": weights, "intercept": True}
    matrix = scipy.sparse.csr_array(features)
    problem = problems.logistic(matrix, labels, l2=L2, **options, shard_over=automatic(4))
    features[:, 0] -= 1e4
    exact = reference.minimizer("logistic", features, labels, L2, **options)
    found = jsketch.solve(KEY, problem, sketch=sketch).check().x
    assert reference.relative_error(found[:-1], exact[:-1]) < TOL


@pytest.mark.slow
@pytest.mark.parametrize(
    "sketch",
    [
        sketches.gaussian(12),
        sketches.sparse_sign(12),
        sketches.surrogate(sketches.leverage(12), method="intermediate"),
    ],
    ids=repr,
)
def test_sketches_draw_as_on_one_device(sketch):
    features, labels, _ = sparse_data(45)
    matrix = scipy.sparse.csr_array(features[:, 1:])
    found, expected = (
        jsketch.sketch_and_solve(
            KEY, problems.ridge(matrix, labels, l2=L2, shard_over=mesh), sketch, num_workers=4
        ).value
        for mesh in (automatic(4), None)
    )
    assert_same(found, expected)


@pytest.mark.slow
def test_a_derivative_in_the_regularizer():
    features, labels, _ = sparse_data(45)
    features = features[:, 1:]
    problem = problems.ridge(
        scipy.sparse.csr_array(features), labels, l2=L2, shard_over=automatic(4)
    )
    slopes = jax.grad(lambda p: jsketch.solve(KEY, p).x.sum(), allow_int=True)(problem)
    inverse = np.linalg.inv(features.T @ features + L2 * np.eye(5))
    assert slopes.l2 == pytest.approx(-(inverse @ inverse @ (labels @ features)).sum(), rel=TOL)
