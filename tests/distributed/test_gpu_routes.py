"""Programs that are shaped for a GPU give the right answers, here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests import reference
from tests.distributed.lowered import T4_BYTES, pretend_gpu
from tests.distributed.support import KEY, L2, by_rows, data, explicit, logistic_minimizer

FEATURES, LABELS, WEIGHTS = data(700, 9)


@pytest.fixture(autouse=True)
def card(monkeypatch):
    pretend_gpu(monkeypatch, T4_BYTES)


def classes(n, d, k):
    random = np.random.default_rng(0)
    labels = np.arange(n) % k
    return random.normal(size=(n, d)) + random.normal(size=(k, d))[labels] / 2, labels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "is_cheap", "transform"),
    [
        ((300, 6, 5), True, jax.jit),
        ((20, 45, 3), True, jax.jit),
        ((3000, 6, 5), False, jax.jit),
        ((3000, 6, 5), False, lambda function: function),
        ((600, 6, 20), False, lambda function: function),
    ],
    ids=["exact", "wide", "sampled", "sampled together", "eigenbasis"],
)
def test_a_batch_of_classes(shape, is_cheap, transform, request):
    if not is_cheap:
        request.getfixturevalue("costly_blocks")
        request.getfixturevalue("costly_factors")
    features, labels = classes(*shape)
    problem = problems.softmax(features, labels, l2=0.5, intercept=True)
    found = transform(jsketch.solve)(KEY, problem)
    exact = reference.softmax_minimizer(features, labels, 0.5, np.ones(len(labels)), True)
    assert found.ok and reference.relative_error(found.x, exact) < 1e-4


@pytest.mark.slow
def test_a_gram_matrix_from_float16_costs_the_answer_no_digit(costly_factors):
    """Its columns leave float16's range, and in the second problem two agree to all its digits."""
    features, labels, _ = data(5000, 9)
    twins = np.column_stack([features[:, :8], features[:, 0] + 3e-4 * features[:, 8]])
    for columns in features * np.logspace(-8, 8, 9), twins:
        columns = np.float32(columns)
        found = jsketch.solve(KEY, problems.logistic(columns, labels, l2=L2)).check()
        assert reference.relative_error(found.x, logistic_minimizer(columns, labels)) < 1e-4


@pytest.mark.slow
def test_lanes_that_need_different_precisions():
    twins = np.hstack([FEATURES, FEATURES[:, :1]])
    l2s = np.array([1e-7, L2], np.float32)
    found = jax.vmap(lambda l2: jsketch.solve(KEY, problems.logistic(twins, LABELS, l2=l2)))(l2s)
    assert found.ok.all()
    for x, l2 in zip(found.x, l2s, strict=True):
        assert reference.relative_error(x, logistic_minimizer(twins, LABELS, l2=float(l2))) < 1e-4


@pytest.mark.slow
def test_small_fits_in_several_batches_each_get_their_own_answer_or_status(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.002")  # Room for four at a time.
    features, labels = FEATURES.reshape(10, 70, 9).copy(), LABELS.reshape(10, 70).copy()
    features[3, 0, 0], labels[8] = np.nan, features[8, :, 0] > 0
    l2s = np.where(np.arange(10) == 8, 0, L2)

    def fit(features, labels, l2):
        return jsketch.solve(KEY, problems.logistic(features, labels, l2=l2))

    found = jax.jit(jax.vmap(fit))(features, labels, l2s)
    failures = {3: jsketch.Status.NONFINITE_INPUT, 8: jsketch.Status.NO_MINIMIZER}
    assert list(found.status) == [failures.get(lane, 0) for lane in range(10)]
    for lane in set(range(10)) - set(failures):
        exact = logistic_minimizer(features[lane], labels[lane])
        assert reference.relative_error(found.x[lane], exact) < 1e-4


@pytest.mark.slow
def test_small_fits_may_be_mapped_inside_the_callers_shard_map():
    features, labels = FEATURES.reshape(10, 70, 9), LABELS.reshape(10, 70)
    fits = jax.vmap(lambda *data: jsketch.solve(KEY, problems.logistic(*data, l2=L2)).x)
    layout = {"in_specs": jax.P("fits"), "out_specs": jax.P("fits")}
    spread = jax.shard_map(fits, mesh=jax.sharding.Mesh(jax.devices()[:2], ["fits"]), **layout)
    found = np.asarray(jax.jit(spread)(features, labels))
    for x, *lane in zip(found, features, labels, strict=True):
        assert reference.relative_error(x, logistic_minimizer(*lane)) < 1e-4


@pytest.mark.slow
def test_sparse_products_take_the_targets_in_uneven_groups(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.001")  # Room for four at a time.
    sparse = scipy.sparse.random_array((900, 40), density=0.1, format="csr", rng=0)
    dense, targets = sparse.toarray(), np.random.default_rng(0).normal(size=(900, 7))
    exact = np.linalg.solve(dense.T @ dense + L2 * np.eye(40), dense.T @ targets)
    found = jsketch.solve(KEY, problems.ridge(sparse, targets, l2=L2))
    assert found.ok and reference.relative_error(found.x, exact) < 1e-4


@pytest.mark.parametrize("n", [6000, 6007], ids=["whole runs", "a remainder"])
def test_long_products_are_summed_in_runs(n):
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(n, 5)), random.normal(size=(n, 3))
    gradient = problems.ridge(features, targets, l2=L2).gradient(np.zeros((5, 3)))
    assert reference.relative_error(gradient, -features.T @ targets) < 1e-5
    exact = np.sum(features * np.linalg.solve(features.T @ features + np.eye(5), features.T).T, 1)
    assert reference.relative_error(jsketch.leverage_scores(features, 1.0), exact) < 1e-5


def small_calls():
    features, labels, weights = map(jnp.float32, (FEATURES, LABELS, WEIGHTS))
    problem = problems.logistic(features, labels, l2=L2, weights=weights, intercept=True)
    x = jsketch.solve(KEY, problem, x0=jnp.ones(10), max_steps=50).check().x
    sketch = sketches.row_sampling(50, weights + 1)
    step = jsketch.newton_step(KEY, problem, x / 2, sketch, num_workers=3).value
    inverse = jsketch.inverse_hessian(KEY, problem, x, sketch, num_workers=3)
    return x, step, inverse @ x, jsketch.leverage_scores(features, L2)


@pytest.mark.slow
def test_small_arrays_stay_on_the_device_and_give_what_the_cpu_gives(monkeypatch):
    fetched, asarray = [], np.asarray

    def spy(array, *args, **options):
        if isinstance(array, jax.Array):
            fetched.append(array.size)
        return asarray(array, *args, **options)

    monkeypatch.setattr(np, "asarray", spy)
    on_device = small_calls()
    assert max(fetched) == 1
    monkeypatch.undo()
    monkeypatch.setattr(np, "asarray", spy)
    through_numpy = small_calls()
    assert max(fetched) >= FEATURES.size
    for ours, theirs in zip(on_device, through_numpy, strict=True):
        assert reference.relative_error(ours, np.array(theirs)) < 1e-4


@pytest.mark.parametrize(
    ("build", "change", "message"),
    [
        (problems.ridge, {"features": jnp.inf}, r"features must be finite.*\[5, 0\]"),
        (problems.ridge, {"weights": -1}, "weights must not be negative, got -1"),
        (problems.logistic, {"targets": 3}, r"Invalid targets.*3\.0.*softmax"),
        (problems.softmax, {"targets": 0.5}, "labels must be whole, from 0 to 1, got 0.5"),
    ],
)
def test_bad_values_on_the_device_are_named_at_once(build, change, message):
    given = {"features": FEATURES, "targets": LABELS, "weights": WEIGHTS}
    arrays = {name: jnp.float32(a).at[5].set(change.get(name, 1)) for name, a in given.items()}
    with pytest.raises(ValueError, match=message):
        build(arrays["features"], arrays["targets"], l2=L2, weights=arrays["weights"])


def test_arrays_on_a_mesh_or_beside_one_are_checked_too():
    mesh, spoilt = explicit(2), np.where(np.arange(700)[:, None] == 3, np.nan, FEATURES)
    with pytest.raises(ValueError, match=r"must be finite.*\[3, 0\]"):
        problems.ridge(by_rows(spoilt, mesh), LABELS, l2=L2)
    alone = jax.device_put(spoilt, jax.devices()[0])
    with jax.set_mesh(mesh), pytest.raises(ValueError, match=r"must be finite.*\[3, 0\]"):
        problems.ridge(alone, LABELS, l2=L2)


@pytest.mark.slow
def test_a_small_problem_may_lie_on_two_devices():
    features, labels = map(jax.device_put, (FEATURES, LABELS), jax.devices())
    x = jsketch.solve(KEY, problems.logistic(features, labels, l2=L2)).check().x
    assert reference.relative_error(x, logistic_minimizer(FEATURES, LABELS)) < 1e-4


def test_with_no_cpu_backend_a_surrogate_says_what_to_set(monkeypatch):
    def devices(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "devices", devices)
    problem, sketch = (
        problems.ridge(FEATURES, LABELS, l2=L2),
        sketches.surrogate(sketches.uniform(30)),
    )
    with pytest.raises(RuntimeError, match=r"JAX_PLATFORMS=\w+,cpu"):
        jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=2)
