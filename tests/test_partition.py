"""Workers that share out the rows of one device, against dense NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests import reference
from tests.precision import EPS, ROUNDING, assert_close, by_type, in_float64

KEY = jax.random.key(0)
L2 = 0.7


def hands(n, num_workers, key=KEY, weights=None, size=None):
    """Each worker's SᵀS and share of the mean, read off its inverse on the identity's rows."""
    problem = problems.ridge(np.eye(n), np.zeros(n), l2=1.0, weights=weights)
    options = {"num_workers": num_workers, "local_l2": "global", "keep_workers": True}
    found = jsketch.newton_step(key, problem, np.ones(n), sketches.partition(size), **options)
    gradient = np.asarray(problem.gradient(np.ones(n)))
    squares = gradient / np.asarray(found.check().per_worker) - 1
    return np.round(squares, by_type(5, 9)), np.exp(found.log_weights) / num_workers


def regression(n, d, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(n, d)) + 0.5, random.normal(size=n)


@pytest.mark.parametrize(("n", "num_workers"), [(23, 4), (8, 8), in_float64(23, 4)])
def test_each_row_that_counts_goes_to_one_worker(n, num_workers):
    weights = (np.arange(n) % 7 != 3).astype(float)
    squares, shares = hands(n, num_workers, weights=weights)
    counts = (squares > 0).sum(axis=1)
    np.testing.assert_array_equal((squares > 0).sum(axis=0), weights)
    assert counts.max() - counts.min() <= 1
    assert_close(shares, counts / weights.sum())
    assert_close(shares @ squares, weights, atol=1e-8)


def test_the_split_follows_neither_the_order_nor_a_period_of_the_rows():
    owners = [hands(64, 4, jax.random.key(seed))[0].argmax(axis=0) for seed in range(2)]
    assert (owners[0] != owners[1]).any()
    for owner in owners:
        np.testing.assert_array_equal(np.bincount(owner[:32]), [8] * 4)
        assert len(set(owner[::4])) > 2


def test_a_local_sample_is_unbiased():
    n, sketch = 23, sketches.partition(3)
    problem = problems.ridge(np.eye(n), np.zeros(n), l2=1.0)

    @jax.jit
    @jax.vmap
    def squares(key):
        options = {"num_workers": 3, "local_l2": "global", "keep_workers": True}
        found = jsketch.newton_step(key, problem, np.ones(n), sketch, **options)
        return 2 / found.per_worker - 1, jax.numpy.exp(found.log_weights) / 3

    found, shares = jax.device_get(squares(jax.random.split(KEY, 2000)))
    assert ((found > ROUNDING).sum(axis=2) == 3).all()
    assert reference.sample_agrees(np.einsum("sk,skn->sn", shares, found), np.ones(n))
    # Strata of two and of three rows do not count alike.
    assert not reference.sample_agrees(n / 9 * (found > ROUNDING).sum(axis=1), np.ones(n))


def adaptive_shrink(rows, n, intercept):
    """For the equation with m / (1 − m/n) in place of m."""
    gram, m = rows.T @ rows * n / len(rows), len(rows)

    def excess(shrink):
        regularized = gram + reference.penalty(shrink * L2, len(gram), intercept)
        return shrink - 1 + np.trace(np.linalg.solve(regularized, gram)) * (1 / m - 1 / n)

    return scipy.optimize.brentq(excess, 1e-6, 1, xtol=1e-14)


@pytest.mark.parametrize(
    ("d", "rule", "intercept", "is_sparse"),
    [
        in_float64(3, None, True, False, id="primal", marks=[pytest.mark.slow]),
        pytest.param(12, None, False, True, id="sparse, below d_λ", marks=pytest.mark.slow),
        pytest.param(12, "global", True, False, id="dual"),
    ],
)
def test_the_estimators_average_the_workers_own_systems(d, rule, intercept, is_sparse):
    n, q = 23, 4
    features, targets = regression(n, d)
    design = reference.with_intercept(features) if intercept else features
    x, squares, step, iterate = np.linspace(-1, 1, d + intercept), hands(n, q)[0], 0, 0
    gradient = reference.model("ridge", features, targets, x, L2, intercept=intercept)[1]
    for own in squares > 0:
        rows, share = design[own], own.mean()
        shrink = 1 if rule else adaptive_shrink(rows, n, intercept)
        local = rows.T @ rows / share + reference.penalty(shrink * L2, len(x), intercept)
        step += share * shrink * np.linalg.solve(local, gradient)
        iterate += np.linalg.solve(local, targets[own] @ rows)

    given = scipy.sparse.csr_array(features) if is_sparse else features
    problem = problems.ridge(given, targets, l2=L2, intercept=intercept)
    sketch, options = sketches.partition(), {"num_workers": q, "local_l2": rule}
    found = (
        jsketch.newton_step(KEY, problem, x, sketch, **options).check().value,
        jsketch.inverse_hessian(KEY, problem, x, sketch, **options).check() @ gradient,
        jsketch.sketch_and_solve(KEY, problem, sketch, x=x, **options).check().value,
    )
    # The workers' systems have condition numbers in the hundreds.
    for ours, theirs in zip(found, [step, step, iterate], strict=True):
        assert_close(ours, theirs, 1000 * EPS, rtol=1e-6)


@pytest.mark.parametrize("rule", [None, pytest.param("scaled", marks=pytest.mark.slow)])
def test_one_worker_is_exact(rule):
    features, targets = regression(20, 6)
    problem = problems.ridge(features, targets, l2=L2)
    found = jsketch.sketch_and_solve(
        KEY, problem, sketches.partition(), num_workers=1, local_l2=rule
    )
    assert_close(found.value, reference.minimizer("ridge", features, targets, L2))
    assert found.ok and found.local_l2 == L2


@pytest.mark.slow
def test_a_share_that_is_too_large_for_the_memory_is_sampled(monkeypatch):
    features, targets = regression(4000, 10)
    problem = problems.ridge(features, targets, l2=L2)
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.00025")
    inverse = jsketch.inverse_hessian(KEY, problem, None, sketches.partition(), num_workers=1)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(inverse.check()._factors)) < 0.00025e9 / 4
    spectrum = np.linalg.eigvals(inverse @ (features.T @ features + L2 * np.eye(10))).real
    assert 0.6 < spectrum.min() < 0.99 and 1.01 < spectrum.max() < 1.6


def test_refusals():
    features, targets = regression(20, 3)
    assert (
        repr(sketches.partition()) == "partition()"
        and repr(sketches.partition(9)) == "partition(9)"
    )
    with pytest.raises(ValueError, match="size must be at least 1"):
        sketches.partition(0)
    with pytest.raises(ValueError, match="has no surrogate"):
        sketches.surrogate(sketches.partition())
    with pytest.raises(ValueError, match="no matrix of its own"):
        sketches.partition().draw(KEY, features, L2)
    with pytest.raises(ValueError, match="cannot be a partition"):
        jsketch.optimizers.newton_sketch(
            np.dot, np.subtract, l2=1.0, sketch=sketches.partition(), num_workers=2, key=KEY
        )
    unregularized = problems.ridge(features, targets, l2=0.0)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        jsketch.sketch_and_solve(KEY, unregularized, sketches.partition(), num_workers=10)
