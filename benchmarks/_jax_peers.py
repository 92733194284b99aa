"""The solvers that a user would write in JAX. Each returns `(x, steps, passes)`.

Labels are ±1, or one-hot for softmax.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

# From x, the gradient and the passes so far, to whether to go on.
IsFar = Callable[[jax.Array, jax.Array, ArrayLike], jax.Array]

MEMORY = 30
_MANY_STEPS = 100_000


def losses(loss: str, margins: jax.Array, labels: jax.Array) -> jax.Array:
    if loss == "softmax":
        return optax.softmax_cross_entropy(margins, labels)
    return (margins - labels) ** 2 / 2 if loss == "ridge" else jax.nn.softplus(-labels * margins)


def lbfgs(loss: str, features: jax.Array, labels: jax.Array, l2: float, is_far: IsFar) -> Any:
    def value(x: jax.Array) -> jax.Array:
        return losses(loss, features @ x, labels).sum() + l2 * jnp.vdot(x, x) / 2

    optimizer = optax.lbfgs(memory_size=MEMORY)

    def step(carry: Any) -> Any:
        x, state, evaluations = carry
        objective, gradient = optax.value_and_grad_from_state(value)(x, state=state)
        update, state = optimizer.update(
            gradient, state, x, value=objective, grad=gradient, value_fn=value
        )
        return x + update, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        gradient = jnp.where(count == 0, jnp.inf, gradient)
        return is_far(carry[0], gradient, 2 * carry[2]) & (count < _MANY_STEPS)

    x = jnp.zeros((features.shape[1], *labels.shape[1:]))
    x, state, evaluations = jax.lax.while_loop(unfinished, step, (x, optimizer.init(x), 1))
    return x, optax.tree.get(state, "count"), 2 * evaluations


def gram(columns: jax.Array, precision: str | None, blocks: int) -> jax.Array:
    """Of `[d, n]`. Summed over a million rows at once, a GPU's can come out indefinite."""
    if blocks == 1:
        return jnp.matmul(columns, columns.T, precision=precision)
    parts = columns.T.reshape(blocks, -1, len(columns))
    return jnp.matmul(parts.mT, parts, precision=precision).sum(axis=0)


def newton(
    loss: str,
    features: jax.Array,
    labels: jax.Array,
    l2: float,
    is_far: IsFar,
    gram_precision: str | None = None,
    searches: bool = True,
    blocks: int = 1,
) -> Any:
    slopes = jax.grad(lambda margins: losses(loss, margins, labels).sum())

    def step(carry: Any) -> Any:
        x, margins, gradient, count = carry
        curvature = jax.jvp(slopes, (margins,), (jnp.ones_like(margins),))[1]
        scaled = features.T * jnp.sqrt(curvature)[None, :]
        hessian = gram(scaled, gram_precision, blocks) + l2 * jnp.eye(len(x))
        factor = jax.scipy.linalg.cho_factor(hessian)
        direction = -jax.scipy.linalg.cho_solve(factor, gradient)
        velocity = features @ direction

        def value(size: jax.Array) -> jax.Array:
            penalty = l2 * jnp.sum((x + size * direction) ** 2) / 2
            return losses(loss, margins + size * velocity, labels).sum() + penalty

        # The best of a few step sizes; the first wins where rounding hides the difference.
        sizes = jnp.array([1, 2, 1.5, 0.5, 0.25, 0.1, 0.01])
        values = jax.vmap(value)(sizes)
        rounding = max(1e-12, 8 * float(jnp.finfo(x.dtype).eps))
        size = sizes[jnp.argmax(values <= values.min() * (1 + rounding))] if searches else 1
        x, margins = x + size * direction, margins + size * velocity
        return x, margins, slopes(margins) @ features + l2 * x, count + 1

    margins = jnp.zeros(len(labels))
    start = (jnp.zeros(features.shape[1]), margins, slopes(margins) @ features, 0)
    x, _, _, count = jax.lax.while_loop(
        lambda carry: is_far(carry[0], carry[2], 3 * carry[3] + 1) & (carry[3] < 100), step, start
    )
    return x, count, 3 * count + 1
