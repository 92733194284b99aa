"""Workers that own their device's rows: their answers, and what they send."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jsketch
from benchmarks import _traffic
from jsketch import problems, sketches
from tests import reference
from tests.distributed.support import KEY, L2, automatic, data, explicit, hessian
from tests.precision import ROUNDING, TOL, assert_close, both_types, by_type, in_float64

PARTITION = sketches.partition()


def giant_step(features, curvature, gradient, shards):
    """The mean of each shard's own Newton step, as Wang et al. define it."""
    step, total = 0, np.count_nonzero(curvature)
    for shard in shards:
        if share := np.count_nonzero(curvature[shard]) / total:
            local = hessian(features[shard], curvature[shard] / share)
            step += share * np.linalg.solve(local, gradient)
    return step


def correlated(n, d, is_sorted=False):
    """If sorted, each eighth of the rows has columns of its own."""
    random = np.random.default_rng(0)
    features = random.normal(size=(n, d)) * np.logspace(0, -2, d)
    if is_sorted:
        features *= np.where(np.arange(n)[:, None] * 8 // n == np.arange(d) % 8, 1000, 0.001)
    else:
        features = features @ np.linalg.qr(random.normal(size=(d, d))).Q
    margins = features @ random.normal(size=d)
    return features, (random.random(n) < expit(margins / margins.std())).astype(float)


def compiled(function, problem):
    return jax.jit(function).lower(problem).compile()


@pytest.mark.parametrize("d", [in_float64(3, marks=[pytest.mark.slow]), 20], ids=["primal", "dual"])
def test_uneven_and_weightless_shards_give_giants_step(d):
    features, labels, weights = data(43, d)
    weights[11:22] = 0
    problem = problems.logistic(features, labels, l2=L2, weights=weights, shard_over=explicit(4))
    x = np.linspace(-0.3, 0.3, d)
    _, gradient, _ = reference.model("logistic", features, labels, x, L2, weights)
    curvature = weights * reference.derivatives("logistic", features @ x, labels)[2]
    expected = giant_step(features, curvature, gradient, np.split(np.arange(43), [11, 22, 33]))

    options = {"num_workers": 4, "local_l2": "global"}
    step = jsketch.newton_step(KEY, problem, x, PARTITION, **options).check()
    inverse = jsketch.inverse_hessian(KEY, problem, x, PARTITION, **options).check()
    assert_close([step.value, inverse @ gradient], [expected] * 2, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "num_workers"), [(automatic(4), 6), (automatic(4, 2), 11)])
def test_a_worker_has_only_rows_of_its_own_shard(mesh, num_workers):
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    problem = problems.ridge(jax.device_put(np.eye(24), rows), np.zeros(24), l2=1.0)
    options = {"num_workers": num_workers, "local_l2": "global", "keep_workers": True, "mesh": mesh}
    found = jsketch.newton_step(KEY, problem, np.ones(24), PARTITION, **options).check()
    has_row = np.asarray(found.per_worker) < 1.9
    assert (has_row.sum(axis=0) == 1).all()
    np.testing.assert_array_equal(has_row.argmax(axis=0) % 4, np.arange(24) // 6)


@both_types
def test_newton_sketch_with_the_global_regularizer_is_giant():
    features, labels, _ = data(48, 10)
    problem = problems.logistic(features, labels, l2=L2, shard_over=automatic(4))
    options = {"method": "newton_sketch", "local_l2": "global", "keep_iterates": True}
    solution = jsketch.solve(KEY, problem, sketch=PARTITION, **options).check()
    model, x = functools.partial(reference.model, "logistic", features, labels, l2=L2), np.zeros(10)
    for found in np.asarray(solution.history.x)[1:9]:
        value, gradient, _ = model(x)
        curvature = reference.derivatives("logistic", features @ x, labels)[2]
        step = giant_step(features, curvature, gradient, np.split(np.arange(48), 4))
        while model(x - step)[0] > value - 0.1 * gradient @ step:
            step /= 2
        x = x - step
        assert_close(found, x, rtol=1e-8)
    exact = reference.minimizer("logistic", features, labels, L2)
    assert reference.relative_error(solution.x, exact) < by_type(TOL, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", "newton_sketch"])
@pytest.mark.parametrize("loss", ["poisson", "barrier", "glm"])
def test_every_loss_is_solved_with_an_empty_shard(loss, method):
    features, labels, _ = data(13, 3)
    options, exactly = {"l2": L2, "shard_over": automatic(8)}, {"intercept": True}
    if loss == "barrier":
        exactly, labels = {"center": np.full(3, 2.0)}, np.ones(13)
        problem = problems.log_barrier(features, **exactly, bound=1.0, **options)
    elif loss == "poisson":
        problem = problems.poisson(features, labels, **exactly, **options)
    else:
        problem = problems.glm(
            lambda z, y: jnp.exp(z) - y * z, features, labels, **exactly, **options
        )
    solution = jsketch.solve(KEY, problem, method=method, sketch=PARTITION, max_steps=500).check()
    exact = reference.minimizer(loss.replace("glm", "poisson"), features, labels, L2, **exactly)
    assert reference.relative_error(solution.x, exact) < TOL
    assert solution.history.objective[-1] == pytest.approx(
        float(problem.value(solution.x)), ROUNDING
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda p: jsketch.sketch_and_solve(KEY, p, PARTITION, num_workers=8, local_l2="global"),
        lambda p: jsketch.inverse_hessian(KEY, p, None, PARTITION, num_workers=16) @ np.ones(101),
    ],
    ids=["sketch_and_solve", "inverse_hessian"],
)
def test_an_estimator_sends_only_vectors(call):
    problem = problems.logistic(
        *correlated(1600, 100), l2=L2, intercept=True, shard_over=automatic(8)
    )
    assert 0 < max(_traffic.message_sizes(compiled(call, problem)).values()) <= 4 * 4 * 101


@pytest.mark.parametrize(
    ("loss", "method"),
    [
        ("logistic", "accelerated"),
        pytest.param("ridge", "accelerated", marks=pytest.mark.slow),
        pytest.param("logistic", "newton_sketch", marks=pytest.mark.slow),
    ],
)
def test_a_step_is_two_or_three_rounds_of_vectors(loss, method):
    features, labels = correlated(640, 100)
    problem = getattr(problems, loss)(features, labels, l2=0.1, shard_over=automatic(8))
    program = compiled(lambda p: jsketch.solve(KEY, p, method=method, sketch=PARTITION), problem)
    solution = program(problem).check()
    assert (
        reference.relative_error(solution.x, reference.minimizer(loss, features, labels, 0.1)) < TOL
    )
    assert max(_traffic.message_sizes(program).values()) <= 4 * 3 * 100
    assert _traffic.executed(program, problem).rounds <= 3 * (int(solution.num_steps) + 1)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["ridge", "logistic"])
def test_the_default_solver_pays_for_a_gram_matrix_only_if_the_shards_differ(loss):
    d, program, sent = 300, None, {}
    for is_sorted in (False, True):
        features, labels = correlated(4800, d, is_sorted)
        problem = getattr(problems, loss)(features, labels, l2=0.1, shard_over=automatic(8))
        program = program or compiled(lambda p: jsketch.solve(KEY, p), problem)
        solution = program(problem).check()
        exact = reference.minimizer(loss, features, labels, 0.1)
        assert reference.relative_error(solution.x, exact) < TOL and solution.num_steps < 80
        sent[is_sorted] = _traffic.executed(program, problem).num_bytes
    assert sent[False] < 4 * d**2 / 2 < sent[True]


@pytest.mark.slow
def test_a_few_steps_still_suffice_for_the_default_solver():
    features, labels = correlated(800, 150)
    problem = problems.ridge(features, labels, l2=0.01, shard_over=automatic(8))
    solution = jsketch.solve(KEY, problem, max_steps=4).check()
    assert (
        reference.relative_error(solution.x, reference.minimizer("ridge", features, labels, 0.01))
        < TOL
    )


@pytest.mark.slow
def test_a_slow_partition_is_given_up_while_the_curvature_still_moves():
    features, labels = correlated(1000, 150)
    features *= np.repeat([1e3, 1, 30, 1e-2], 250)[:, None]
    problem = problems.logistic(features, labels, l2=0.01, shard_over=automatic(4))
    by_gram, by_default = (jsketch.solve(KEY, problem, max_steps=n).check() for n in (100, 200))
    assert by_default.num_steps <= by_gram.num_steps + 30
    assert reference.relative_error(by_default.x, np.asarray(by_gram.x)) < 2 * TOL


def test_refusals():
    problem = problems.ridge(*data(40)[:2], l2=L2, shard_over=automatic(4))
    with pytest.raises(ValueError, match="num_workers must be at least 4"):
        jsketch.sketch_and_solve(KEY, problem, PARTITION, num_workers=3)
    with pytest.raises(ValueError, match="every shard would send a d × d matrix"):
        jsketch.sketch_and_solve(KEY, problem, PARTITION, num_workers=4, local_l2="scaled")
