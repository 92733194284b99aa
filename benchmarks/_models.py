"""The models that optimizers are timed on. A seed sets the start, and any made-up data."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from experiments.harness import datasets

_cross_entropy = optax.softmax_cross_entropy_with_integer_labels
_fashion_mnist = functools.cache(datasets.fashion_mnist)
_HELD_OUT = 10_000


class Task(NamedTuple):
    """Minimise mean(loss) + (l2/2)‖params‖² on `data`."""

    predict: Callable[[Any, Any], Array]
    loss: Callable[[Array, Array], Array]
    params: Any
    data: tuple[Any, Array]
    l2: float = 0.0
    held_out: tuple[Array, Array] | None = None

    def objective(self, params: Any, batch: tuple[Any, Array]) -> Array:
        value = self.loss(self.predict(params, batch[0]), batch[1]).mean()
        return value + self.l2 / 2 * optax.tree.norm(params, squared=True) if self.l2 else value


def _layers(random: np.random.Generator, widths: Sequence[int], gain: float = 1.0) -> Any:
    return [
        (jnp.array(random.normal(size=shape) * (gain / shape[0]) ** 0.5), jnp.zeros(shape[1]))
        for shape in itertools.pairwise(widths)
    ]


def _network(layers: Any, inputs: Array, activation: Callable[[Array], Array] = jnp.tanh) -> Array:
    for weights, bias in layers[:-1]:
        inputs = activation(inputs @ weights + bias)
    weights, bias = layers[-1]
    return inputs @ weights + bias


def _scalar_network(layers: Any, inputs: Array) -> Array:
    return _network(layers, inputs)[..., 0]


def regression(seed: int, size: int = 20_000) -> Task:
    """A 3-48-48-1 tanh network, 2,593 parameters, on a smooth function without noise."""
    random = np.random.default_rng(seed)
    x, y, z = (inputs := random.uniform(-1, 1, (size, 3))).T
    targets = np.sin(3 * x) * np.cos(2 * y) + z * np.exp(-4 * (x - y) ** 2)
    data = jnp.array(inputs), jnp.array(targets)
    return Task(_scalar_network, optax.l2_loss, _layers(random, (3, 48, 48, 1)), data)


def _poisson_terms(layers: Any, inputs: tuple[Array, Array]) -> Array:
    """−Δu inside the square, and u on its edge, weighted to match."""

    def term(point: Array, is_edge: Array) -> Array:
        u = functools.partial(_scalar_network, layers)

        def second(axis: Array) -> Array:
            return jax.jvp(lambda p: jax.jvp(u, (p,), (axis,))[1], (point,), (axis,))[1]

        return jnp.where(is_edge, 10 * u(point), -jax.vmap(second)(jnp.eye(2)).sum())

    return jax.vmap(term)(*inputs)


def poisson(seed: int, size: int = 2_000) -> Task:
    """A 2-32-32-32-1 tanh network, 2,241 parameters, for u = sin(πx) sin(2πy) on [0, 1]²."""
    random = np.random.default_rng(seed)
    points, is_edge = random.uniform(size=(size, 2)), np.arange(size) < size // 5
    count = is_edge.sum()
    points[np.arange(count), random.integers(2, size=count)] = random.integers(2, size=count)
    source = 5 * np.pi**2 * np.sin(np.pi * points[:, 0]) * np.sin(2 * np.pi * points[:, 1])
    data = (jnp.array(points), jnp.array(is_edge)), jnp.array(np.where(is_edge, 0, source))
    return Task(_poisson_terms, optax.l2_loss, _layers(random, (2, 32, 32, 32, 1)), data)


def digits(seed: int) -> Task:
    """Softmax regression, 650 parameters."""
    inputs, labels = map(jnp.array, datasets.digits())
    layers = _layers(np.random.default_rng(seed), (64, 10))
    return Task(_network, _cross_entropy, layers, (inputs, labels), 1e-4)


def _on_fashion(predict: Callable[[Any, Array], Array], params: Any, l2: float, size: int) -> Task:
    inputs, labels = _fashion_mnist()
    data, held_out = (
        (jnp.array(inputs[part]), jnp.array(labels[part]))
        for part in (slice(size), slice(-_HELD_OUT, None))
    )
    return Task(predict, _cross_entropy, params, data, l2, held_out)


def fashion_softmax(seed: int, size: int = 50_000) -> Task:
    """7,850 parameters."""
    return _on_fashion(_network, _layers(np.random.default_rng(seed), (784, 10), 0.01), 1e-4, size)


def fashion_mlp(seed: int, size: int = 50_000) -> Task:
    """784-128-10 with ReLU, 101,770 parameters."""
    layers = _layers(np.random.default_rng(seed), (784, 128, 10), 2)
    return _on_fashion(functools.partial(_network, activation=jax.nn.relu), layers, 0.0, size)


def _convolutional(layers: Any, inputs: Array) -> Array:
    images = inputs.reshape(-1, 28, 28, 1)
    for weights, bias in layers[:-1]:
        kernel = weights.reshape(3, 3, -1, len(bias))
        layout = "NHWC", "HWIO", "NHWC"
        images = jax.lax.conv_general_dilated(images, kernel, (2, 2), "SAME", None, None, layout)
        images = jax.nn.relu(images + bias)
    return _network(layers[-1:], images.reshape(len(images), -1))


def fashion_cnn(seed: int, size: int = 50_000) -> Task:
    """Two 3 × 3 convolutions of stride 2 with 8 and 16 channels, 9,098 parameters."""
    random = np.random.default_rng(seed)
    layers = [_layers(random, shape, 2)[0] for shape in ((9, 8), (72, 16), (784, 10))]
    return _on_fashion(_convolutional, layers, 0.0, size)
