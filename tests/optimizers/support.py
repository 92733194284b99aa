"""Small training problems, and a loop that runs an optimizer on them."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

from jsketch import optimizers, sketches

GIVEN = {"sketch": sketches.uniform(128), "num_workers": 4, "key": jax.random.key(0)}
both_updates = pytest.mark.parametrize(
    "optimizer",
    [lambda task: task.newton_sketch(), lambda task: task.direct(**GIVEN)],
    ids=["usual", "direct"],
)


def network(layers, inputs):
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


def layers(*widths, dtype="float32"):
    random = np.random.default_rng(0)
    return [
        (jnp.array(random.normal(size=(a, b)) / a**0.5, dtype), jnp.zeros(b, dtype))
        for a, b in itertools.pairwise(widths)
    ]


class Task(NamedTuple):
    predict: Any
    loss: Any
    params: Any
    data: Any
    l2: float = 0.0

    def objective(self, params, batch):
        penalty = self.l2 / 2 * optax.tree.norm(params, squared=True)
        return self.loss(self.predict(params, batch[0]), batch[1]).mean() + penalty

    def newton_sketch(self, **settings):
        return optimizers.newton_sketch(self.predict, self.loss, l2=self.l2, **settings)

    def direct(self, **settings):
        return optimizers.direct_newton_sketch(self.predict, self.loss, l2=self.l2, **settings)

    def scaled(self, rate, build=optimizers.scale_by_newton_sketch, **settings):
        scale = build(self.predict, self.loss, l2=self.l2, **settings)
        return optax.chain(scale, optax.scale_by_learning_rate(rate))


def digits(*hidden, l2=1e-3, dtype="float32"):
    inputs, labels = load_digits(return_X_y=True)
    loss, data = optax.softmax_cross_entropy_with_integer_labels, (inputs / 16, labels)
    return Task(network, loss, layers(64, *hidden, 10, dtype=dtype), _cast(data, dtype), l2)


def curve(dtype="float32"):
    inputs = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    data = inputs, np.sin(3 * inputs[:, :1]) * inputs[:, 1:]
    return Task(network, optax.l2_loss, layers(2, 16, 16, 1, dtype=dtype), _cast(data, dtype))


def _cast(data, dtype):
    return tuple(jnp.array(part, dtype if part.dtype.kind == "f" else None) for part in data)


class Run(NamedTuple):
    """The last parameters and state, and the whole objective and status after every update."""

    params: Any
    state: Any
    values: np.ndarray
    statuses: np.ndarray


def train(task, optimizer, steps, batch_size=None, gradient=None):
    """Without a `batch_size`, on the whole data in a new order each time."""
    random, n = np.random.default_rng(0), len(task.data[1])
    size = batch_size or n
    epochs = [random.permutation(n)[: n - n % size] for _ in range(steps // (n // size) + 1)]
    orders = np.reshape(epochs, (-1, size))[:steps]
    gradient = gradient or jax.grad(task.objective)

    def step(carry, rows):
        (params, state), batch = carry, jax.tree.map(lambda part: part[rows], task.data)
        updates, state = optimizer.update(gradient(params, batch), state, params, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), (task.objective(params, task.data), optax.tree.get(state, "status"))

    last, history = jax.lax.scan(step, (task.params, optimizer.init(task.params)), orders)
    return Run(*last, *map(np.asarray, history))
