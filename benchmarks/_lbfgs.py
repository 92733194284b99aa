"""L-BFGS on sharded rows, with one all-reduce for each evaluation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

MEMORY = 50
_MOST_STEPS = 10_000


class Fit(NamedTuple):
    x: Array
    steps: Array
    evaluations: Array


def program(mesh: Mesh, loss: str, l2: float, target: float) -> Any:
    """From the features, the ±1 labels and the minimiser, which stops it for free, to a `Fit`."""

    def on_device(features: Array, labels: Array, minimizer: Array) -> Fit:
        objective = _summed_objective(features, labels, loss, l2, mesh.axis_names)
        optimizer = optax.lbfgs(memory_size=MEMORY)

        def step(carry: tuple[Fit, Any]) -> tuple[Fit, Any]:
            (x, steps, evaluations), state = carry
            value, gradient = optax.value_and_grad_from_state(objective)(x, state=state)
            update, state = optimizer.update(
                gradient, state, x, value=value, grad=gradient, value_fn=objective
            )
            trials = optax.tree.get(state, "num_linesearch_steps").astype(jnp.int32)
            return Fit(x + update, steps + 1, evaluations + trials), state

        def is_far(carry: tuple[Fit, Any]) -> Array:
            distance = jnp.linalg.norm(carry[0].x - minimizer)
            return (distance > target * jnp.linalg.norm(minimizer)) & (carry[0].steps < _MOST_STEPS)

        start = Fit(jnp.zeros_like(minimizer), jnp.int32(0), jnp.int32(1))
        return lax.while_loop(is_far, step, (start, optimizer.init(start.x)))[0]

    rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs: dict[str, Any] = {"in_specs": (rows, rows, whole), "out_specs": whole}
    return jax.jit(jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs))


def _summed_objective(
    features: Array, labels: Array, loss: str, l2: float, axes: tuple[str, ...]
) -> Callable[[Array], Array]:
    def total_loss(margins: Array) -> Array:
        if loss == "ridge":
            return jnp.sum((margins - labels) ** 2) / 2
        return jax.nn.softplus(-labels * margins).sum()

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        value, slopes = jax.value_and_grad(total_loss)(features @ x)
        total = lax.psum(jnp.append(slopes @ features, value), axes)
        return total[-1] + l2 * x @ x / 2, total[:-1] + l2 * x

    objective = jax.custom_vjp(lambda x: value_and_gradient(x)[0])
    objective.defvjp(value_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    return objective
