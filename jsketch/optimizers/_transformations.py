"""The optax transformations: the usual update and the direct one, with and without a rate."""

from collections.abc import Callable
from typing import Any

import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._workers import LocalL2
from jsketch.optimizers._assembly import transformation
from jsketch.optimizers._objective import Model
from jsketch.sketches import Sketch


def scale_by_newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike | None = None,
    sketch: Sketch | None = None,
    num_workers: int | None = None,
    key: Array | None = None,
    damping: ArrayLike | str | None = None,
    local_l2: LocalL2 = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into a few conjugate-gradient steps towards +(G + (l2 + damping)·I)⁻¹g.

    G is the Gauss-Newton matrix of `mean(loss)` on the batch, which for a linear model is the
    Hessian. The result leads downhill, but can be far from that solution, the more so the
    smaller the damping. To apply an inverse Hessian, use `jsketch.inverse_hessian`.

    Chain this with `optax.scale_by_learning_rate`. Adaptive damping makes a rate of 1 safe, and
    shortens a result that would overshoot. See `newton_sketch` for the arguments.
    """
    chosen = l2, sketch, num_workers, key, damping, local_l2, mesh
    return transformation(Model(predict, loss), *chosen, is_direct=False, sets_rate=False)


def newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike | None = None,
    sketch: Sketch | None = None,
    num_workers: int | None = None,
    key: Array | None = None,
    damping: ArrayLike | str | None = None,
    local_l2: LocalL2 = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minimises `mean(loss) + (l2/2)‖params‖²` by sketched Gauss-Newton steps.

    Call `update(grads, state, params, batch=(inputs, targets))`, where `grads` is the gradient
    of that whole objective, penalty included. The batch can be the whole data or a new minibatch
    each time, and there is no learning rate. Other keywords of `update` are ignored.

    Args:
        predict: From `(params, inputs)` to outputs `[n]` or `[n, ...]`, or a pytree of them. An
            example's outputs must not depend on the other examples.
        loss: From `(outputs, targets)` to one value per example, as in `optax.losses`.
        l2: The penalty on every parameter; by default none.
        sketch: From `jsketch.sketches`. By default 3√n rows for n examples, from 128 to 2,048.
        num_workers: How many sketches each update averages; by default one, or one a device.
        key: Either kind of JAX random key; by default `jax.random.key(0)`.
        damping: `"adaptive"`, or a number to add to the curvature but not to the objective.
        local_l2: The workers' λ′: `"scaled"`, `"adaptive"`, `"global"`, a number, or a function.
        mesh: Devices to spread the workers over.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> inputs, targets = jnp.array([1.0, 2.0]), jnp.array([3.0, 6.0])
        >>> optimizer, w = newton_sketch(jnp.multiply, optax.l2_loss), 0.0
        >>> state = optimizer.init(w)
        >>> for _ in range(8):
        ...     grads = jax.grad(lambda w: optax.l2_loss(w * inputs, targets).mean())(w)
        ...     step, state = optimizer.update(grads, state, w, batch=(inputs, targets))
        ...     w = optax.apply_updates(w, step)
        >>> round(float(w), 3), bool(state.ok)
        (3.0, True)
    """
    chosen = l2, sketch, num_workers, key, damping, local_l2, mesh
    return transformation(Model(predict, loss), *chosen, is_direct=False, sets_rate=True)


def scale_by_direct_newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike,
    sketch: Sketch,
    num_workers: int,
    key: Array,
    damping: ArrayLike | None = None,
    local_l2: LocalL2 = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into the paper's estimate of +(G + (l2 + damping)·I)⁻¹g.

    That is the workers' mean of their sketched solutions, which a surrogate sketch makes
    unbiased. Chain this with `optax.scale_by_learning_rate`. See `direct_newton_sketch`.
    """
    chosen = l2, sketch, num_workers, key, damping, local_l2, mesh
    return transformation(Model(predict, loss), *chosen, is_direct=True, sets_rate=False)


def direct_newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike,
    sketch: Sketch,
    num_workers: int,
    key: Array,
    damping: ArrayLike | None = None,
    local_l2: LocalL2 = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's Newton sketch for the whole data: the workers' estimate, and a line search.

    It takes the batch's curvature as it is, so minibatches can end in the status `DIVERGING`.
    The arguments are those of `newton_sketch`, except that `damping` is a number, by default
    zero. Start with a sketch of about twice `state.effective_dimension`, and 4 to 8 workers.
    """
    chosen = l2, sketch, num_workers, key, damping, local_l2, mesh
    return transformation(Model(predict, loss), *chosen, is_direct=True, sets_rate=True)
