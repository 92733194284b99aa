"""The optax optimizers, on a model whose minimiser NumPy can find."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.accelerator.checks._shared import L2, close, data, key, reference
from benchmarks.accelerator.parts import Jobs, Row, Settings
from jsketch import optimizers, sketches

_ROWS, _UPDATES = 300, 40


def jobs(settings: Settings) -> Jobs:
    direct = {"sketch": sketches.uniform(100), "num_workers": 8, "key": key()}
    return {
        "newton_sketch": partial(_train, optimizers.newton_sketch, 1),
        "direct_newton_sketch": partial(_train, optimizers.direct_newton_sketch, 1, **direct),
        "scale_by_newton_sketch": partial(_train, optimizers.scale_by_newton_sketch, -1),
    }


def _predict(x: jax.Array, features: jax.Array) -> jax.Array:
    return jnp.matmul(features, x, precision="highest")


def _train(build: Any, rate: float, **options: Any) -> Iterator[Row]:
    (features, labels), loss = data("logistic", _ROWS), optax.sigmoid_binary_cross_entropy
    optimizer = build(_predict, loss, l2=L2 / _ROWS, **options)

    @jax.jit
    def update(x: jax.Array, state: Any, batch: Any) -> Any:
        grads = jax.grad(lambda x: loss(_predict(x, batch[0]), batch[1]).mean())(x)
        step, state = optimizer.update(grads + L2 / _ROWS * x, state, x, batch=batch)
        return x + rate * step, state

    x = jnp.zeros(features.shape[1])
    state = optimizer.init(x)
    for _ in range(_UPDATES):
        x, state = update(x, state, (features, labels))
    yield close(x, reference.minimizer("logistic", features, labels, L2))
