"""The paper's theorems, each with a control that must show its bias."""

import jax
import numpy as np
import pytest
import scipy.sparse
from mlxtend.data import boston_housing_data

import jsketch
from jsketch import problems, sketches
from jsketch._linalg import leverage
from tests import reference
from tests.precision import EPS, assert_close, by_type, in_float64

KEY = jax.random.key(0)
BOSTON, PRICES = boston_housing_data()
SOLUTION = np.linalg.solve(BOSTON.T @ BOSTON + 10 * np.eye(13), BOSTON.T @ PRICES)
SQUARE = np.random.default_rng(0).normal(size=(64, 50))


def is_unbiased(estimate, exact):
    return reference.agrees(estimate.check().value, estimate.stderr, exact)


def on_boston(sketch, local_l2, num_workers=20_000, dtype=float):
    problem = problems.ridge(BOSTON.astype(dtype), PRICES, l2=10.0)
    return jsketch.sketch_and_solve(
        KEY, problem, sketch, num_workers=num_workers, local_l2=local_l2
    )


@pytest.mark.parametrize(
    ("base", "dtype"), [in_float64("leverage", np.float64), ("uniform", np.float32)]
)
def test_scaled_surrogates_are_unbiased_on_boston(base, dtype):
    estimate = on_boston(sketches.surrogate(getattr(sketches, base)(20)), "scaled", dtype=dtype)
    assert estimate.value.dtype == dtype
    assert estimate.effective_dimension == pytest.approx(11.880, abs=5e-4)
    assert estimate.local_l2 == pytest.approx(4.06, abs=5e-4)
    assert is_unbiased(estimate, SOLUTION)
    assert np.linalg.norm(estimate.stderr) / np.linalg.norm(SOLUTION) < 0.012


@pytest.mark.parametrize(
    ("sketch", "local_l2", "level"),
    [
        (sketches.surrogate(sketches.leverage(20)), "global", 0.1),
        (sketches.uniform(20), None, 0.07),
    ],
)
def test_the_controls_stall_on_boston(sketch, local_l2, level):
    estimate = on_boston(sketch, local_l2)
    noise = np.linalg.norm(estimate.stderr) / np.linalg.norm(SOLUTION)
    assert not is_unbiased(estimate, SOLUTION)
    assert reference.relative_error(estimate.value, SOLUTION) == pytest.approx(level, abs=3 * noise)


@pytest.mark.slow
def test_the_adaptive_regularizer_debiases_gaussian_sketches_on_boston():
    # A Gaussian sketch of [A b] has the law of one of its triangular factor, which is cheaper.
    root = np.linalg.qr(np.column_stack([BOSTON, PRICES]), mode="r")
    problem = problems.ridge(root[:, :-1], root[:, -1], l2=10.0)
    adaptive, unscaled = (
        jsketch.sketch_and_solve(
            KEY, problem, sketches.gaussian(20), num_workers=20_000, local_l2=local_l2
        )
        for local_l2 in ("adaptive", "global")
    )
    assert adaptive.local_l2 == pytest.approx(4.06, abs=0.05)
    assert is_unbiased(adaptive, SOLUTION)
    assert not is_unbiased(unscaled, SOLUTION)


RANDOM = np.random.default_rng(0)
A = RANDOM.standard_t(4, size=(30, 3))
LABELS = RANDOM.integers(2, size=30)


@pytest.mark.parametrize("surrogate", [True, False, in_float64(True)])
def test_sketch_and_solve_is_unbiased_from_any_point(surrogate):
    sketch = sketches.surrogate(sketches.uniform(4)) if surrogate else sketches.uniform(4)
    problem = problems.logistic(A, LABELS, l2=1.0)
    # The last points put some rows, and then all, where the curvature underflows.
    for distance in (0.5, 20, 1e6)[: 3 if surrogate else 1]:
        x = distance * np.array([1.0, -0.5, 0.3])
        _, gradient, hessian = reference.model("logistic", A, LABELS, x, 1.0)
        estimate = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=20_000, x=x)
        error = estimate.check().value - (x - np.linalg.solve(hessian, gradient))
        rounding = by_type(4 * EPS, 1e-15) * distance
        assert reference.agrees(error, estimate.stderr + rounding, np.zeros(3)) == surrogate


@pytest.mark.parametrize("surrogate", [True, False])
@pytest.mark.slow
def test_the_newton_sketch_is_unbiased_for_the_barrier(surrogate):
    sketch = sketches.surrogate(sketches.gaussian(5)) if surrogate else sketches.gaussian(5)
    x, center = np.full(3, 0.02), np.ones(3)
    _, gradient, hessian = reference.model("barrier", A, 1.0, x, 20.0, center=center)
    problem = problems.log_barrier(A, center, bound=1.0, l2=20.0)
    estimate = jsketch.newton_step(KEY, problem, x, sketch, num_workers=10_000)
    assert is_unbiased(estimate, np.linalg.solve(hessian, gradient)) == surrogate


@pytest.mark.slow
def test_an_estimated_dimension_adds_no_bias_but_a_mismatched_regularizer_does(monkeypatch):
    # So small an embedding puts the estimate far enough off for the difference to show.
    monkeypatch.setattr(leverage, "embedding_size", lambda rows: 6)
    random = np.random.default_rng(1)
    features = scipy.sparse.random_array((1500, 3), density=0.5, rng=random)
    counts, l2 = random.poisson(3, size=1500), 200.0
    problem, x = problems.poisson(features, counts, l2=l2), np.zeros(3)
    _, gradient, hessian = reference.model("poisson", features.toarray(), counts, x, l2)
    sketch = sketches.surrogate(sketches.leverage(3, approximate=True), method="intermediate")
    estimate = jsketch.newton_step(KEY, problem, x, sketch, num_workers=8000)
    dimension = reference.leverage_scores(features.toarray(), l2).sum()
    assert abs(estimate.effective_dimension - dimension) > 0.1
    assert_close(estimate.local_l2, l2 * (1 - estimate.effective_dimension / 3))
    assert is_unbiased(estimate, np.linalg.solve(hessian, gradient))
    control = jsketch.newton_step(
        KEY, problem, x, sketch, num_workers=8000, local_l2=l2 * (1 - dimension / 3)
    )
    assert not is_unbiased(control, np.linalg.solve(hessian, gradient))


@pytest.mark.parametrize("surrogate", [True, False])
@pytest.mark.slow
def test_the_squared_error_falls_as_one_over_q_for_the_surrogate_only(surrogate):
    sketch = sketches.surrogate(sketches.leverage(8)) if surrogate else sketches.uniform(8)
    problem, trials = problems.ridge(A, LABELS, l2=1.0), 12
    steps = jsketch.newton_step(
        KEY,
        problem,
        np.zeros(3),
        sketch,
        num_workers=trials * 10_000,
        local_l2="scaled" if surrogate else "global",
        keep_workers=True,
    ).per_worker
    errors = np.asarray(steps) + reference.minimizer("ridge", A, LABELS, 1.0)
    variance = errors.var(axis=0).sum()
    for q in 100, 1000, 10_000:
        squared_errors = (errors.reshape(-1, q, 3).mean(axis=1) ** 2).sum(axis=1)
        assert reference.sample_agrees(squared_errors, variance / q) == surrogate


def nearly_square():
    exact = np.linalg.solve(SQUARE.T @ SQUARE + 20 * np.eye(50), SQUARE.T @ PRICES[:64])
    return problems.ridge(SQUARE, PRICES[:64], l2=20.0), exact


@pytest.mark.parametrize(
    ("sketch", "local_l2"),
    [
        (sketches.hadamard(64), None),
        (sketches.bernoulli(sketches.uniform(10**8)), None),
        pytest.param(sketches.hadamard(128), "adaptive", marks=pytest.mark.slow),
        pytest.param(sketches.bernoulli(sketches.leverage(64)), None, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_sketch_of_every_row_is_exact(sketch, local_l2):
    problem, exact = nearly_square()
    estimate = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=4, local_l2=local_l2)
    assert estimate.check().local_l2 == 20
    assert reference.relative_error(estimate.value, exact) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("local_l2", [None, "adaptive"])
@pytest.mark.parametrize(
    "sketch", [sketches.hadamard(48), sketches.bernoulli(sketches.uniform(48))], ids=str
)
def test_sketches_that_repeat_no_row_beat_both_other_regularizers(sketch, local_l2):
    problem, exact = nearly_square()
    dimension = float(jsketch.effective_dimension(SQUARE, 20.0))
    ours, *others = (
        jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=4000, local_l2=rule).check()
        for rule in (local_l2, 20.0, 20 * (1 - dimension / 48))
    )
    assert ours.local_l2 == pytest.approx(
        20 * (1 - dimension / 48) / (1 - dimension / 64), rel=0.03
    )
    assert ours.effective_dimension == pytest.approx(dimension, rel=0.03)
    noise = np.linalg.norm(ours.stderr)
    error, *controls = (np.linalg.norm(estimate.value - exact) for estimate in (ours, *others))
    assert 2 * error + 3 * noise < min(controls)
