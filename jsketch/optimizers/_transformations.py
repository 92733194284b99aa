"""The two optax transformations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._core import checks, hashed_key, ok
from jsketch._matrix import rounds, sharding
from jsketch._solver import training
from jsketch._workers import Ensemble, checked_ensemble
from jsketch.optimizers import _adaptive, _direct, _sampling
from jsketch.optimizers._arguments import require_arguments
from jsketch.optimizers._objective import BatchObjective, Model, flatten, require_parameters
from jsketch.optimizers._state import AdaptiveState, NewtonSketchState, require_state
from jsketch.sketches import Priority, Sketch, require_sketch


def scale_by_newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike | None = None,
    sketch: Sketch | None = None,
    num_workers: int | None = None,
    key: Array | None = None,
    damping: ArrayLike | str | None = None,
    local_l2: ArrayLike | str | None = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into an estimate of +(G + (l2 + damping)·I)⁻¹g.

    G is the Gauss-Newton matrix of `mean(loss)` on the batch, which for a linear model is the
    Hessian. Chain this with `optax.scale_by_learning_rate`. Adaptive damping makes a rate of 1
    safe, and shortens a result that would overshoot. See `newton_sketch` for the arguments.
    """
    chosen = l2, sketch, num_workers, key, damping, local_l2, mesh
    return _transformation(Model(predict, loss), *chosen, sets_rate=False)


def newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike | None = None,
    sketch: Sketch | None = None,
    num_workers: int | None = None,
    key: Array | None = None,
    damping: ArrayLike | str | None = None,
    local_l2: ArrayLike | str | None = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minimises `mean(loss) + (l2/2)‖params‖²` by sketched Gauss-Newton steps.

    Call `update(grads, state, params, batch=(inputs, targets))`, where `grads` is the gradient
    of that whole objective, penalty included. The batch can be the whole data or a new minibatch
    each time, and there is no learning rate. Other keywords of `update` are ignored.

    A call that gives all of `l2`, `sketch`, `num_workers` and `key` gets the direct update, which
    suits full batches only, unless it also says `damping="adaptive"`.

    Args:
        predict: From `(params, inputs)` to outputs `[n]` or `[n, ...]`, or a pytree of them. An
            example's outputs must not depend on the other examples.
        loss: From `(outputs, targets)` to one value per example, as in `optax.losses`.
        l2: The penalty on every parameter; by default none.
        sketch: From `jsketch.sketches`. By default 3√n rows for n examples, from 128 to 2,048.
        num_workers: How many sketches each update averages; by default one, or one a device.
        key: Either kind of JAX random key; by default `jax.random.key(0)`.
        damping: `"adaptive"`, or a number to add to the curvature but not to the objective.
        local_l2: The workers' λ′: `"scaled"`, `"adaptive"`, `"global"` or a number.
        mesh: Devices to spread the workers over.

    Examples:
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
    return _transformation(Model(predict, loss), *chosen, sets_rate=True)


def _transformation(
    model: Model,
    l2: Any,
    sketch: Sketch | None,
    num_workers: Any,
    key: Any,
    damping: Any,
    local_l2: Any,
    mesh: Mesh | None,
    *,
    sets_rate: bool,
) -> optax.GradientTransformationExtraArgs:
    for name, function in vars(model).items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function, got {type(function).__name__}. With "
                "optax.inject_hyperparams, pass static_args=('predict', 'loss')."
            )
    is_direct = all(setting is not None for setting in (l2, sketch, num_workers, key))
    if isinstance(damping, str):
        checks.choice("damping, if not a number,", damping, ["adaptive"])
        is_direct, damping = False, None
    elif damping is not None:
        damping = checks.nonnegative("damping", damping, None)
    l2 = checks.nonnegative("l2", 0.0 if l2 is None else l2, None)
    key = checks.key(jax.random.key(0) if key is None else key)
    if sketch is not None and require_sketch("sketch", sketch)._is_partition:
        raise ValueError(
            "sketch cannot be a partition, which would form every row of the Jacobian. Leave it "
            "out, or use a sketch of a given size, such as sketches.uniform(256)."
        )
    if sketch is not None and sketch._corrects_bias:
        raise ValueError(
            f"sketch cannot be {sketch}: its weights do not exist at every damping that the "
            "optimizer tries. Use its base, or the surrogate of that."
        )
    # The size of the default sketch follows from the batch.
    settings = checked_ensemble(sketch or Priority(0), 1, l2.dtype, local_l2, mesh=mesh)
    if num_workers is None:
        num_workers = mesh.size if mesh else 1
    is_injected = isinstance(num_workers, jax.core.Tracer)
    if not is_injected:
        num_workers = checks.count("num_workers", num_workers)

    def init(params: Any) -> NewtonSketchState:
        require_parameters(params)
        x, _ = flatten(params)
        workers = jnp.ones(checks.count("num_workers", num_workers), bool)
        # No two leaves share a buffer, so that the state can be donated.
        zero = functools.partial(jnp.zeros, (), x.dtype)
        key_data = jnp.copy(jax.random.key_data(key))
        state = NewtonSketchState(jnp.int32(0), key_data, workers, ok(), zero(), zero())
        state = state._replace(step_size=zero() if sets_rate else None)
        if not is_direct:
            return AdaptiveState(*state, training.Carry.initial(x))  # type: ignore[call-arg]
        if not sets_rate:
            return state
        past_steps = jnp.zeros((len(x), _direct.PAST_STEPS), x.dtype)
        return state._replace(search_damping=zero(), past_steps=past_steps)

    def update(
        updates: Any, state: Any, params: Any = None, *, batch: Any = None, **extra_args: Any
    ) -> tuple[Any, NewtonSketchState]:
        del extra_args
        require_arguments(updates, params, batch)
        require_state(state, is_direct, optax.tree.size(params))
        count = len(state.workers) if is_injected else num_workers
        ensemble = dataclasses.replace(settings, num_workers=count)
        run_key = jax.random.wrap_key_data(jnp.asarray(state.key), impl=jax.random.key_impl(key))
        arrays = updates, state, params, tuple(batch), l2, damping, ensemble, run_key
        return _compiled_update(model, mesh, arrays)

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_update(model: Model, mesh: Mesh | None, arrays: Any) -> tuple[Any, NewtonSketchState]:
    def on_device(_: Any, arrays: Any) -> tuple[Any, NewtonSketchState]:
        # Or else the devices' copies of the parameters could drift apart.
        return rounds.agreed(_update(model, *arrays), tuple(mesh.axis_names) if mesh else ())

    return sharding.on_mesh(on_device, (), arrays, None, mesh)


def _update(
    model: Model,
    grads: Any,
    state: NewtonSketchState,
    params: Any,
    batch: tuple[Any, Any],
    l2: Array,
    damping: Array | None,
    ensemble: Ensemble,
    key: Array,
) -> tuple[Any, NewtonSketchState]:
    objective = BatchObjective(model, params, batch, l2)
    (gradient, unflatten), dtype = flatten(grads), objective.x.dtype
    gradient, damping, given_l2 = jax.tree.map(
        lambda array: array.astype(dtype), (gradient, damping, ensemble.given_l2)
    )
    if isinstance(ensemble.sketch, Priority):
        sketch = _sampling.default_sketch(objective, ensemble.num_workers)
    else:
        sketch = _sampling.over_examples(ensemble.sketch, objective)
    ensemble = dataclasses.replace(ensemble, sketch=sketch, given_l2=given_l2)
    if isinstance(state, AdaptiveState):
        key = hashed_key(key, state.count)
        step, state = _adaptive.update(key, objective, gradient, state, ensemble, damping)
    else:
        key = jax.random.fold_in(key, state.count)
        step, state = _direct.update(key, objective, gradient, state, ensemble, damping)
    return unflatten(step), state._replace(count=optax.safe_increment(state.count))
