"""The default solver on each kind of preconditioner, against Newton's method in NumPy."""

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import jsketch
from jsketch import Status, problems, sketches
from jsketch._solver import tuning
from tests import reference
from tests.precision import TOL, assert_close, both_types, by_type, in_float64

KEY = jax.random.key(0)


def tall(seed, n=40_000, d=170):
    """Large enough to be sampled: heavy-tailed rows, and two columns that differ on five only."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(n, d)) / np.sqrt(random.chisquare(3, (n, 1)))
    features *= np.logspace(0, -2, d)
    features[5:, 1] = features[5:, 0]
    margins = features @ random.normal(size=d) / 3
    return features, margins + random.logistic(size=n), random.uniform(size=n)


@both_types
def test_sampling_finds_a_direction_that_few_rows_carry():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def fit(key, features, labels, weights, l2):
        problem = problems.logistic(features, labels, l2=l2, weights=weights, intercept=True)
        return jsketch.solve(key, problem)

    features, scores, weights = tall(0)
    for seed, l2 in enumerate([1.0, 1e-8]):
        solution = fit(jax.random.key(seed), features, scores > 0, weights, l2).check()
        x = np.asarray(solution.x)
        _, gradient, hessian = reference.model(
            "logistic", features, scores > 0, x, l2, weights, True
        )
        error = np.linalg.norm(np.linalg.solve(hessian, gradient))
        assert error < by_type(TOL, 1e-6) * np.linalg.norm(x)
        assert (np.diff(solution.history.objective) <= 0).all()
        assert solution.num_steps < 60


def test_every_target_is_accurate_whatever_its_scale():
    features, scores, _ = tall(1)
    targets = np.column_stack([1e8 * scores, 1e-8 * scores[::-1], 0 * scores])
    solution = jsketch.solve(KEY, problems.ridge(features, targets, l2=0.1)).check()
    exact = np.linalg.solve(features.T @ features + 0.1 * np.eye(170), features.T @ targets)
    assert reference.relative_error(solution.x[:, 0], exact[:, 0]) < TOL
    assert reference.relative_error(solution.x[:, 1], exact[:, 1]) < TOL
    assert not solution.x[:, 2].any()


def test_wide_problems_from_a_warm_start():
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(12, 60)), np.arange(12) % 2
    fit = jax.jit(lambda problem, x0: jsketch.solve(KEY, problem, x0=x0))
    for rows in features, features[[0, 0, *range(2, 12)]], features * np.logspace(0, 4, 60):
        exact = reference.minimizer("logistic", rows, labels, 0.3, intercept=True)
        problem = problems.logistic(rows, labels, l2=0.3, intercept=True)
        solution = fit(problem, exact * (1 + random.normal(size=61) / 100)).check()
        assert reference.relative_error(solution.x, exact) < TOL


def test_wide_sparse_least_squares_has_the_least_norm():
    features = scipy.sparse.random_array((15, 200), density=0.1, format="csr", rng=0)[
        [0, *range(15)]
    ]
    targets = np.random.default_rng(0).normal(size=16)
    solution = jax.jit(jsketch.solve)(KEY, problems.ridge(features, targets, l2=0.0)).check()
    assert reference.relative_error(solution.x, np.linalg.pinv(features.toarray()) @ targets) < TOL


def test_sparse_features_far_too_large_to_densify_or_factor():
    features = scipy.sparse.random_array((200_000, 100_000), density=1e-5, format="csr", rng=0)
    targets = 3 + np.random.default_rng(0).normal(size=200_000)
    solution = jsketch.solve(KEY, problems.ridge(features, targets, l2=1.0, intercept=True)).check()
    design = scipy.sparse.hstack([features, np.ones((200_000, 1))]).tocsr()
    stacked = scipy.sparse.vstack([design, scipy.sparse.eye_array(100_000, 100_001)])
    exact = scipy.sparse.linalg.lsqr(stacked, np.pad(targets, (0, 100_000)), atol=1e-14, btol=1e-14)
    assert reference.relative_error(solution.x, exact[0]) < TOL


def test_a_sparse_problem_moves_on_from_the_diagonal_to_a_factor(monkeypatch):
    monkeypatch.setattr(tuning, "SECONDS_WORTH_AVOIDING", 0)
    monkeypatch.setattr(tuning, "STEPS_WORTH_TRYING", 0)
    features = scipy.sparse.random_array((90, 41), density=0.2, rng=0)
    targets = np.random.default_rng(0).normal(size=90)
    for l2 in 1e-6, 0.0:
        solution = jax.jit(jsketch.solve)(KEY, problems.ridge(features, targets, l2=l2)).check()
        exact = reference.minimizer("ridge", features.toarray(), targets, l2)
        assert reference.relative_error(solution.x, exact) < TOL


@pytest.mark.parametrize(
    "options",
    [
        {},
        in_float64(
            {
                "method": "newton_sketch",
                "sketch": sketches.surrogate(sketches.leverage(600)),
                "num_workers": 8,
            }
        ),
    ],
    ids=["accelerated", "newton_sketch"],
)
@pytest.mark.slow
def test_a9a_agrees_with_scikit_learn(data_dir, options):
    features, labels = load_svmlight_file(data_dir / "a9a")
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12, fit_intercept=False)
    solution = jsketch.solve(KEY, problems.logistic(features, labels, l2=1.0), **options).check()
    exact = peer.fit(features, labels).coef_[0]
    assert reference.relative_error(solution.x, exact) < by_type(TOL, 1e-6)


def test_a_given_sketch_and_workers_are_the_preconditioner():
    random = np.random.default_rng(0)
    features = random.normal(size=(300, 20)) * np.logspace(0, -1, 20)
    targets = random.normal(size=300)
    problem, sketch = (
        problems.ridge(features, targets, l2=5.0),
        sketches.leverage(30, approximate=True),
    )
    exact = reference.minimizer("ridge", features, targets, 5.0)
    one, many = (jsketch.solve(KEY, problem, sketch=sketch, num_workers=q) for q in (1, 200))
    assert reference.relative_error(one.check().x, exact) < TOL
    assert reference.relative_error(many.check().x, exact) < TOL
    assert many.num_steps < one.num_steps / 1.5


@pytest.mark.slow
def test_a_sketch_of_fewer_rows_than_columns_forms_no_square_inverse(monkeypatch):
    random = np.random.default_rng(0)
    features, targets = (
        random.normal(size=(300, 67)) * 0.8 ** np.arange(67),
        random.normal(size=300),
    )
    problem, exact = (
        problems.ridge(features, targets, l2=5.0),
        reference.minimizer("ridge", features, targets, 5.0),
    )

    def forms_a_square(num_workers):
        options = {
            "sketch": sketches.gaussian(30),
            "num_workers": num_workers,
            "local_l2": "adaptive",
        }
        lowered = jax.jit(lambda problem: jsketch.solve(KEY, problem, **options)).lower(problem)
        assert reference.relative_error(lowered.compile()(problem).check().x, exact) < TOL
        return "67x67x" in lowered.as_text()

    assert not forms_a_square(100)
    # Only where the factors would not fit, so that such a fit still runs.
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.0025")
    assert forms_a_square(101)


def test_running_out_of_steps_returns_the_best_point_and_can_be_resumed():
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(50, 3)), random.integers(2, size=50)
    problem, x = problems.logistic(features, labels, l2=1.0), np.zeros(3)
    with pytest.warns(jsketch.StatusWarning, match="max_steps"):
        first = jsketch.solve(KEY, problem, x0=x, max_steps=1)
    assert (first.status, first.num_steps) == (Status.MAX_STEPS, 1)
    values = [reference.model("logistic", features, labels, p, 1.0)[0] for p in (x, first.x)]
    assert_close(first.history.objective, values)
    assert jsketch.solve(KEY, problem, x0=first.x, max_steps=1, tol=1e-4).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lbfgs"}, "method must be one of"),
        ({"tol": -1.0}, "tol must not be negative"),
        ({"max_steps": -1}, "max_steps must be at least 0"),
        ({"x0": [np.nan]}, "x0 must be finite"),
        ({"num_workers": 0}, "num_workers must be at least 1"),
        ({"average": "median"}, "average must be one of"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        jsketch.solve(KEY, problems.ridge([[1.0]], [1.0], l2=1.0), **options)
