"""The update that takes the workers' estimate as it is, with all four of their settings given."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsketch._core import Status, fail_if, first_failure
from jsketch._matrix import Rows
from jsketch._workers import Direction, Ensemble, damped_direction, made_safe
from jsketch.optimizers import _gauss_newton, _subspace
from jsketch.optimizers._magnitudes import Magnitudes
from jsketch.optimizers._objective import BatchObjective
from jsketch.optimizers._state import NewtonSketchState

PAST_STEPS = 8
# How far an estimate may overshoot before the sketch counts as too small. A search mends more.
_OVERSHOOT, _SEARCHED_OVERSHOOT = 4, 30


def update(
    key: Array,
    objective: BatchObjective,
    gradient: Array,
    state: NewtonSketchState,
    ensemble: Ensemble,
    damping: Array | None,
) -> tuple[Array, NewtonSketchState]:
    outputs = objective.outputs(objective.x)
    rows, losses = _gauss_newton.curvature_rows(objective, outputs), objective.losses(outputs)
    searches = state.past_steps is not None
    status = objective.input_status(gradient, objective.x, losses, rows.scale, damping=damping)
    least = objective.l2 if damping is None else objective.l2 + damping
    damped = least if state.search_damping is None else least + state.search_damping
    sketchable = _gauss_newton.stored(rows) if ensemble.sketch._finds_dimension else rows
    # A shortcut would compute every row of the Jacobian, and hold a square matrix.
    ensemble = dataclasses.replace(ensemble, takes_shortcuts=False)
    found = damped_direction(key, sketchable, gradient, damped, ensemble, status)
    tolerance = _SEARCHED_OVERSHOOT if searches else _OVERSHOOT
    found = made_safe(found, rows, gradient, damped, ensemble, tolerance)
    interact = fail_if(objective.examples_interact(), Status.EXAMPLES_INTERACT)
    state = state._replace(
        status=first_failure(status, interact, found.status),
        effective_dimension=found.effective_dimension,
        damping=found.l2 - objective.l2,
    )
    if not searches:
        return found.value, state
    sizes = Magnitudes.of(objective, outputs, losses, objective.slopes(outputs), rows.scale)
    return _searched(sizes, rows, gradient, damped, found, state)


def _searched(
    sizes: Magnitudes,
    rows: Rows,
    gradient: Array,
    damped: Array,
    found: Direction,
    state: NewtonSketchState,
) -> tuple[Array, NewtonSketchState]:
    past_steps, damping = state.past_steps, state.search_damping
    assert past_steps is not None and damping is not None
    candidates = jnp.concatenate([found.value[:, None], found.per_worker, past_steps], axis=1)
    best = _subspace.best_combination(rows, damped, gradient, candidates)
    direction = jnp.where(found.value.any(), -best, 0)
    search = _subspace.search(sizes, gradient, found.trace, direction, damping)
    step = jnp.where(search.size > 0, search.size * direction, 0)
    return step, state._replace(
        status=first_failure(state.status, fail_if(search.failed, Status.LINE_SEARCH_FAILED)),
        step_size=search.size,
        search_damping=search.damping,
        past_steps=jnp.concatenate([step[:, None], past_steps[:, :-1]], axis=1),
    )
