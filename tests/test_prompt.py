"""What a user sees at the prompt: the version, reprs and progress bars."""

from importlib import metadata

import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests.precision import EPS, assert_close

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(500, 10))
PROBLEM = problems.ridge(A, A.sum(axis=1), l2=100.0)
SKETCH = sketches.surrogate(sketches.leverage(20))


def test_the_version_is_the_distributions():
    assert jsketch.__version__ == metadata.version("jsketch")


@pytest.mark.parametrize(
    "call",
    [
        "uniform(20)",
        "row_norm(3)",
        "leverage(20, approximate=True)",
        "sparse_sign(8)",
        "surrogate(rademacher(9))",
        "surrogate(leverage(20), method='spectral')",
    ],
)
def test_a_sketch_shows_the_call_that_builds_it(call):
    assert repr(eval(call, vars(sketches))) == call


def test_problems_and_results_show_a_short_summary():
    sparse = scipy.sparse.csr_array(A.astype(np.float32))
    solution = jsketch.solve(KEY, PROBLEM)
    shown = [
        repr(PROBLEM),
        repr(problems.logistic(sparse, A[:, 0] > 0, l2=0.1, intercept=True)),
        repr(sketches.row_sampling(5, np.ones(500))),
        repr(solution),
        repr(solution.history),
        repr(jsketch.sketch_and_solve(KEY, PROBLEM, SKETCH, num_workers=50, local_l2=7.0)),
    ]
    dimension = np.trace(np.linalg.solve(A.T @ A + 100 * np.eye(10), A.T @ A))
    assert shown == [
        "Problem(ridge, shape=(500, 10), dtype=float32, l2=100)",
        "Problem(logistic, shape=(500, 10), dtype=float32, l2=0.1, sparse=True, intercept=True)",
        "row_sampling(5, float32[500])",
        f"Solution(shape=(10,), dtype=float32, num_steps={solution.num_steps}, status=OK)",
        "History(objective=float32[1001], gradient_norm=float32[1001], step_size=float32[1001])",
        f"Estimate(shape=(10,), dtype=float32, effective_dimension={dimension:.4g}, local_l2=7, "
        "status=OK)",
    ]


@pytest.mark.float64
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_with_float64_on_a_problem_shows_the_type_of_its_features(dtype):
    problem = problems.ridge(A.astype(dtype), A[:, 0], l2=1.0)
    assert repr(problem) == f"Problem(ridge, shape=(500, 10), dtype={dtype}, l2=1)"


def test_a_repr_bears_tracers_batches_and_other_leaves():
    seen = []

    def results(problem):
        found = (
            problem,
            jsketch.inverse_hessian(KEY, problem, None, sketches.uniform(20), num_workers=2),
            sketches.uniform(20).draw(KEY, A, 1.0),
        )
        seen.append(repr(found))
        return found

    shapes = jax.eval_shape(results, PROBLEM)
    seen += [repr(jax.tree.map(leaf, shapes)) for leaf in (lambda s: s, lambda _: None, np.shape)]
    assert "InverseHessian(shape=(10, 10), dtype=float32, num_workers=2, status=int32[])" in seen[0]
    assert all(len(text) < 300 and " _" not in text and "(_" not in text for text in seen)


@pytest.mark.slow
def test_bars_count_workers_and_steps_outside_jit_and_change_no_result(capsys):
    def estimate(progress):
        return jsketch.sketch_and_solve(KEY, PROBLEM, SKETCH, num_workers=77, progress=progress)

    problem = problems.logistic(A, A[:, 0] > A[:, 1], l2=1.0)
    quiet = estimate(False).value, jsketch.solve(KEY, problem)
    jax.eval_shape(lambda: (estimate(True), jsketch.solve(KEY, problem, progress=True)))
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(estimate(True).value, quiet[0])
    assert "77/77" in capsys.readouterr().err
    solution = jsketch.solve(KEY, problem, progress=True)
    assert_close(solution.x, quiet[1].x, 10 * EPS)
    assert solution.num_steps == quiet[1].num_steps
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{solution.num_steps} steps" in last
    assert f"gradient {solution.history.gradient_norm[-1]:.1e}" in last


@pytest.mark.slow
def test_an_inverse_hessian_shows_its_bar_too(capsys):
    for count in 5, 9:
        options = {"num_workers": count, "progress": True}
        jsketch.inverse_hessian(KEY, PROBLEM, None, sketches.uniform(20), **options)
        assert f"{count}/{count}" in capsys.readouterr().err
