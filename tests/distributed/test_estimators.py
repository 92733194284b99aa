"""On a mesh, the same key gives the estimate of one device.

Compiling takes the time here, so each case pairs its sketch with another layout and options.
"""

import collections
import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import estimators, problems, sketches
from jsketch.dpp import _host
from tests.distributed.support import KEY, L2, assert_same, automatic, by_rows, data, explicit
from tests.precision import in_float64

SIZE = 12


def estimate(problem, sketch, **options):
    """Returns only what is compared, so that XLA compiles nothing else."""

    def run(problem, sketch):
        found = jsketch.sketch_and_solve(KEY, problem, sketch, keep_workers=True, **options)
        return found.value, found.stderr, found.per_worker, found.log_weights, found.status

    return jax.device_get(jax.jit(run)(problem, sketch))


@pytest.mark.parametrize(
    ("sketch", "mesh", "n", "options"),
    [
        (sketches.gaussian(SIZE), automatic(8), 45, {"num_workers": 13, "local_l2": "adaptive"}),
        (sketches.sparse_sign(SIZE), explicit(4, 2), 45, {"num_workers": 3, "local_l2": 1.0}),
        # With 13 rows the last of eight devices has none.
        in_float64(
            sketches.row_norm(SIZE),
            automatic(8),
            13,
            {"num_workers": 8, "average": "determinantal"},
        ),
        (
            sketches.row_sampling(SIZE, np.arange(1.0, 46)),
            explicit(4),
            45,
            {"num_workers": 21, "batch_size": 8, "average": "determinantal"},
        ),
        (
            sketches.surrogate(sketches.leverage(SIZE), method="intermediate"),
            explicit(4),
            45,
            {"num_workers": 7},
        ),
    ],
    ids=["gaussian", "sparse_sign", "row_norm", "given", "surrogate"],
)
@pytest.mark.slow
def test_unevenly_sharded_rows(sketch, mesh, n, options):
    features, labels, weights = data(n)
    arguments = {"l2": L2, "weights": weights, "intercept": True}
    whole = problems.logistic(features, labels, **arguments)
    sharded = problems.logistic(features, labels, **arguments, shard_over=mesh)
    assert_same(estimate(sharded, sketch, **options), estimate(whole, sketch, **options))


def test_rows_on_one_axis_and_workers_on_both_against_numpy():
    mesh, (features, labels, _) = explicit(4, 2), data(48)
    targets, sketch = np.stack([labels, features[:, 0] ** 2], axis=1), sketches.uniform(SIZE)
    with jax.set_mesh(mesh):
        problem = problems.ridge(by_rows(features, mesh), targets, l2=L2)
        value, stderr, per_worker, *_ = estimate(
            problem, sketch, num_workers=11, local_l2=1.0, mesh=mesh
        )
    matrices = [sketch.draw(jax.random.fold_in(KEY, k), features, L2) for k in range(11)]
    sketched = [(np.asarray(S @ features, float), np.asarray(S @ targets, float)) for S in matrices]
    expected = np.stack([np.linalg.solve(A.T @ A + np.eye(3), A.T @ b) for A, b in sketched])
    assert_same(per_worker, expected)
    assert_same((value, stderr), (expected.mean(0), expected.std(0, ddof=1) / np.sqrt(11)))


@pytest.mark.slow
def test_the_surrogate_of_a_projection():
    problem = problems.ridge(*data(45)[:2], l2=L2)
    sketch = sketches.surrogate(sketches.rademacher(SIZE))
    assert_same(
        estimate(problem, sketch, num_workers=5, mesh=automatic(4, 2)),
        estimate(problem, sketch, num_workers=5),
    )


@pytest.mark.slow
def test_devices_share_the_workers_and_one_decomposition(monkeypatch, decompositions):
    features, labels, _ = data(400)
    problem = problems.logistic(scipy.sparse.csr_array(features * (features > 0)), labels, l2=L2)
    sketch, x = sketches.surrogate(sketches.leverage(SIZE)), np.array([0.1, -0.2, 0.3])
    options = {"num_workers": 45, "batch_size": 3, "keep_workers": True}
    draws, factors, reported = [], [], []
    draw, factor = _host.draw_indices, estimators.factor

    def counted_draw(spectrum, seeds, width):
        draws.append(len(seeds))
        return draw(spectrum, seeds, width)

    def counted_factor(pool, drawn):
        device = jax.lax.axis_index("rows")
        jax.debug.callback(lambda device, _: factors.append(int(device)), device, drawn.number)
        return factor(pool, drawn)

    with monkeypatch.context() as patch:
        patch.setattr(_host, "draw_indices", counted_draw)
        patch.setattr(estimators, "factor", counted_factor)
        spread = {"mesh": explicit(8), "progress": lambda count: reported.append(count)}
        found = jsketch.newton_step(KEY, problem, x, sketch, **options, **spread)
        jax.effects_barrier()

    assert found.status == jsketch.Status.OK
    assert len(decompositions) == 1
    assert collections.Counter(factors) == dict.fromkeys(range(8), 6)
    assert sum(draws) == 45 and min(draws) >= options["batch_size"]
    assert sum(reported) == 45
    assert_same(found, jsketch.newton_step(KEY, problem, x, sketch, **options))


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        in_float64({"shard_over": automatic(4)}, {"num_workers": 7, "average": "determinantal"}),
        ({}, {"num_workers": 11, "mesh": explicit(4, 2), "local_l2": "adaptive"}),
        ({"shard_over": explicit(8)}, {"num_workers": 3}),
    ],
    ids=["sharded rows", "spread workers", "fewer workers than shards"],
)
@pytest.mark.slow
def test_kept_factors_stay_on_their_devices(layout, options):
    (features, labels, _), sketch, v = data(45), sketches.gaussian(SIZE), np.eye(3)
    problem, reported = problems.logistic(features, labels, l2=L2, **layout), []
    progress = {"progress": lambda count: reported.append(count)}
    inverse = jsketch.inverse_hessian(KEY, problem, None, sketch, **options, **progress)
    whole, alone = problems.logistic(features, labels, l2=L2), options | {"mesh": None}
    expected = jsketch.inverse_hessian(KEY, whole, None, sketch, **alone).estimate(v)
    assert_same(inverse.estimate(v), expected)
    assert_same(jax.jit(lambda inverse: inverse @ v)(inverse), expected.value)
    largest = max(jax.tree.leaves(inverse), key=np.size)
    assert not largest.is_fully_replicated
    assert sum(reported) == options["num_workers"]


def test_a_failure_on_one_device_is_the_status_of_all():
    features, labels, weights = data(48)
    mesh = explicit(8)

    @jax.jit
    def status(features, weights, probabilities):
        problem = problems.ridge(features, labels, l2=0.0, weights=weights)
        sketch = sketches.row_sampling(4, probabilities)
        return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=8, local_l2=0.0).status

    def statuses(*arrays):
        code = status(*(by_rows(array, mesh) for array in arrays))
        return {jsketch.Status(int(shard.data)).name for shard in code.addressable_shards}

    ones, last = np.ones(48), np.arange(48) == 47
    assert statuses(features, ones, ones) == {"OK"}
    assert statuses(np.where(last[:, None], np.nan, features), ones, ones) == {"NONFINITE_INPUT"}
    assert statuses(features, np.where(last, -1, weights), ones) == {"NEGATIVE_INPUT"}
    assert statuses(features, ones, 1.0 * ~last) == {"ZERO_PROBABILITY"}
    # Some workers, but not all, draw fewer distinct rows than there are columns.
    assert statuses(features, ones, np.where(last, 20.0, 1)) == {"SINGULAR_SKETCH"}


@pytest.mark.slow
@pytest.mark.float64
def test_the_derivative_of_an_estimate_on_sharded_rows():
    problem = problems.logistic(*data(45)[:2], l2=L2, shard_over=automatic(4))

    @jax.jit
    @jax.value_and_grad
    def first(l2, problem):
        problem = dataclasses.replace(problem, l2=l2)
        options = {"num_workers": 5, "average": "determinantal"}
        return jsketch.sketch_and_solve(KEY, problem, sketches.gaussian(4), **options).value[0]

    (below, _), (_, slope), (above, _) = (first(L2 + step, problem) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-6, equal_nan=False)
