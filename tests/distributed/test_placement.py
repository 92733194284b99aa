"""The ways in which callers place their arrays, and the ones that are refused."""

import contextlib

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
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
from tests.precision import TOL, assert_close

FEATURES, LABELS, WEIGHTS = data(48)
X = np.array([0.3, -0.2, 0.1])


@pytest.mark.parametrize("is_set", [False, True], ids=["unset", "set_mesh"])
@pytest.mark.parametrize("mesh", [automatic(4), explicit(4, 2)], ids=["automatic", "explicit"])
def test_value_and_gradient_wherever_the_arrays_lie(mesh, is_set):
    def evaluate(features, labels, weights):
        problem = problems.logistic(features, labels, l2=L2, weights=weights)
        return problem.value(X), problem.gradient(X)

    margins = FEATURES @ X
    expected = (
        WEIGHTS @ (np.logaddexp(0, margins) - LABELS * margins) + L2 * X @ X / 2,
        FEATURES.T @ (WEIGHTS * (expit(margins) - LABELS)) + L2 * X,
    )
    features, labels, weights = (by_rows(array, mesh) for array in (FEATURES, LABELS, WEIGHTS))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        assert_same(evaluate(features, LABELS, WEIGHTS), expected)
        assert_same(evaluate(FEATURES, labels, weights), expected)
        assert_same(jax.jit(evaluate)(features, labels, WEIGHTS), expected)


def test_leverage_scores_and_dpp_samples_of_sharded_features():
    features = by_rows(FEATURES, explicit(4))
    expected = np.diag(FEATURES @ np.linalg.solve(hessian(FEATURES, np.ones(48)), FEATURES.T))
    scores = jsketch.leverage_scores(features, L2)
    assert_same((scores, jsketch.effective_dimension(features, L2)), (expected, expected.sum()))
    assert {shard.data.shape for shard in scores.addressable_shards} == {(12,)}

    samples = np.asarray(jsketch.dpp.sample(KEY, features, L2, num_samples=1001))
    shares = np.bincount(samples[samples >= 0], minlength=48) / 1001

    def deviation(marginals):
        return np.max(np.abs(shares - marginals) / np.sqrt(marginals * (1 - marginals) / 1001))

    assert deviation(expected) < 4.5 < deviation(np.roll(expected, 12))


def estimate_from(method):
    problem = problems.ridge(FEATURES, LABELS, l2=L2)
    sketch = sketches.surrogate(sketches.uniform(12), method=method)
    return lambda key: jsketch.sketch_and_solve(key, problem, sketch, num_workers=2).value


@pytest.mark.slow
def test_a_surrogate_inside_the_callers_pmap_and_shard_map():
    estimate, keys, each = (
        estimate_from("spectral"),
        jax.random.split(KEY, 4),
        PartitionSpec("rows"),
    )
    expected = np.stack([jax.jit(estimate)(key) for key in keys])
    assert_same(jax.pmap(estimate)(keys), expected)
    mapped = jax.shard_map(
        lambda keys: estimate(keys[0])[None], mesh=automatic(4), in_specs=each, out_specs=each
    )
    assert_same(jax.jit(mapped)(keys), expected)


@pytest.mark.parametrize("method", ["spectral", "intermediate"])
def test_a_forgotten_reduction_is_an_error_and_not_the_first_devices_value(method):
    estimate, specs = estimate_from(method), {"in_specs": PartitionSpec("rows")}
    forgetful = jax.shard_map(
        lambda keys: estimate(keys[0]), mesh=automatic(4), out_specs=PartitionSpec(), **specs
    )
    with pytest.raises(ValueError, match="require replication"):
        jax.eval_shape(forgetful, jax.random.split(KEY, 4))


def test_each_device_of_the_callers_shard_map_solves_its_own_problem():
    mesh, each = explicit(4), PartitionSpec("rows")

    def fit(features, labels):
        return jsketch.solve(KEY, problems.logistic(features, labels, l2=L2)).x[None]

    mapped = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=each, out_specs=each))
    found = mapped(by_rows(FEATURES, mesh), by_rows(LABELS, mesh))
    expected = list(map(logistic_minimizer, np.split(FEATURES, 4), np.split(LABELS, 4)))
    assert_close(found, expected, TOL)


@pytest.mark.parametrize(
    "sketch",
    [
        sketches.surrogate(sketches.gaussian(12)),
        sketches.surrogate(sketches.rademacher(12)),
        sketches.surrogate(sketches.uniform(12), method="spectral"),
    ],
)
@pytest.mark.parametrize("mesh", [automatic(4), explicit(4)], ids=["automatic", "explicit"])
def test_sketches_that_would_gather_the_features_are_refused(mesh, sketch):
    def estimate(features):
        problem = problems.ridge(features, LABELS, l2=L2)
        return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=4)

    for call in (estimate, jax.jit(estimate)):
        with pytest.raises(ValueError, match=r"spectral.*would gather.*method='intermediate'"):
            call(by_rows(FEATURES, mesh))


def test_other_refusals():
    mesh, sketch = automatic(4), sketches.uniform(12)
    features = by_rows(FEATURES, mesh)
    problem = problems.ridge(features, LABELS, l2=L2)
    with pytest.raises(ValueError, match="would gather"):
        sketch.draw(KEY, features, L2)
    with pytest.raises(ValueError, match="would gather"):
        jsketch.dpp.sample(KEY, features, L2, num_samples=1, method="spectral")
    with pytest.raises(ValueError, match="by rows only"):
        by_columns = NamedSharding(mesh, PartitionSpec(None, "rows"))
        problems.ridge(jax.device_put(np.ones((48, 4)), by_columns), LABELS, l2=L2)
    for other in (automatic(8), jax.sharding.Mesh(np.array(jax.devices()[4:]), ("rows",))):
        with pytest.raises(ValueError, match="the mesh that holds the features"):
            jsketch.solve(KEY, problem, mesh=other)
    with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh"):
        jsketch.solve(KEY, problem, mesh=jax.devices())
    with pytest.raises(ValueError, match="each of the 48 rows, got 12"):
        local = sketches.row_sampling(12, np.ones(12))
        jsketch.sketch_and_solve(KEY, problem, local, num_workers=4)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda a: problems.ridge(a, LABELS, l2=L2, shard_over=mesh))(FEATURES)
    with pytest.raises(ValueError, match="all zero"):
        problems.ridge(FEATURES, LABELS, l2=L2, weights=0 * WEIGHTS, shard_over=mesh)
    with pytest.raises(ValueError, match="inside shard_map or pmap"):
        whole = problems.ridge(FEATURES, LABELS, l2=L2)
        jax.pmap(lambda key: jsketch.solve(key, whole, mesh=mesh))(jax.random.split(KEY, 4))


def test_several_targets_on_explicit_axes():
    targets = np.column_stack([LABELS, FEATURES[:, 0] ** 2])
    problem = problems.ridge(FEATURES, targets, l2=L2, shard_over=explicit(4))
    exact = np.linalg.solve(FEATURES.T @ FEATURES + L2 * np.eye(3), FEATURES.T @ targets)
    assert_close(jsketch.solve(KEY, problem).check().x, exact, TOL)
