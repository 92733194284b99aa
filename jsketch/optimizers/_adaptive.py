"""The default update, which adapts its damping to the batches that it sees."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import BAD_INPUT, Status, control, fail_if, first_failure, is_among
from jsketch._solver import training
from jsketch._workers import Ensemble
from jsketch.optimizers import _frozen
from jsketch.optimizers._linearized import Linearized
from jsketch.optimizers._objective import BatchObjective


def update(
    key: Array,
    objective: BatchObjective,
    gradient: Array,
    state: Any,
    ensemble: Ensemble,
    damping: Array | None,
) -> tuple[Array, Any]:
    is_dropped, probe = _frozen.probe(objective, gradient, state.carry)
    gradient = jnp.where(is_dropped, 0, gradient)
    objective = _frozen.without_frozen(objective, gradient)
    batch = Linearized(objective, gradient, ensemble.sketch._finds_dimension)
    sets_rate = state.step_size is not None
    options = training.Options(ensemble, damping, sets_rate)
    last = training.Report(state.status, state.effective_dimension, state.damping, state.step_size)
    carry, report = training.take_step(key, batch, gradient, state.carry, last, options)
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
