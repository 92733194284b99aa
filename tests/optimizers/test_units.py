"""Training reaches the minimum whatever the units of the parameters and of the columns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

from tests.optimizers import support
from tests.optimizers.support import Task, train

pytestmark = pytest.mark.slow


def peak(p, t, xp=jnp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]


def test_a_curve_is_fitted_in_any_units():
    random, natural = np.random.default_rng(0), np.array([1, 0.5, 0.1, 0.2])
    times = np.linspace(0, 1, 500)
    counts = peak(natural, times, np) + 0.01 * random.normal(size=500)
    best = least_squares(lambda p: peak(p, times, np) - counts, natural).x

    @jax.jit
    def fit(height, time):
        units = jnp.stack([height, time, time, height])
        start = units * natural * np.array([0.5, 1.1, 1.5, 2])
        task = Task(peak, optax.l2_loss, start, (time * times, height * counts))
        optimizer, gradient = task.newton_sketch(), jax.grad(task.objective)

        def step(carry, _):
            x, state = carry
            update, state = optimizer.update(gradient(x, task.data), state, x, batch=task.data)
            return (x + update, state), state.status

        (x, _), statuses = jax.lax.scan(step, (start, optimizer.init(start)), length=40)
        return x / units, statuses

    for height, time in 10 ** random.uniform(-6, 6, (20, 2)):
        found, statuses = fit(height, time)
        assert not statuses.any()
        np.testing.assert_allclose(found, best, rtol=1e-3)


def table(num_outputs):
    """A year, an income and a concentration, among ordinary columns."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(2048, 20))
    targets = inputs @ random.normal(size=(20, num_outputs)) + random.normal(size=(2048, 1))
    inputs[:, :3] = inputs[:, :3] * [10, 2e4, 1e-5] + [2000, 5e4, 0]
    return np.float32(inputs), np.float32(targets)


@pytest.mark.parametrize(("batch_size", "steps"), [(None, 30), (128, 1500)])
@pytest.mark.parametrize("num_outputs", [1, 12], ids=["rows", "outer products"])
def test_columns_in_their_own_units_reach_the_least_loss(num_outputs, batch_size, steps):
    inputs, targets = table(num_outputs)
    if batch_size and num_outputs > 1:  # With so many parameters, a year must be centred.
        inputs[:, 0] -= 2000
    start = optax.tree.zeros_like(support.layers(20, num_outputs))
    task = Task(support.network, optax.l2_loss, start, (jnp.array(inputs), jnp.array(targets)))
    run = train(task, task.newton_sketch(), steps, batch_size)
    design = np.c_[inputs.astype(float), np.ones(2048)]
    basis = np.linalg.qr(design / np.abs(design).max(axis=0))[0]
    least = np.mean((basis @ (basis.T @ targets) - targets) ** 2) / 2
    assert not run.statuses.any() and run.values[-1] < 1.02 * least


def test_a_network_on_raw_columns_comes_down_to_the_targets_scale():
    """Its first outputs are thousands of times too large."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(4096, 4))
    targets = np.float32(inputs.sum(axis=1, keepdims=True) / 2)

    def predict(layers, inputs):
        return support.network(layers[1:], jax.nn.gelu(support.network(layers[:1], inputs)))

    data = jnp.float32(inputs * [1, 2e4, 0.01, 10] + [0, 5e4, 0.05, 40]), jnp.array(targets)
    task = Task(predict, optax.l2_loss, support.layers(4, 16, 1), data)
    assert train(task, task.newton_sketch(), 600, 256).values[-1] < targets.var()
