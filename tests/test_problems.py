import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jsketch import problems
from tests import reference
from tests.precision import assert_close, both_types

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(12, 3))
LABELS = RANDOM.integers(2, size=12)
WEIGHTS = RANDOM.uniform(size=12)
X = RANDOM.normal(size=4)


@pytest.mark.parametrize(
    ("loss", "convert"),
    [("ridge", pd.DataFrame), ("logistic", scipy.sparse.coo_matrix), ("poisson", jnp.asarray)],
)
@both_types
def test_value_and_gradient_match_numpy(loss, convert):
    options = {"l2": 0.7, "weights": WEIGHTS, "intercept": True}
    problem = getattr(problems, loss)(convert(A), LABELS, **options)
    value, gradient, _ = reference.model(loss, A, LABELS, X, **options)
    assert_close(problem.value(X), value)
    assert_close(problem.gradient(X), gradient)


def test_glm_differentiates_the_callers_loss():
    problem = problems.glm(lambda z, y: jnp.exp(z) - y * z, A, LABELS, l2=0.7)
    _, gradient, _ = reference.model("poisson", A, LABELS, X[:3], 0.7)
    assert_close(problem.gradient(X[:3]), gradient)


def test_barrier_is_infinite_outside_its_domain():
    problem = problems.log_barrier(A, X[:3], bound=2.0, l2=3.0)
    x = X[1:] / 20
    value, gradient, _ = reference.model("barrier", A, 2.0, x, 3.0, center=X[:3])
    assert_close(problem.value(x), value)
    assert_close(problem.gradient(x), gradient)
    assert problem.value(1000 * x) == np.inf


@pytest.mark.parametrize("labels", [LABELS, 2.0 * LABELS - 1, LABELS == 1])
def test_logistic_takes_every_label_coding_at_extreme_margins(labels):
    problem, x = problems.logistic(A, labels, l2=0.0), 1e4 * X[:3]
    value, gradient, _ = reference.model("logistic", A, LABELS, x, 0.0)
    assert_close(problem.value(x), value)
    assert_close(problem.gradient(x), gradient)


def test_a_zero_weight_drops_a_row_whose_loss_overflows():
    features, weights = np.vstack([A[:-1], [1e6] * 3]), np.append(WEIGHTS[:-1], 0)
    problem = problems.poisson(features, LABELS, l2=0.7, weights=weights, intercept=True)
    x = np.abs(X)
    value, gradient, _ = reference.model("poisson", A, LABELS, x, 0.7, weights, True)
    assert_close(problem.value(x), value)
    assert_close(problem.gradient(x), gradient)


@pytest.mark.parametrize(
    "features",
    [
        A > 0,
        (A > 0).astype(np.uint8),
        (A > 0).astype(int).tolist(),
        pd.DataFrame(A > 0).astype({0: "Int64", 1: "boolean", 2: float}),
    ],
)
def test_integer_and_bool_features_become_floats(features):
    problem = problems.logistic(features, LABELS, l2=0.0)
    assert_close(
        problem.value(X[:3]), reference.model("logistic", 1.0 * (A > 0), LABELS, X[:3], 0.0)[0]
    )


def test_the_callers_arrays_are_neither_changed_nor_shared():
    features = A.copy()
    problem = problems.logistic(features, LABELS, l2=0.0)
    before = problem.value(X[:3])
    features[:] = 0
    assert problem.value(X[:3]) == before

    unsorted = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert problems.ridge(unsorted, [0.0], l2=0.0).value([1.0, 1.0]) == 18
    assert unsorted.indices.tolist() == [1, 0, 1]


def spoiled(array, value):
    array = np.array(array, float)
    array.flat[4] = value
    return array


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"features": A[:, 0]}, ValueError, "features must be a matrix"),
        ({"features": A[:0], "targets": LABELS[:0]}, ValueError, "no rows"),
        ({"features": spoiled(A, np.nan)}, ValueError, r"features .* nan at index \[1, 1\]"),
        ({"features": jnp.asarray(spoiled(A, np.inf))}, ValueError, "features .* inf"),
        ({"features": scipy.sparse.csr_array(spoiled(A, np.nan))}, ValueError, "features .* NaN"),
        ({"features": A + 1j}, TypeError, "features must be real"),
        ({"features": pd.DataFrame({"a": ["x"] * 12})}, TypeError, "features must"),
        ({"features": np.ma.masked_less(A, 0)}, ValueError, "masked"),
        ({"targets": LABELS[1:]}, ValueError, r"targets must have shape \(12,\)"),
        ({"targets": LABELS[:, None]}, ValueError, r"targets must have shape \(12,\)"),
        ({"targets": spoiled(LABELS, np.inf)}, ValueError, "targets must be finite"),
        ({"targets": LABELS + 1}, ValueError, "labels .* must be 0/1"),
        ({"targets": spoiled(LABELS, -1)}, ValueError, "labels .* must be 0/1"),
        ({"l2": -1.0}, ValueError, "l2 must not be negative"),
        ({"l2": np.nan}, ValueError, "l2 must be finite"),
        ({"l2": [1.0, 2.0]}, ValueError, "l2 must be a single number"),
        ({"l2": None}, TypeError, "l2 must"),
        ({"weights": -WEIGHTS}, ValueError, "weights must not be negative"),
        ({"weights": WEIGHTS[1:]}, ValueError, "weights must have shape"),
        ({"weights": 0 * WEIGHTS}, ValueError, "all zero"),
        ({"intercept": "yes"}, TypeError, "intercept must be"),
    ],
)
def test_bad_input_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        problems.logistic(**{"features": A, "targets": LABELS, "l2": 1.0} | changes)


def test_other_losses_refuse_what_is_outside_their_domain():
    with pytest.raises(ValueError, match="counts"):
        problems.poisson(A, -LABELS, l2=1.0)
    with pytest.raises(ValueError, match="bound"):
        problems.log_barrier(A, X[:3], bound=0.0, l2=1.0)
    with pytest.raises(ValueError, match="center must have shape"):
        problems.log_barrier(A, X, bound=1.0, l2=1.0)
    with pytest.raises(ValueError, match="one number"):
        problems.glm(lambda z, y: jnp.stack([z, y]), A, LABELS, l2=1.0)
    with pytest.raises(ValueError, match=r"x must have shape \(4,\) \(the last entry"):
        problems.ridge(A, LABELS, l2=1.0, intercept=True).value(X[:3])


def test_a_problem_can_be_built_inside_jit_from_constants():
    sparse = scipy.sparse.csr_array(A)
    value = jax.jit(lambda l2: problems.ridge(sparse, LABELS, l2=l2).value(X[:3]))(2.0)
    assert_close(value, reference.model("ridge", A, LABELS, X[:3], 2.0)[0])


def test_importing_changes_no_jax_setting():
    code = "import jax; old = dict(jax.config.values); import jsketch\n"
    code += "assert all(jax.config.values[name] == value for name, value in old.items())"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_changing_a_barriers_center_afterwards_does_not_reach_the_problem():
    center = np.ones(2)
    problem = problems.log_barrier(np.eye(2), center, bound=1.0, l2=1.0)
    center[:] = 5
    assert problem.value(np.zeros(2)) == pytest.approx(1.0)
