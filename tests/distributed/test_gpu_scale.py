"""Every entry point, lowered for an H100 without float64, on data that fills much of it."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jsketch
from jsketch import optimizers, problems, sketches
from tests.distributed import lowered
from tests.distributed.support import KEY

# The second has more entries than a 32-bit integer can count.
TALL, HUGE = (1_000_000, 1000), (2_500_000, 1000)
WORKERS, SIZE = 1000, 2000
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def card(monkeypatch):
    lowered.pretend_gpu(monkeypatch, lowered.H100_BYTES)


def lower(function, shape):
    arrays = (jax.ShapeDtypeStruct(part, np.float32) for part in (shape, shape[:1]))
    # A new function each time, or jit would reuse what it traced for another host.
    return lowered.for_cuda(lambda *arrays: function(*arrays), *arrays)


def trips(function, more_rows=0):
    """Another device takes another shape, since JAX would reuse parts of the last trace."""
    shape = TALL[0] + more_rows, TALL[1]
    return lowered.operations(lower(function, shape), open_ended=1)["trip"]


def fit(build, features, targets, l2=1.0, **options):
    return jsketch.solve(KEY, build(features, targets, l2=l2, **options)).x


def gradient(function, features, targets):
    return jax.grad(lambda l2: function(features, targets, l2).sum())(1.0)


def estimate(sketch, features, targets, **options):
    problem = problems.ridge(features, targets, l2=1.0, intercept=True)
    return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=WORKERS, **options).value


def path(build, features, targets, **options):
    problem = build(features, targets, l2=1.0, intercept=True)
    return jsketch.solve_path(KEY, problem, jnp.array([1.0, 10.0]), **options).x


def at_zero(function, features, targets):
    problem = problems.logistic(features, targets, l2=1.0)
    return function(
        KEY, problem, jnp.zeros(features.shape[1]), sketches.uniform(SIZE), num_workers=8
    )


def update(build, features, targets, **options):
    optimizer = build(lambda w, inputs: inputs @ w, optax.l2_loss, **options)
    w = jnp.zeros(features.shape[1])
    return optimizer.update(w, optimizer.init(w), w, batch=(features, targets))


TEN_CLASSES = partial(problems.softmax, num_classes=10)
FITS = {
    "logistic": partial(fit, problems.logistic),
    "logistic with an intercept": partial(fit, problems.logistic, intercept=True),
    "ridge": partial(fit, problems.ridge, intercept=True),
    "poisson": partial(fit, problems.poisson, intercept=True),
    "10 classes": partial(fit, TEN_CLASSES, intercept=True),
    "100 classes": partial(fit, problems.softmax, num_classes=100, intercept=True),
}
FITS["derivative"] = partial(gradient, FITS["logistic with an intercept"])
FITS["softmax derivative"] = partial(gradient, FITS["10 classes"])
SKETCHES = [
    *(
        getattr(sketches, name)(SIZE)
        for name in ("gaussian", "rademacher", "sparse_sign", "hadamard", "less", "row_norm")
    ),
    sketches.leverage(SIZE, approximate=True),
    sketches.bernoulli(sketches.uniform(SIZE)),
    sketches.reweighted(sketches.leverage(SIZE)),
    sketches.surrogate(sketches.leverage(100)),
    sketches.partition(),
]
OTHERS = {
    "glm": partial(fit, partial(problems.glm, optax.huber_loss)),
    "log_barrier": lambda a, _: jsketch.solve(KEY, problems.log_barrier(a, a[0], bound=1, l2=1)).x,
    "the paper's iteration": lambda a, y: jsketch.solve(
        KEY, problems.logistic(a, y, l2=1.0), method="newton_sketch"
    ),
    "value": lambda a, y: problems.logistic(a, y, l2=1.0).value(a[0]),
    "gradient": lambda a, y: problems.logistic(a, y, l2=1.0).gradient(a[0]),
    "vmap": lambda a, y: jax.vmap(partial(FITS["logistic"], a, y))(jnp.ones(3)),
    "ridge path": partial(path, problems.ridge, leave_one_out=True),
    "logistic path": partial(path, problems.logistic, leave_one_out=True),
    "softmax path": partial(path, TEN_CLASSES),
    "adaptive": partial(estimate, sketches.uniform(SIZE), local_l2="adaptive"),
    "custom": partial(
        estimate, sketches.custom(SIZE, lambda key, a: jax.random.choice(key, a, (SIZE,)))
    ),
    "newton_step": lambda a, y: at_zero(jsketch.newton_step, a, y).value,
    "inverse_hessian": lambda a, y: at_zero(jsketch.inverse_hessian, a, y) @ a[0],
    "draw": lambda a, y: sketches.row_sampling(SIZE, y).draw(KEY, a, 1.0) @ a,
    "effective_dimension": lambda a, _: jsketch.effective_dimension(a, 1.0),
    "leverage_scores": lambda a, _: jsketch.leverage_scores(a, 1.0),
    "dpp.sample": lambda a, _: jsketch.dpp.sample(KEY, a, 1.0, num_samples=4),
    "newton_sketch": partial(update, optimizers.newton_sketch),
    "scale_by_newton_sketch": partial(update, optimizers.scale_by_newton_sketch),
    "direct_newton_sketch": partial(
        update,
        optimizers.direct_newton_sketch,
        l2=1.0,
        sketch=sketches.uniform(SIZE),
        num_workers=4,
        key=KEY,
    ),
}
ENTRY_POINTS = FITS | OTHERS | {repr(sketch): partial(estimate, sketch) for sketch in SKETCHES}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_makes_few_serial_trips(name):
    assert trips(FITS[name]) <= 500


@pytest.mark.parametrize("sketch", SKETCHES, ids=repr)
def test_an_estimator_makes_a_few_trips_for_each_worker(sketch):
    assert trips(partial(estimate, sketch)) <= 8 * WORKERS


def test_a_small_card_makes_few_trips_too(monkeypatch):
    lowered.pretend_gpu(monkeypatch, lowered.T4_BYTES)
    assert trips(FITS["logistic with an intercept"], more_rows=512) <= 500


def test_a_program_shaped_for_a_cpu_makes_too_many(monkeypatch):
    monkeypatch.undo()
    assert trips(FITS["logistic with an intercept"], more_rows=1024) > 500


def test_a_fit_multiplies_in_float16_only_for_its_gram_matrix():
    text = lower(FITS["ridge"], TALL).as_text()
    results = re.findall(r"dot_general.*xf16>\) -> tensor<(.*)>", text)
    assert results and all(result.endswith("1001x1001xf32") for result in results)


def test_ten_classes_are_factored_together():
    text = lower(FITS["10 classes"], TALL).as_text()
    factored = re.findall(r"(?:cholesky|potrf).*(tensor<(?:\d+x)*1001x1001xf32>)", text)
    assert set(factored) == {"tensor<12x1001x1001xf32>"}  # Two are for groups of classes.


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_past_32_bits_it_lowers_in_float32_with_no_array_larger_than_the_data(name, monkeypatch):
    monkeypatch.setattr(jsketch._runtime.device, "_host", lambda: host(200))
    text = lower(ENTRY_POINTS[name], HUGE).as_text()
    assert "f64>" not in text
    assert lowered.largest_array(text) <= 1.01 * np.prod(HUGE)


@pytest.mark.parametrize(
    ("n", "d", "k"), [(10_000, 400, 10), (1000, 3000, 5), (3_000_000, 64, 1000)]
)
@pytest.mark.parametrize("on_cpu", [True, False])
def test_softmax_counts_its_work_and_its_margins_past_32_bits(n, d, k, on_cpu, monkeypatch):
    if on_cpu:
        monkeypatch.undo()
        monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "60")
    function = partial(fit, problems.softmax, num_classes=k, intercept=True)
    assert lower(function, (n, d)).out_info.shape == (d + 1, k)


@pytest.mark.parametrize("shape", [(3_000_000, 1000), (100_000, 80_000), (2000, 3_000_000)])
@pytest.mark.parametrize("name", ["logistic with an intercept", "10 classes", "derivative"])
def test_sparse_features_that_would_be_past_32_bits_if_dense(name, shape):
    features = scipy.sparse.random_array(shape, density=1e-4, format="csr", dtype="f", rng=0)
    targets = jax.ShapeDtypeStruct(shape[:1], np.float32)
    text = lowered.for_cuda(partial(FITS[name], features), targets).as_text()
    assert lowered.largest_array(text) < 2**31


def reweighed(features, targets, weights):
    problem = problems.ridge(features, targets, l2=1.0, weights=weights, intercept=True)
    return jsketch.sketch_and_solve(KEY, problem, sketches.uniform(SIZE), num_workers=4).value


IN_LANES = {
    "weights": lambda a, y, i: reweighed(a, y, y + i),
    "keys": lambda a, y, i: jsketch.sketch_and_solve(
        jax.random.key(i), problems.ridge(a, y, l2=1.0), sketches.rademacher(SIZE), num_workers=4
    ),
    "draws": lambda a, _, i: sketches.gaussian(SIZE).draw(jax.random.key(i), a, 1.0) @ a,
    "scores": lambda a, _, i: jsketch.leverage_scores(a, 1.0 + i),
}


@pytest.mark.parametrize("name", IN_LANES)
def test_the_lanes_of_a_vmap_share_the_eighth_of_the_memory_that_a_batch_has(name):
    def in_lanes(features, targets):
        return jax.vmap(partial(IN_LANES[name], features, targets))(jnp.arange(100))

    text = lower(in_lanes, (500_000, 500)).as_text()
    assert 4 * lowered.largest_array(text) < lowered.H100_BYTES / 8


def test_more_rows_than_32_bits_can_number_are_refused():
    with pytest.raises(ValueError, match=r"longer side of features.*32-bit"):
        lower(FITS["logistic"], (2**31, 1))


def host(gigabytes):
    return jsketch._runtime.device._CPU._replace(memory=gigabytes * 10**9)


def most_sent_to_the_host(sketch):
    text = lower(partial(estimate, sketch), TALL).as_text()
    return lowered.largest_array("".join(re.findall(".*callback.*", text)))


def test_the_default_sampler_leaves_the_features_on_the_device(monkeypatch):
    monkeypatch.setattr(jsketch._runtime.device, "_host", lambda: host(200))
    default, spectral = (
        most_sent_to_the_host(sketches.surrogate(sketches.uniform(100), method=method))
        for method in ("auto", "spectral")
    )
    assert default < np.prod(TALL) / 4 < spectral


@pytest.mark.parametrize(("method", "gigabytes"), [("spectral", 30), ("intermediate", 3)])
def test_the_hosts_work_must_fit_in_the_hosts_memory(method, gigabytes, monkeypatch):
    monkeypatch.setattr(jsketch._runtime.device, "_host", lambda: host(gigabytes))
    with pytest.raises(ValueError, match=rf"limit of {gigabytes} GB \(the host's memory\)"):
        most_sent_to_the_host(sketches.surrogate(sketches.uniform(SIZE), method=method))
