"""The solver on a mesh, against Newton's method in NumPy and against one device."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import jsketch
from jsketch import problems, sketches
from tests.distributed.support import (
    KEY,
    L2,
    assert_same,
    automatic,
    by_rows,
    data,
    explicit,
    hessian,
    logistic_minimizer,
)
from tests.precision import TOL, assert_close, both_types, by_type


def assert_solves(solution, expected):
    assert solution.status == jsketch.Status.OK
    assert np.linalg.norm(solution.x - expected) <= by_type(TOL, 1e-6) * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_default_solver_on_any_split_and_from_another_meshs_result(costly_factors):
    features, labels, weights = data(8001, 5)
    arguments = {"l2": L2, "weights": weights}
    options = {"keep_iterates": True, "max_steps": 49}
    expected = logistic_minimizer(features, labels, weights)

    problem = problems.logistic(features, labels, **arguments, shard_over=explicit(4, 2))
    sharded = jsketch.solve(KEY, problem, **options)
    assert_solves(sharded, expected)

    problem = problems.logistic(features, labels, **arguments)
    solve = functools.partial(jsketch.solve, problem=problem, mesh=automatic(4), **options)
    assert solve(KEY, x0=sharded.x).check().num_steps <= 1 < sharded.num_steps
    # The same key samples the same rows. The factor's float32 bounds the agreement.
    same, other = (solve(key, x0=np.zeros(5)).history.x[1] for key in (KEY, jax.random.key(1)))
    first = np.asarray(sharded.history.x)[1]
    assert np.linalg.norm(same - first) < 1e-5 and np.linalg.norm(other - first) > 1e-3


@pytest.mark.slow
@both_types
def test_the_papers_iteration_takes_the_steps_of_one_device():
    features, labels, _ = data(48)
    options = {"method": "newton_sketch", "sketch": sketches.leverage(12), "num_workers": 7}

    @jax.jit
    def iterates(features, labels):
        problem = problems.logistic(features, labels, l2=L2)
        solution = jsketch.solve(KEY, problem, **options, keep_iterates=True)
        return solution.status, solution.history.x

    mesh = automatic(4)
    status, found = iterates(by_rows(features, mesh), by_rows(labels, mesh))
    assert_same((status, found), iterates(features, labels))
    assert_close(found[-1], logistic_minimizer(features, labels), TOL, rtol=1e-5)


def test_the_iterative_hessian_sketch_decomposes_its_sparse_matrix_once(decompositions):
    features, labels, _ = data(45)
    features[features < 0] = 0
    problem = problems.ridge(scipy.sparse.csr_array(features), labels, l2=L2)
    solution = jsketch.solve(KEY, problem, method="newton_sketch", num_workers=5, mesh=explicit(4))
    assert_solves(solution, np.linalg.solve(hessian(features, np.ones(45)), labels @ features))
    assert solution.num_steps > 2 and len(decompositions) == 1


@pytest.mark.slow
def test_a_given_sketch_preconditions_on_a_mesh():
    features, labels, _ = data(45)
    problem = problems.logistic(features, labels, l2=L2, shard_over=(mesh := automatic(4, 2)))
    solution = jsketch.solve(KEY, problem, sketch=sketches.uniform(20), num_workers=9, mesh=mesh)
    assert_solves(solution, logistic_minimizer(features, labels))


@pytest.mark.slow
def test_vmap_and_grad_through_a_sharded_solve():
    features, labels, _ = data(48)

    def total(l2, features):
        return jsketch.solve(KEY, problems.logistic(features, labels, l2=l2)).x.sum()

    strengths = np.array([1.0, 5.0])
    differentiate = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))
    values, slopes = jax.device_get(differentiate(strengths, by_rows(features, explicit(4))))
    for l2, value, slope in zip(strengths, values, slopes, strict=True):
        x = logistic_minimizer(features, labels, l2=l2)
        p = expit(features @ x)
        expected = -np.linalg.solve(hessian(features, p * (1 - p), l2), x).sum()
        np.testing.assert_allclose([value, slope], [x.sum(), expected], rtol=TOL)
