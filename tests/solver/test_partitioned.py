"""The solver on one device, preconditioned by workers that share out its rows."""

import jax
import numpy as np
import pytest

import jsketch
from jsketch import problems, sketches
from jsketch._solver import tuning
from tests import reference
from tests.precision import TOL, assert_close, by_type, in_float64

KEY = jax.random.key(0)


def correlated(n, d, decades):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(d, d))).Q
    features = random.normal(size=(n, d)) * np.logspace(0, -decades, d) @ basis
    return features, features @ random.normal(size=d) + random.normal(size=n)


@pytest.mark.parametrize(
    ("num_workers", "options"),
    [
        in_float64(3, {}, id="primal", marks=[pytest.mark.slow]),
        pytest.param(16, {}, id="dual"),
        pytest.param(16, {"average": "determinantal"}, id="determinantal", marks=pytest.mark.slow),
    ],
)
def test_the_first_step_is_along_newton_steps_estimate(num_workers, options):
    features, targets = correlated(100, 10, 1)
    targets = np.column_stack([targets, targets**2])
    problem = problems.ridge(features + 1, targets, l2=0.5, intercept=True)
    sketch, options = sketches.partition(), {"num_workers": num_workers, **options}
    solution = jsketch.solve(KEY, problem, sketch=sketch, keep_iterates=True, **options).check()
    for x, column in zip(solution.x.T, targets.T, strict=True):
        exact = reference.minimizer("ridge", features + 1, column, 0.5, intercept=True)
        assert reference.relative_error(x, exact) < by_type(TOL, 1e-6)
    start, first = np.asarray(solution.history.x[:2])
    step = jsketch.newton_step(jax.random.fold_in(KEY, 0), problem, start, sketch, **options).value
    sizes = np.sum((start - first) * step, axis=0) / np.sum(step**2, axis=0)
    assert_close((start - first) / sizes, step, TOL, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["ridge", "logistic"])
@pytest.mark.float64
def test_workers_replace_the_diagonal_within_the_memory_limit(monkeypatch, loss):
    features, targets = correlated(1500, 700, 12)
    targets = targets if loss == "ridge" else (targets > 0).astype(float)
    problem = getattr(problems, loss)(features, targets, l2=0.01)
    limit = 0.03e9
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", str(limit / 1e9))

    program = jax.jit(lambda problem: jsketch.solve(KEY, problem)).lower(problem).compile()
    solution = program(problem).check()
    exact = reference.minimizer(loss, features, targets, 0.01)
    assert reference.relative_error(solution.x, exact) < 1e-6
    assert program.memory_analysis().temp_size_in_bytes < limit / 2

    monkeypatch.setattr(tuning, "WORKER_SIZES", ())
    with pytest.warns(jsketch.StatusWarning, match="MAX_STEPS"):
        jsketch.solve(KEY, problem, max_steps=4 * int(solution.num_steps))


@pytest.mark.slow
@pytest.mark.float64
def test_workers_turn_to_float64_where_float32_cannot_hold_the_features(monkeypatch):
    features, targets = correlated(1500, 700, 12)
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.03")
    exact = reference.minimizer("ridge", features, targets, 0.01, intercept=True)[:-1]
    for scale in 1, 1e25, 1e-25:
        problem = problems.ridge(scale * features, targets, l2=0.01 * scale**2, intercept=True)
        found = jsketch.solve(KEY, problem, max_steps=100).check().x[:-1]
        assert reference.relative_error(scale * found, exact) < 1e-6


@pytest.mark.slow
def test_the_diagonal_keeps_a_problem_that_it_solves_quickly(monkeypatch):
    features, targets = correlated(3000, 700, 0)
    features *= np.logspace(0, 4, 700)
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.015")
    problem = problems.ridge(features, targets, l2=1.0)
    solution = jsketch.solve(KEY, problem).check()
    exact = reference.minimizer("ridge", features, targets, 1.0)
    assert reference.relative_error(solution.x, exact) < TOL
    monkeypatch.setattr(tuning, "WORKER_SIZES", ())
    assert solution.num_passes == jsketch.solve(KEY, problem).num_passes


@pytest.mark.slow
def test_slow_steps_in_float32_are_not_taken_for_a_stall(monkeypatch):
    features, targets = correlated(1500, 700, 0)
    labels = 2 * targets / targets.std() + np.random.default_rng(1).logistic(size=1500) > 0
    features, labels = features.astype(np.float32), labels.astype(np.float32)
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.012")
    solution = jsketch.solve(KEY, problems.logistic(features, labels, l2=0.01)).check()
    exact = reference.minimizer("logistic", features.astype(float), labels, 0.01)
    assert reference.relative_error(solution.x, exact) < 1e-4


@pytest.mark.slow
def test_workers_that_each_lack_directions_still_vouch_for_an_answer():
    features, targets = correlated(400, 150, 0)
    features, targets = features.astype(np.float32), targets.astype(np.float32)
    problem = problems.ridge(features, targets, l2=0.03)
    solution = jsketch.solve(KEY, problem, sketch=sketches.partition(), num_workers=4).check()
    exact = reference.minimizer("ridge", features.astype(float), targets, 0.03)
    assert reference.relative_error(solution.x, exact) < 1e-4


@pytest.mark.slow
def test_a_column_that_the_smaller_system_would_cancel_is_refused():
    features, targets = correlated(40, 30, 0)
    features[:, 0] *= 1e4
    problem = problems.ridge(features.astype(np.float32), targets, l2=1.0)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        jsketch.solve(KEY, problem, sketch=sketches.partition(), num_workers=4)
