"""From an optimizer's settings to its `init` and its compiled `update`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from jsketch._linalg import rounds, sharding
from jsketch._runtime import checks, hashed_key, ok
from jsketch._workers import Ensemble, checked_ensemble
from jsketch.optimizers import _sampling
from jsketch.optimizers._arguments import require_arguments
from jsketch.optimizers._direct import update as direct
from jsketch.optimizers._objective import BatchObjective, Model, flatten, require_parameters
from jsketch.optimizers._state import AdaptiveState, NewtonSketchState, require_state
from jsketch.optimizers._usual import update as usual
from jsketch.optimizers._usual.carry import Carry
from jsketch.sketches import Priority, Sketch, require_sketch


def transformation(
    model: Model,
    l2: Any,
    sketch: Sketch | None,
    num_workers: Any,
    key: Any,
    damping: Any,
    local_l2: Any,
    mesh: Mesh | None,
    *,
    is_direct: bool,
    sets_rate: bool,
) -> optax.GradientTransformationExtraArgs:
    for name, function in vars(model).items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function, got {type(function).__name__}. With "
                "optax.inject_hyperparams, pass static_args=('predict', 'loss')."
            )
    if isinstance(damping, str) and not is_direct:
        checks.choice("damping, if not a number,", damping, ["adaptive"])
        damping = None
    elif damping is not None:
        damping = checks.nonnegative("damping", damping, None)
    l2 = checks.nonnegative("l2", 0.0 if l2 is None else l2, None)
    key = checks.key(jax.random.key(0) if key is None else key)
    if is_direct or sketch is not None:
        require_sketch("sketch", sketch)
    if sketch is not None and sketch._is_partition:
        raise ValueError(
            "sketch cannot be a partition, which would form every row of the Jacobian. Use a "
            "sketch of a given size, such as sketches.uniform(256)."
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
            return AdaptiveState(*state, Carry.initial(x))  # type: ignore[call-arg]
        if not sets_rate:
            return state
        past_steps = jnp.zeros((len(x), direct.PAST_STEPS), x.dtype)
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
        step, state = usual.update(key, objective, gradient, state, ensemble, damping)
    else:
        key = jax.random.fold_in(key, state.count)
        step, state = direct.update(key, objective, gradient, state, ensemble, damping)
    return unflatten(step), state._replace(count=optax.safe_increment(state.count))
