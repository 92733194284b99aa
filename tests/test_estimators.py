"""The two estimators against dense NumPy on the very same sketches, and their failures."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import jsketch
from jsketch import Status, problems, sketches
from jsketch._linalg.matrices import sampling
from tests import reference
from tests.precision import EPS, ROUNDING, assert_close, by_type, in_float64

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
N, D, L2, WORKERS = 40, 6, 30.0, 7
A = RANDOM.normal(size=(N, D)) * (RANDOM.random((N, D)) < 0.7)
B = RANDOM.normal(size=(N, 2))
LABELS = RANDOM.integers(2, size=N)
WEIGHTS = RANDOM.uniform(0.5, 2, size=N)


def worker_matrices(sketch, rows, l2):
    draw = jax.jit(lambda k: sketch.draw(jax.random.fold_in(KEY, k), rows, l2) @ np.eye(N))
    return np.array([draw(k) for k in range(WORKERS)], float)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("sketch", "convert"),
    [
        (sketches.gaussian(5), scipy.sparse.csr_array),
        in_float64(sketches.sparse_sign(12), np.asarray),
    ],
    ids=["m x m", "d x d"],
)
def test_ridge_workers_match_numpy_with_weights_intercept_and_targets(sketch, convert):
    problem = problems.ridge(convert(A), B, l2=L2, weights=WEIGHTS, intercept=True)
    estimate = jsketch.sketch_and_solve(
        KEY, problem, sketch, num_workers=WORKERS, batch_size=3, keep_workers=True
    )
    root = np.sqrt(WEIGHTS)[:, None]
    rows, ridge = root * reference.with_intercept(A), reference.penalty(1, D + 1, True)
    dimension = np.trace(np.linalg.solve(rows.T @ rows + L2 * ridge, rows.T @ rows))
    local_l2 = L2 * (1 - dimension / sketch.size)
    matrices = worker_matrices(sketch, rows, L2)
    sketched = matrices @ rows
    expected = np.linalg.solve(
        sketched.mT @ sketched + local_l2 * ridge, sketched.mT @ matrices @ (root * B)
    )
    assert_close(estimate.per_worker, expected)
    assert_close(estimate.value, expected.mean(0))
    assert_close(estimate.stderr, expected.std(0, ddof=1) / np.sqrt(WORKERS))
    assert_close(estimate.effective_dimension, dimension)
    assert_close(estimate.local_l2, local_l2)


@pytest.mark.parametrize(
    "sketch",
    [
        sketches.leverage(12, approximate=True),
        pytest.param(
            sketches.surrogate(sketches.uniform(12), method="intermediate"), marks=pytest.mark.slow
        ),
    ],
    ids=["approximate", "intermediate"],
)
def test_a_draw_is_the_workers_own_where_preparation_is_random(sketch):
    # With this many rows, the scores come from a random embedding.
    table = np.random.default_rng(1).standard_t(3, size=(400, 4))
    problem = problems.ridge(table[:, :3], table[:, 3], l2=L2)
    found = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=3, keep_workers=True)
    for k, value in enumerate(found.per_worker):
        rows = np.asarray(sketch.draw(jax.random.fold_in(KEY, k), table[:, :3], L2) @ table, float)
        gram = rows.T @ rows + found.local_l2 * np.eye(4)
        assert_close(value, np.linalg.solve(gram[:3, :3], gram[:3, 3]))


@pytest.mark.parametrize("size", [5, in_float64(12, marks=[pytest.mark.slow])])
def test_the_adaptive_regularizer_and_its_derivative_are_those_of_each_workers_root(size):
    sketch = sketches.gaussian(size)
    spectra = np.linalg.svd(worker_matrices(sketch, A, L2) @ A, compute_uv=False) ** 2

    def expected(l2):
        def excess(local_l2, spectrum):
            return local_l2 / l2 - 1 + np.sum(spectrum / (spectrum + local_l2)) / size

        return np.mean([scipy.optimize.brentq(excess, l2 / 4, l2, (each,)) for each in spectra])

    def found(l2):
        options = {"num_workers": WORKERS, "local_l2": "adaptive"}
        return jsketch.sketch_and_solve(
            KEY, problems.ridge(A, B, l2=l2), sketch, **options
        ).local_l2

    value, slope = jax.jit(jax.value_and_grad(found))(90.0)
    assert value == pytest.approx(expected(90), rel=by_type(ROUNDING, 1e-9))
    assert slope == pytest.approx(
        (expected(90.01) - expected(89.99)) / 0.02, rel=by_type(ROUNDING, 1e-6)
    )


@pytest.mark.parametrize(("size", "scale"), [(4, 1e10), in_float64(4, 1e40), in_float64(9, 1e40)])
def test_determinantal_newton_steps_match_numpy_where_determinants_overflow(size, scale):
    x, sketch = RANDOM.normal(size=D) / scale, sketches.uniform(size)
    features, l2 = scale * A, scale**2
    estimate = jsketch.newton_step(
        KEY,
        problems.logistic(features, LABELS, l2=l2),
        x,
        sketch,
        num_workers=WORKERS,
        batch_size=2,
        local_l2=0.5 * l2,
        average="determinantal",
    )
    rows = np.sqrt(reference.derivatives("logistic", features @ x, LABELS)[2])[:, None] * features
    sketched = worker_matrices(sketch, rows, l2) @ rows
    hessians = 2 * sketched.mT @ sketched + l2 * np.eye(D)
    steps = np.linalg.solve(hessians, reference.model("logistic", features, LABELS, x, l2)[1])
    weights = scipy.special.softmax(np.linalg.slogdet(hessians)[1])
    spread = weights**2 @ (steps - weights @ steps) ** 2 / (1 - weights @ weights)
    # The weights come from differences of log-determinants in the hundreds.
    assert_close(estimate.value, weights @ steps, 1000 * EPS)
    assert_close(estimate.stderr, np.sqrt(spread), 1000 * EPS)


def test_a_surrogate_composes_with_jit_vmap_and_scan_and_compiles_once():
    sketch = sketches.surrogate(sketches.leverage(8))

    @jax.jit
    @chex.assert_max_traces(1)
    def run(keys, features, l2, sketch):
        def estimate(key):
            problem = problems.ridge(features, B[:, 0], l2=l2)
            options = {"num_workers": WORKERS, "batch_size": 2, "keep_workers": True}
            return jsketch.sketch_and_solve(key, problem, sketch, **options)

        return jax.lax.scan(lambda _, pair: (None, jax.vmap(estimate)(pair)), None, keys)[1]

    keys = jnp.stack([KEY, jax.random.key(1), jax.random.key(2), KEY]).reshape(2, 2)
    with jax.numpy_rank_promotion("raise"):
        assert run(keys[::-1], 2 * A, 3.0, sketch).ok.all()
        found = run(keys, A, L2, sketch)
        assert (run(keys, A, -1.0, sketch).status == Status.NEGATIVE_INPUT).all()
        spoiled = run(keys, A * np.nan, 1.0, sketch)
    assert (spoiled.status == Status.NONFINITE_INPUT).all()
    with pytest.raises(RuntimeError, match="NaN or inf"):
        spoiled.check()

    matrices = worker_matrices(sketch, A, L2)
    sketched, local_l2 = matrices @ A, L2 * (1 - reference.leverage_scores(A, L2).sum() / 8)
    expected = np.linalg.solve(
        sketched.mT @ sketched + local_l2 * np.eye(D), sketched.mT @ matrices @ B[:, :1]
    )
    assert_close(found.per_worker[0, 0], expected[..., 0])
    assert_close(found.value[1, 1], found.value[0, 0])
    assert not np.allclose(found.value[0, 1], found.value[0, 0])


def test_memory_does_not_grow_with_the_workers():
    def temporary_bytes(num_workers):
        def estimate(problem):
            options = {"num_workers": num_workers, "local_l2": "global"}
            return jsketch.sketch_and_solve(KEY, problem, sketches.uniform(8), **options).value

        compiled = jax.jit(estimate).lower(problems.ridge(A, B, l2=L2)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1_000_000) <= 1.1 * temporary_bytes(1000)


def test_an_overflow_sets_the_status(monkeypatch):
    monkeypatch.setattr(sampling, "capacity", lambda mean: int(mean) + 1)
    problem, sketch = problems.ridge(A, B, l2=L2), sketches.surrogate(sketches.uniform(32))
    with pytest.warns(jsketch.StatusWarning, match="SKETCH_OVERFLOW"):
        estimate = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=50)
    assert not estimate.ok
    assert np.isnan(estimate.value).all()


@pytest.mark.slow
def test_a_sketch_that_is_too_small_is_reported():
    def estimate(l2, local_l2):
        problem, sketch = problems.ridge(A, B, l2=l2), sketches.gaussian(4)
        return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=1, local_l2=local_l2)

    with pytest.raises(ValueError, match=r"d_λ = 5\.9\d\d: the size must be at least 6"):
        estimate(0.1, "scaled")
    with pytest.warns(jsketch.StatusWarning, match="too small"):
        assert estimate(0.1, "adaptive").status == Status.SKETCH_TOO_SMALL
    with pytest.warns(jsketch.StatusWarning, match="singular"):
        assert estimate(0.0, "global").status == Status.SINGULAR_SKETCH
    assert np.isinf(estimate(0.1, "global").check().stderr).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, "key must be"),
        ({"problem": A}, TypeError, "problem must come from"),
        ({"sketch": "gaussian"}, TypeError, "sketch must come from"),
        ({"num_workers": 0}, ValueError, "num_workers must be at least 1"),
        ({"num_workers": 2.0}, TypeError, "num_workers must be an integer"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"x": np.zeros(D)}, ValueError, "x must have shape"),
        ({"local_l2": "shrunk"}, ValueError, "local_l2.* must be one of"),
        ({"local_l2": -1.0}, ValueError, "local_l2 must not be negative"),
        ({"average": "median"}, ValueError, "average must be one of"),
        ({"mesh": 4}, TypeError, "mesh must be"),
        ({"progress": "yes"}, TypeError, "progress must be True, False or a function"),
        ({"sketch": sketches.gaussian(10**9)}, ValueError, "over the limit"),
        ({"num_workers": 10**9, "batch_size": 10**9}, ValueError, "Lower batch_size"),
        ({"num_workers": 2 * 10**9, "keep_workers": True}, ValueError, "keep_workers"),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, error, message):
    problem, sketch = problems.ridge(A, B, l2=L2), sketches.gaussian(8)
    arguments = {"key": KEY, "problem": problem, "sketch": sketch, "num_workers": 2}
    with pytest.raises(error, match=message):
        jsketch.sketch_and_solve(**arguments | changes)


def test_derivatives_through_a_data_dependent_distribution_are_refused():
    def total(l2):
        problem = problems.ridge(A, B, l2=l2)
        return jsketch.sketch_and_solve(
            KEY, problem, sketches.leverage(8), num_workers=2
        ).value.sum()

    with pytest.raises(TypeError, match="distribution depends on"):
        jax.grad(total)(1.0)


def test_a_vmap_over_no_lanes_returns_none():
    def estimate(l2):
        problem = problems.ridge(A, B, l2=l2)
        return jsketch.sketch_and_solve(KEY, problem, sketches.uniform(9), num_workers=2).value

    assert jax.eval_shape(jax.vmap(estimate), np.zeros(0)).shape == (0, D, 2)


@pytest.mark.slow
def test_progress_reaches_its_own_counter_even_if_another_compares_equal():
    class Counter(list):
        __call__ = list.append

    counters, problem = [Counter(), Counter()], problems.ridge(A, B, l2=L2)
    for counter in counters:
        options = {"num_workers": 5, "batch_size": 3, "progress": counter}
        call = functools.partial(jsketch.sketch_and_solve, sketch=sketches.uniform(9), **options)
        jax.jit(call)(KEY, problem)
        jax.effects_barrier()
        assert sorted(counter) == [2, 3]
        call(KEY, problem)
        assert sum(counter) == 10
        counter.clear()
