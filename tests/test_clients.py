"""`local_solve` and `average`, against dense NumPy."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jsketch
from jsketch import Status, problems, sketches
from tests import reference
from tests.precision import EPS, assert_close

L2 = 20.0
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(60, 4)) + 1
Y = A @ RANDOM.normal(size=4) + RANDOM.normal(size=60)
SHARES = np.split(np.arange(60), [9, 20, 40])
PROBLEM = problems.ridge(A, Y, l2=L2)


def messages():
    return [jsketch.local_solve(problems.ridge(A[i], Y[i], l2=L2), total_rows=60) for i in SHARES]


def own_iterate(loss, features, targets, x, total_rows, weights=1.0, intercept=False):
    """One Newton step on the client's objective, scaled up, with the adaptive λ′."""
    m, options = len(features), {"intercept": intercept}
    options["weights"] = weights * total_rows / m

    def model(l2):
        return reference.model(loss, features, targets, x, l2, **options)[1:]

    def excess(l2):
        dimension = np.trace(np.linalg.solve(model(l2)[1], model(0)[1]))
        return l2 - L2 * (1 - dimension * (1 / m - 1 / total_rows))

    gradient, hessian = model(scipy.optimize.brentq(excess, 1e-6, L2))
    return x - np.linalg.solve(hessian, gradient)


def assert_is_the_weighted_mean(found, values, weights):
    shares = np.asarray(weights, float) / np.sum(weights)
    mean, squares = shares @ values, shares**2
    assert_close(found.check().value, mean, 1000 * EPS)
    variance = squares @ (values - mean) ** 2 / (1 - squares.sum())
    assert_close(found.stderr, np.sqrt(variance), 1000 * EPS)


def test_messages_count_by_their_rows_however_they_are_grouped():
    sent = [pickle.loads(pickle.dumps(message)) for message in messages()]
    values = np.array([own_iterate("ridge", A[i], Y[i], np.zeros(4), 60) for i in SHARES])
    grouped = [jsketch.average(sent[::3]), jsketch.average(iter(sent[1:3]))]
    for found in jsketch.average(sent), jsketch.average(grouped):
        assert_is_the_weighted_mean(found, values, [len(i) for i in SHARES])
    assert np.isinf(jsketch.average(sent[:1]).stderr).all()
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(sent[0])) < 3 * 4 + 10


def test_a_client_with_every_row_is_exact():
    found = jsketch.local_solve(problems.ridge(A[:20], Y[:20], l2=L2), total_rows=20)
    assert_close(found.check().value, reference.minimizer("ridge", A[:20], Y[:20], L2))
    assert found.local_l2 == L2


@pytest.mark.slow
def test_a_wide_sparse_weighted_client_takes_a_newton_step_from_x():
    random = np.random.default_rng(1)
    features, labels = random.normal(size=(7, 12)), np.arange(7) % 2
    x, options = random.normal(size=13) / 5, {"weights": random.random(7), "intercept": True}
    problem = problems.logistic(scipy.sparse.csr_array(features), labels, l2=L2, **options)
    expected = own_iterate("logistic", features, labels, x, 500, **options)
    assert_close(jsketch.local_solve(problem, total_rows=500, x=x).value, expected, 1000 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("local_l2", [None, "global"])
def test_a_batch_of_clients_is_debiased_and_plain_averaging_is_not(local_l2):
    random = np.random.default_rng(2)
    features = random.normal(size=(400, 30, 45)) * np.logspace(-0.5, -2, 45)
    targets = features @ random.normal(size=45)

    @jax.jit
    def estimate(features, targets):
        def client(features, targets):
            own = problems.ridge(features, targets, l2=L2)
            return jsketch.local_solve(own, total_rows=12_000, local_l2=local_l2)

        return jsketch.average(jax.vmap(client)(features, targets))

    found = estimate(features, targets).check()
    exact = reference.minimizer("ridge", features.reshape(-1, 45), targets.ravel(), L2)
    assert reference.agrees(found.value, found.stderr, exact) == (local_l2 is None)


@pytest.mark.parametrize("way", ["uniform", pytest.param("determinantal", marks=pytest.mark.slow)])
def test_runs_merge_to_one_run_of_all_their_workers(way):
    options = {"average": way, "keep_workers": True, "x": np.ones(4)}
    runs = [
        jsketch.sketch_and_solve(
            jax.random.key(count), PROBLEM, sketches.uniform(20), num_workers=count, **options
        )
        for count in (1, 5, 40)
    ]
    values = np.concatenate([run.per_worker for run in runs], dtype=float)
    weights = np.exp(np.concatenate([run.log_weights for run in runs], dtype=float))
    assert_is_the_weighted_mean(jsketch.average(runs), values, weights)
    with pytest.raises(ValueError, match="counts by its rows, but the first by its"):
        jsketch.average([runs[0], messages()[0]])


def test_a_failed_message_fails_the_average():
    singular = problems.ridge(A[:20, [0, 0, 1, 2]], Y[:20], l2=0.0)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        failed = jsketch.local_solve(singular, total_rows=60)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        found = jsketch.average([*messages()[1:], failed])
    assert found.status == Status.SINGULAR_SKETCH and np.isnan(found.value).all()


def test_refusals():
    with pytest.raises(ValueError, match="at least this one's 60, got 59"):
        jsketch.local_solve(PROBLEM, total_rows=59)
    with pytest.raises(ValueError, match="softmax"):
        jsketch.local_solve(problems.softmax(A, np.arange(60) % 3, l2=1.0), total_rows=99)
    sharded = problems.ridge(A, Y, l2=L2, shard_over=jax.make_mesh((2,), ("rows",)))
    with pytest.raises(ValueError, match="these are sharded"):
        jsketch.local_solve(sharded, total_rows=99)
    with pytest.raises(ValueError, match="is empty"):
        jsketch.average([])
    with pytest.raises(TypeError, match="must be a list"):
        jsketch.average(messages()[0])
    with pytest.raises(TypeError, match=r"estimates\[1\] must be one Estimate, got ndarray"):
        jsketch.average([messages()[0], np.ones(4)])
