"""A surrogate's intervals cover, or its result says that they do not."""

import functools
import re

import jax
import numpy as np
import pytest
import scipy.stats
from mlxtend.data import boston_housing_data

import jsketch
from jsketch import Status, problems, sketches
from jsketch._workers.factor import SketchedSystem
from jsketch._workers.heavy_tails import Removals
from tests import reference
from tests.precision import assert_close, in_float64

KEY = jax.random.key(0)
BOSTON, PRICES = boston_housing_data()
TRIALS = 200


def newton(l2):
    exact = -reference.minimizer("ridge", BOSTON, PRICES, l2)
    return problems.ridge(BOSTON, PRICES, l2=l2), exact


@functools.partial(jax.jit, static_argnums=2)
def trials(problem, sketch, num_workers):
    def step(key):
        return jsketch.newton_step(key, problem, np.zeros(13), sketch, num_workers=num_workers)

    return jax.lax.map(step, jax.random.split(KEY, TRIALS))


def covers_nine_in_ten(hits):
    """Skewed workers cost a 95% interval a few points even where nothing is rare."""
    return hits.sum(axis=0).min() >= scipy.stats.binom.ppf(reference.FALSE_ALARM / 13, TRIALS, 0.9)


@pytest.mark.parametrize("l2", [0.01, 1.0, 10.0])
def test_intervals_cover_or_the_status_says_not(l2):
    problem, exact = newton(l2)
    found = trials(problem, sketches.surrogate(sketches.uniform(26)), 100)
    hits = np.abs(found.value - exact) < 1.96 * found.stderr
    flagged = np.asarray(found.status == Status.UNRELIABLE_STDERR)
    assert covers_nine_in_ten(hits | flagged[:, None])
    assert covers_nine_in_ten(hits) == (l2 == 10)
    if l2 == 10:  # Where nine intervals in ten cover, it warns less often than they miss.
        assert flagged.mean() < 1 - hits.mean(axis=0).min()


@pytest.mark.parametrize(("ones", "l2"), [(1, 1e-3), (3, 1e-2), (10, 1e-3)])
def test_a_column_that_uniform_rows_nearly_always_miss(ones, l2):
    features = BOSTON.copy()
    features[:, 3] = np.arange(len(features)) < ones
    problem = problems.ridge(features, PRICES, l2=l2)
    found = trials(problem, sketches.surrogate(sketches.uniform(26)), 100)
    hits = (
        np.abs(found.value + reference.minimizer("ridge", features, PRICES, l2))
        < 1.96 * found.stderr
    )
    assert covers_nine_in_ten(hits | ~np.asarray(found.ok)[:, None]) and not covers_nine_in_ten(
        hits
    )


@pytest.mark.slow
def test_the_warning_keeps_the_value_and_names_a_size_whose_intervals_cover():
    (problem, exact), sketch = newton(1e-4), sketches.surrogate(sketches.leverage(26))
    with pytest.warns(jsketch.StatusWarning, match="UNRELIABLE_STDERR") as caught:
        keys = map(jax.random.key, range(8))
        steps = [
            jsketch.newton_step(k, problem, np.zeros(13), sketch, num_workers=2000) for k in keys
        ]
    assert len(caught) == len(steps) and np.isfinite([step.value for step in steps]).all()
    # About every other key misses by this much.
    assert not all(reference.agrees(step.value, step.stderr, exact) for step in steps)
    size = int(re.search(r"size of (\d+)", str(caught[0].message))[1])
    sketch = sketches.surrogate(sketches.leverage(size))
    step = jsketch.newton_step(KEY, problem, np.zeros(13), sketch, num_workers=2000).check()
    assert reference.agrees(step.value, step.stderr, exact)


@pytest.mark.slow
def test_kept_workers_warn_of_an_estimate_but_not_of_a_product():
    random = np.random.default_rng(0)
    features = np.column_stack([random.normal(size=(400, 3)), np.arange(400) < 4]).astype("f4")
    problem = problems.ridge(features, np.zeros(400), l2=1e-4, intercept=True)
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("workers",))
    sketch, v = sketches.surrogate(sketches.uniform(40)), np.ones(5)
    inverse = jsketch.inverse_hessian(KEY, problem, None, sketch, num_workers=101, mesh=mesh)
    with pytest.warns(jsketch.StatusWarning, match="UNRELIABLE_STDERR"):
        estimate = inverse.check().estimate(v)
    np.testing.assert_array_equal(inverse @ v, estimate.value)


@pytest.mark.parametrize("intercept", [False, True, in_float64(True)])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_a_removal_is_the_worker_without_that_row(shape, intercept):
    random = np.random.default_rng(0)
    rows, targets = random.normal(size=shape), random.normal(size=(shape[0], 1))
    rhs, penalty = random.normal(size=(shape[1], 1)), reference.penalty(0.3, shape[1], intercept)

    def solution(kept):
        return np.linalg.solve(
            rows[kept].T @ rows[kept] + penalty, rhs + rows[kept].T @ targets[kept]
        )

    @jax.jit
    def removals(value, rows, targets):
        factor, _ = SketchedSystem.of(rows, intercept).factor(0.3)
        return Removals.of(factor, value, targets, rows, 2)[:3]

    value = solution(slice(None))
    leverage = np.sum(rows @ np.linalg.inv(rows.T @ rows + penalty) * rows, axis=1)
    for row, direction, residual, slack in zip(
        np.argsort(-leverage), *removals(value, rows, targets), strict=False
    ):
        expected = solution(np.arange(shape[0]) != row)
        assert_close(value + np.outer(direction, residual) / slack, expected)


@pytest.mark.slow
def test_a_column_that_is_hardly_ever_drawn_is_reported():
    random = np.random.default_rng(0)
    features = np.column_stack([random.normal(size=(4000, 2)), np.arange(4000) < 2])
    targets = features @ [1, 1, 5] + random.normal(size=4000)
    problem = problems.ridge(features, targets, l2=1e4)
    exact = reference.minimizer("ridge", features, targets, 1e4)

    def run(size):
        sketch = sketches.surrogate(sketches.uniform(size))
        return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=100)

    with pytest.warns(jsketch.StatusWarning, match="UNRELIABLE_STDERR") as caught:
        found = run(4)
    assert not reference.agrees(found.value, found.stderr, exact)
    found = run(int(re.search(r"size of (\d+)", str(caught[0].message))[1])).check()
    assert reference.agrees(found.value, found.stderr, exact)
