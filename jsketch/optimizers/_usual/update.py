"""From the caller's gradient and state to a step, and back. `step.py` has the method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._runtime import BAD_INPUT, Status, control, fail_if, first_failure, is_among
from jsketch._workers import Ensemble
from jsketch.optimizers import _frozen
from jsketch.optimizers._objective import BatchObjective
from jsketch.optimizers._usual import step
from jsketch.optimizers._usual.batch import Batch


def update(
    key: Array,
    objective: BatchObjective,
    gradient: Array,
    state: Any,
    ensemble: Ensemble,
    damping: Array | None,
) -> tuple[Array, Any]:
    is_dropped, probe = _frozen.probe(
        objective, gradient, state.carry.origin, state.carry.last_step
    )
    gradient = jnp.where(is_dropped, 0, gradient)
    objective = _frozen.without_frozen(objective, gradient)
    batch = Batch(objective, gradient, ensemble.sketch._needs_l2)
    sets_rate = state.step_size is not None
    options = step.Options(ensemble, damping, sets_rate)
    last = step.Report(state.status, state.effective_dimension, state.damping, state.step_size)
    carry, report = step.take_step(key, batch, gradient, state.carry, last, options)
    carry = carry._replace(last_step=jnp.where(is_dropped, probe, carry.last_step))
    bad_input = objective.input_status(batch.value, batch.sizes.curvature, damping=damping)
    interact = fail_if(objective.examples_interact(), Status.EXAMPLES_INTERACT)
    status = first_failure(bad_input, report.status, interact)
    is_void = is_among(status, BAD_INPUT)
    stepped = state._replace(
        effective_dimension=report.effective_dimension,
        damping=report.damping,
        step_size=report.step_size if sets_rate else None,
        carry=carry,
    )
    state = control.select(is_void, state, stepped)._replace(status=status)
    return jnp.where(is_void, 0, carry.last_step if sets_rate else -carry.last_step), state
