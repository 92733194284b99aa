"""The two optax transformations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jsketch._core import Status, checks, control, fail_if, first_failure, ok
from jsketch._matrix import Rows
from jsketch._workers import Direction, Ensemble, checked_ensemble, damped_direction, made_safe
from jsketch.optimizers import _gauss_newton, _sampling, _step
from jsketch.optimizers._objective import BatchObjective, Model, flatten, require_parameters
from jsketch.optimizers._state import NewtonSketchState
from jsketch.sketches import Sketch, require_sketch

_PAST_STEPS = 8
# How far an estimate may overshoot before the sketch counts as too small. A search mends more.
_OVERSHOOT, _SEARCHED_OVERSHOOT = 4, 30


def scale_by_newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike,
    sketch: Sketch,
    num_workers: int,
    key: Array,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into +Ĥ⁻¹g, the workers' debiased estimate of (G + l2·I)⁻¹g.

    G is the Gauss-Newton matrix of `mean(loss)` on the batch, which for a linear model is the
    Hessian. There is no line search: chain this with `optax.scale_by_learning_rate`. If the
    sketch is too small or a local solve fails, the result is damped so that it lowers the
    quadratic model, and `state.status` says why. See `newton_sketch` for the arguments.
    """
    return _transformation(Model(predict, loss), l2, sketch, num_workers, key, searches=False)


def newton_sketch(
    predict: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    *,
    l2: ArrayLike,
    sketch: Sketch,
    num_workers: int,
    key: Array,
) -> optax.GradientTransformationExtraArgs:
    """Minimises `mean(loss) + (l2/2)‖params‖²` by sketched Gauss-Newton steps.

    Call `update(grads, state, params, batch=(inputs, targets))`, where `grads` is the gradient
    of that whole objective, penalty included. Each update draws fresh sketches, takes the best
    step in the span of the workers' directions and the latest steps, and backtracks along it
    until the objective on the batch falls. Other keywords of `update` are ignored.

    Args:
        predict: From `(params, inputs)` to outputs `[n]` or `[n, ...]`, or a pytree of them. An
            example's outputs must not depend on the other examples.
        loss: From `(outputs, targets)` to one value per example, as in `optax.losses`.
        l2: The penalty on every parameter, zero or more.
        sketch: From `jsketch.sketches`. Its size should be about twice the effective dimension.
        num_workers: How many independent sketches each update averages.
        key: Either kind of JAX random key.

    Example:
        >>> from jsketch import sketches
        >>> inputs, targets = jnp.array([1.0, 2.0]), jnp.array([3.0, 6.0])
        >>> optimizer = newton_sketch(
        ...     jnp.multiply, optax.l2_loss,
        ...     l2=0.0, sketch=sketches.uniform(4), num_workers=2, key=jax.random.key(0),
        ... )
        >>> grads = jax.grad(lambda w: optax.l2_loss(w * inputs, targets).mean())(0.0)
        >>> step, state = optimizer.update(grads, optimizer.init(0.0), 0.0, batch=(inputs, targets))
        >>> round(float(step), 2), bool(state.ok)
        (3.0, True)
    """
    return _transformation(Model(predict, loss), l2, sketch, num_workers, key, searches=True)


def _transformation(
    model: Model, l2: Any, sketch: Sketch, num_workers: Any, key: Array, searches: bool
) -> optax.GradientTransformationExtraArgs:
    for name, function in vars(model).items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function, got {type(function).__name__}. With "
                "optax.inject_hyperparams, pass static_args=('predict', 'loss')."
            )
    l2, key = checks.nonnegative("l2", l2, None), checks.key(key)
    if require_sketch("sketch", sketch)._is_partition:
        raise ValueError(
            "sketch cannot be a partition, which would form every row of the Jacobian. Use a "
            "sketch of a given size, such as sketches.uniform(256)."
        )
    is_injected = isinstance(num_workers, jax.core.Tracer)
    if not is_injected:
        checks.count("num_workers", num_workers)

    def init(params: Any) -> NewtonSketchState:
        require_parameters(params)
        x, _ = flatten(params)
        workers = jnp.ones(checks.count("num_workers", num_workers), bool)
        # No two leaves share a buffer, so that the state can be donated.
        zero = functools.partial(jnp.zeros, (), x.dtype)
        key_data = jnp.copy(jax.random.key_data(key))
        state = NewtonSketchState(jnp.int32(0), key_data, workers, ok(), zero(), zero())
        if not searches:
            return state
        past_steps = jnp.zeros((len(x), _PAST_STEPS), x.dtype)
        return state._replace(step_size=zero(), search_damping=zero(), past_steps=past_steps)

    def update(
        updates: Any, state: Any, params: Any = None, *, batch: Any = None, **extra_args: Any
    ) -> tuple[Any, NewtonSketchState]:
        del extra_args
        _require_arguments(updates, params, batch)
        count = len(state.workers) if is_injected else num_workers
        ensemble = checked_ensemble(sketch, count, l2.dtype)
        run_key = jax.random.wrap_key_data(jnp.asarray(state.key), impl=jax.random.key_impl(key))
        arrays = updates, state, params, tuple(batch), l2, ensemble, run_key
        return _compiled_update(model, *arrays)

    return optax.GradientTransformationExtraArgs(init, update)


def _require_arguments(updates: Any, params: Any, batch: Any) -> None:
    if params is None:
        raise ValueError("update needs params: call update(grads, state, params, batch=...).")
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(
            "update needs the keyword batch=(inputs, targets). If you passed it, a wrapper dropped "
            "it: optax does so around MultiSteps, unless that is outermost."
        )
    require_parameters(params)
    shapes = [jax.tree.map(np.shape, tree) for tree in (updates, params)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(f"grads must have the shapes of params, {shapes[1]}, got {shapes[0]}.")


@functools.partial(jax.jit, static_argnums=0)
def _compiled_update(model: Model, *arrays: Any) -> tuple[Any, NewtonSketchState]:
    return control.call(functools.partial(_update, model), *arrays)


def _update(
    model: Model,
    grads: Any,
    state: NewtonSketchState,
    params: Any,
    batch: tuple[Any, Any],
    l2: Array,
    ensemble: Ensemble,
    key: Array,
) -> tuple[Any, NewtonSketchState]:
    objective = BatchObjective(model, params, batch, l2)
    gradient, unflatten = flatten(grads)
    gradient, l2 = gradient.astype(objective.x.dtype), objective.l2
    outputs = objective.outputs(objective.x)
    rows = _gauss_newton.curvature_rows(objective, outputs)
    sketch = _sampling.over_examples(ensemble.sketch, *outputs.shape)
    # A shortcut would compute every row of the Jacobian, and hold a square matrix.
    ensemble = dataclasses.replace(ensemble, sketch=sketch, takes_shortcuts=False)
    searches = state.past_steps is not None
    given = (l2, gradient, objective.x, objective.losses(outputs), rows.scale)
    status = first_failure(
        fail_if(~jnp.stack([jnp.isfinite(a).all() for a in given]).all(), Status.NONFINITE_INPUT),
        fail_if(l2 < 0, Status.NEGATIVE_INPUT),
    )
    damped = l2 if state.search_damping is None else l2 + state.search_damping
    key = jax.random.fold_in(key, state.count)
    sketchable = _gauss_newton.stored(rows) if sketch._finds_dimension else rows
    found = damped_direction(key, sketchable, gradient, damped, ensemble, status)
    tolerance = _SEARCHED_OVERSHOOT if searches else _OVERSHOOT
    found = made_safe(found, rows, gradient, damped, ensemble, tolerance)
    state = state._replace(
        count=optax.safe_increment(state.count),
        status=found.status,
        effective_dimension=found.effective_dimension,
        damping=found.l2 - l2,
    )
    step = found.value
    if searches:
        step, state = _searched(objective, rows, gradient, found, state)
    return unflatten(step), state


def _searched(
    objective: BatchObjective,
    rows: Rows,
    gradient: Array,
    found: Direction,
    state: NewtonSketchState,
) -> tuple[Array, NewtonSketchState]:
    past_steps, damping = state.past_steps, state.search_damping
    assert past_steps is not None and damping is not None
    candidates = jnp.concatenate([found.value[:, None], found.per_worker, past_steps], axis=1)
    best = _step.best_combination(rows, objective.l2 + damping, gradient, candidates)
    direction = jnp.where(found.value.any(), -best, 0)
    search = _step.search(objective, gradient, direction, damping)
    step = jnp.where(search.size > 0, search.size * direction, 0)
    return step, state._replace(
        status=first_failure(found.status, fail_if(search.failed, Status.LINE_SEARCH_FAILED)),
        step_size=search.size,
        search_damping=search.damping,
        past_steps=jnp.concatenate([step[:, None], past_steps[:, :-1]], axis=1),
    )
