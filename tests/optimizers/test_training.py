"""The adaptive update trains, on any batch and with any sketch, and its status tells the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from jsketch import Status, optimizers, sketches
from tests.optimizers import support
from tests.optimizers.support import GIVEN, both_updates, train

pytestmark = pytest.mark.slow


@functools.cache
@jax.enable_x64(True)
def least_objective():
    """Of softmax regression on the digits, by SciPy."""
    task = support.digits(dtype="float64")
    start, unravel = ravel_pytree(task.params)
    function = jax.jit(jax.value_and_grad(lambda x: task.objective(unravel(x), task.data)))
    return minimize(function, start, jac=True, method="L-BFGS-B", tol=1e-15).fun


def assert_trains(run, gap):
    assert not run.statuses.any()
    assert run.values.max() < 2.5
    assert run.values[-1] / least_objective() - 1 < gap


@pytest.mark.float64
def test_the_whole_data_is_solved_in_a_few_updates_and_stays_solved():
    task = support.digits(dtype="float64")
    run = train(task, task.newton_sketch(), 60)
    assert not run.statuses.any()
    np.testing.assert_allclose(run.values[12:], least_objective(), rtol=1e-9)


@pytest.mark.parametrize(("batch_size", "gap"), [(32, 0.02), (256, 0.003), (1700, 0.001)])
def test_the_defaults_train_on_minibatches(batch_size, gap):
    task = support.digits()
    assert_trains(train(task, task.newton_sketch(), 600, batch_size), gap)


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"sketch": sketches.uniform(4)}, 1000),
        ({"sketch": sketches.uniform(700)}, 300),
        ({"sketch": sketches.gaussian(32), "num_workers": 3, "local_l2": "global"}, 300),
        ({"sketch": sketches.surrogate(sketches.leverage(16))}, 300),
        ({"local_l2": 1e-6}, 300),
        ({"local_l2": 1e3}, 300),
    ],
    ids=str,
)
def test_any_sketch_trains_on_small_batches(settings, steps):
    task = support.digits()
    assert_trains(train(task, task.newton_sketch(**settings), steps, 32), 0.1)


def test_the_usual_update_trains_in_a_chain_where_the_direct_one_says_that_it_diverges():
    task, rate = support.digits(), optax.cosine_decay_schedule(1.0, 100)

    def run(build):
        chain = optax.chain(optax.clip_by_global_norm(1.0), task.scaled(rate, build, **GIVEN))
        return train(task, chain, 100, 128)

    assert_trains(run(optimizers.scale_by_newton_sketch), 0.05)
    direct = run(optimizers.scale_by_direct_newton_sketch)
    has_diverged = direct.values[:-1] > 20
    assert has_diverged.sum() > 20 and (direct.statuses[1:][has_diverged] == Status.DIVERGING).all()


def test_the_direct_update_reports_divergence_on_minibatches_and_none_on_the_whole_data():
    task = weak_signal()
    optimizer, start = task.direct(**GIVEN), task.objective(task.params, task.data)
    run = train(task, optimizer, 200, 20)
    has_diverged = run.values[:-1] > 10 * start
    assert has_diverged.sum() > 50 and (run.statuses[1:][has_diverged] == Status.DIVERGING).all()
    far = task._replace(params=run.params)
    assert not train(far, optimizer, 30).statuses.any()
    slow = task.scaled(0.1, optimizers.scale_by_direct_newton_sketch, **GIVEN)
    run = train(far._replace(params=optax.tree.scale(10, far.params)), slow, 100)
    assert run.values[20] > 3 * start > run.values[-1] and Status.DIVERGING not in run.statuses


def test_a_network_without_a_penalty_stays_stable_long_after_it_fits():
    task = support.digits(32, l2=0.0)
    run = train(task, task.newton_sketch(), 2000, 32)
    assert not run.statuses.any()
    assert run.values[-1] < 0.02 and run.values[1100:].max() < run.values[1000]


def rare_positives():
    """Most batches have no curvature, and a positive example then has none either."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(10_000, 20))
    labels = random.logistic(size=(10_000, 1)) < 0.3 * inputs.sum(1, keepdims=True) - 6
    start = optax.tree.zeros_like(support.layers(20, 1))
    data = jnp.array(inputs, "float32"), jnp.array(labels, "float32")
    return support.Task(support.network, optax.sigmoid_binary_cross_entropy, start, data)


def factorization():
    """It starts near a saddle, and a batch sees few of its parameters."""
    random = np.random.default_rng(0)
    pairs, factors = random.integers(100, size=(4000, 2)), random.normal(size=(2, 100, 4))

    def predict(factors, pairs):
        return (factors[0, pairs[:, 0]] * factors[1, pairs[:, 1]]).sum(axis=1)

    start = jnp.array(0.01 * random.normal(size=(2, 100, 8)), "float32")
    data = jnp.array(pairs), jnp.array(predict(factors, pairs), "float32")
    return support.Task(predict, optax.l2_loss, start, data)


@pytest.mark.parametrize("build", [rare_positives, factorization])
def test_where_batches_lack_curvature_it_ends_as_low_as_adam(build):
    task = build()
    run, start = train(task, task.newton_sketch(), 1500, 32), task.objective(task.params, task.data)
    assert run.values.max() < 1.5 * start and not run.statuses[-1000:].any()
    assert run.values[-1] < train(task, optax.adam(0.01), 1500, 32).values[-1]


def test_a_deep_and_narrow_relu_network_does_not_die():
    def predict(layers, inputs):
        for weights, bias in layers[:-1]:
            inputs = jax.nn.relu(inputs @ weights + bias)
        return support.network(layers[-1:], inputs)

    task, random = support.digits(*[32] * 6, l2=0.0), np.random.default_rng(0)
    # As Equinox and PyTorch start, the outputs hardly depend on the inputs.
    start = [
        tuple(
            jnp.array(random.uniform(-1, 1, a.shape) / len(pair[0]) ** 0.5, a.dtype) for a in pair
        )
        for pair in task.params
    ]
    task = task._replace(predict=predict, params=start)
    assert train(task, task.newton_sketch(), 1000, 32).values[-1] < np.log(10) / 2


def test_an_objective_that_starts_at_zero_is_no_divergence():
    task = support.curve()._replace(loss=lambda outputs, targets: outputs * (outputs / 2 - targets))
    noisy = task.data[0], task.data[1] + np.random.default_rng(0).normal(0, 0.3, (400, 1))
    task = task._replace(
        params=[*task.params[:2], optax.tree.zeros_like(task.params[2])], data=noisy
    )
    run = train(task, task.newton_sketch(), 300, 32)
    assert run.values[-1] < 0 and not run.statuses.any()


def test_a_warm_start_is_no_divergence():
    task = support.digits(32, l2=0.0)
    optimizer = task.newton_sketch()
    warm = task._replace(params=train(task, optimizer, 300, 32).params)
    assert not train(warm, optimizer, 300, 32).statuses.any()


def weak_signal():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(640, 20))
    data = jnp.float32(inputs), jnp.float32(0.3 * inputs[:, :1] + random.normal(size=(640, 1)))
    return support.Task(
        support.network, optax.l2_loss, optax.tree.zeros_like(support.layers(20, 1)), data
    )


def test_momentum_does_not_carry_on_the_first_batchs_fit():
    task = weak_signal()
    run = train(task, task.newton_sketch(), 30, 8)
    assert run.values.max() < 1.1 * max(run.values[0], task.objective(task.params, task.data))
    assert not run.statuses.any()


def test_divergence_that_few_batches_show_is_not_forgotten():
    task = rare_positives()
    # Lowering the bias for ever helps every batch but those with a positive example.
    sinking = optax.stateless(lambda *_: [(jnp.zeros((20, 1), "float32"), jnp.float32([-100]))])
    run = train(task, optax.chain(task.newton_sketch(), sinking), 300, 32)
    assert run.values[50:].min() > 10
    assert (run.statuses[100:] == Status.DIVERGING).mean() > 0.95


def test_least_squares_reaches_the_limit_of_float32_and_reports_no_failure():
    task = support.curve()
    run = train(task, task.newton_sketch(), 400)
    assert not run.statuses.any()
    assert run.values[-1] < 1e-8


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_units_of_the_loss_do_not_matter(factor):
    task = support.curve()._replace(loss=lambda *pair: factor * optax.l2_loss(*pair))
    run = train(task, task.newton_sketch(), 50)
    assert not run.statuses.any()
    assert run.values[-1] < 1e-6 * factor


@pytest.mark.parametrize(
    "build",
    [lambda task: task.scaled(30.0), lambda task: task.scaled(1.0, damping=0.0)],
    ids=["a large rate", "no damping"],
)
def test_divergence_is_never_ok(build):
    task = support.digits()
    run = train(task, build(task), 60, 64)
    # A status speaks of the parameters that its update was given.
    has_diverged = run.values[:-1] > 10
    assert has_diverged.sum() > 20
    assert (run.statuses[1:][has_diverged] == Status.DIVERGING).all()


def test_a_gradient_that_points_uphill_is_not_followed():
    task = support.digits()
    uphill = jax.grad(lambda *pair: -task.objective(*pair))
    run = train(task, task.newton_sketch(), 5, gradient=uphill)
    assert (run.statuses == Status.LINE_SEARCH_FAILED).all()
    assert np.ptp(run.values) == 0


@both_updates
def test_batch_norm_in_training_mode_is_named(optimizer):
    def normalized(layers, inputs):
        hidden = support.network(layers[:1], inputs)
        return support.network(layers[1:], jax.nn.standardize(hidden, axis=0))

    task = support.curve()._replace(predict=normalized)
    run = train(task, optimizer(task), 3, 64)
    assert (run.statuses == Status.EXAMPLES_INTERACT).all()
    with pytest.raises(RuntimeError, match="batch norm"):
        run.state.check()


def test_bfloat16_parameters_train():
    task = support.digits(dtype="bfloat16")
    run = train(task, task.newton_sketch(), 100, 128)
    assert not run.statuses.any()
    assert run.params[0][0].dtype == jnp.bfloat16 and run.values[-1] < 0.3
