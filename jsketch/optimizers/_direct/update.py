"""From the caller's gradient and state to a direct step, and back."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, ops
from jsketch._runtime import Status, fail_if, first_failure
from jsketch._solver import line_search
from jsketch._workers import Ensemble
from jsketch.optimizers import _frozen, _gauss_newton, _gradient
from jsketch.optimizers._direct.damping import Direction, damped_direction
from jsketch.optimizers._direct.step import best_combination, made_safe, search
from jsketch.optimizers._magnitudes import Magnitudes
from jsketch.optimizers._objective import BatchObjective
from jsketch.optimizers._state import NewtonSketchState
from jsketch.optimizers._usual.tuning import SPIKE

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
    objective = _frozen.without_frozen(objective, gradient)
    outputs, pull_back = jax.vjp(objective.outputs, objective.x)
    rows, losses = _gauss_newton.curvature_rows(objective, outputs), objective.losses(outputs)
    searches = state.past_steps is not None
    status = objective.input_status(gradient, objective.x, losses, rows.scale, damping=damping)
    slopes = objective.slopes(outputs)
    sizes = Magnitudes.of(objective, outputs, losses, slopes, rows.scale)
    if searches:
        own, free = objective.on_free(pull_back(slopes)[0], gradient)
        # Hutchinson's estimate, since the workers that find the trace need the gradient first.
        signs = jax.random.rademacher(jax.random.fold_in(key, 2), outputs.shape, outputs.dtype)
        trace = jnp.sum(pull_back(rows.scale.reshape(outputs.shape) * signs)[0] ** 2)
        noise = sizes.gradient_noise(trace, sizes.square)
        gradient = _gradient.mended(objective, gradient, own, noise)
    least = objective.l2 if damping is None else objective.l2 + damping
    # A frozen parameter has no curvature, which must not make the workers' systems singular.
    least = jnp.maximum(least, ~objective.trains.all() * jnp.finfo(least.dtype).tiny ** 0.5)
    damped = least if state.search_damping is None else least + state.search_damping
    sketchable = _gauss_newton.stored(rows) if ensemble.sketch._finds_dimension else rows
    # A shortcut would compute every row of the Jacobian, and hold a square matrix.
    ensemble = dataclasses.replace(ensemble, takes_shortcut=False)
    found = damped_direction(key, sketchable, gradient, damped, ensemble, status)
    tolerance = _SEARCHED_OVERSHOOT if searches else _OVERSHOOT
    found = made_safe(found, rows, gradient, damped, ensemble, tolerance)
    interact = fail_if(objective.examples_interact(), Status.EXAMPLES_INTERACT)
    is_high = _is_high(sizes, state.past_steps)
    if not searches:  # A start above zero's objective is no divergence until it has come below.
        state = state._replace(workers=(state.workers & (state.count > 0)) | ~is_high)
    diverges = fail_if(is_high & state.workers[0], Status.DIVERGING)
    state = state._replace(
        status=first_failure(status, interact, diverges, found.status),
        effective_dimension=found.effective_dimension,
        damping=found.l2 - objective.l2,
    )
    if not searches:
        return found.value, state
    return _searched(sizes, rows, gradient, free, damped, found, state)


def _is_high(sizes: Magnitudes, steps: Array | None) -> Array:
    """Whether the objective on this batch is far above its value at the first parameters.

    The stored state has no room for those, but the past steps lead back to them. Where the caller
    sets the rate there are none, and zero stands in.
    """
    objective = sizes.objective
    first = jnp.zeros_like(objective.x) if steps is None else objective.x - steps.sum(axis=1)
    before = objective.losses(objective.outputs(first)).sum() + objective.l2 / 2 * first @ first
    rise = sizes.loss + objective.l2 / 2 * sizes.square - before
    return rise > SPIKE * jnp.abs(before) + sizes.noise


class _Ray:
    """The objective at x + size · direction."""

    def __init__(self, objective: BatchObjective, direction: Array, noise: Array) -> None:
        self.objective, self.direction, self.noise = objective, direction, noise
        # The caller's gradient may be clipped or accumulated, so it cannot give this slope.
        self.losses, self.slope = self._evaluate(objective.x)

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        objective = self.objective
        outputs, moved = jax.jvp(objective.outputs, (x,), (self.direction,))
        losses, slopes = jax.jvp(objective.losses, (outputs,), (moved,))
        return losses, slopes.sum() + objective.l2 * (x @ self.direction)

    def trial(self, size: Array) -> line_search.Trial:
        x, step = self.objective.x, size * self.direction
        losses, slope = self._evaluate(x + step)
        change = jnp.sum(losses - self.losses) + self.objective.l2 * (step @ (x + step / 2))
        return line_search.Trial(change, self.noise, slope, jnp.full_like(slope, jnp.nan))


def _searched(
    sizes: Magnitudes,
    rows: Rows,
    gradient: Array,
    free: Array,
    damped: Array,
    found: Direction,
    state: NewtonSketchState,
) -> tuple[Array, NewtonSketchState]:
    past_steps, damping = state.past_steps, state.search_damping
    assert past_steps is not None and damping is not None
    candidates = jnp.concatenate([found.value[:, None], found.per_worker, past_steps], axis=1)
    best = best_combination(rows, damped, gradient, free[:, None] * candidates)
    direction = jnp.where(found.value.any(), -best, 0)
    objective = sizes.objective
    noises = (
        objective.epsilon * ops.norm(objective.x),
        sizes.gradient_noise(found.trace, sizes.square),
    )
    taken = search(_Ray(objective, direction, sizes.noise), gradient, damping, *noises)
    step = jnp.where(taken.size > 0, taken.size * direction, 0)
    older = past_steps[:, -2:].sum(axis=1, keepdims=True)
    return step, state._replace(
        status=first_failure(state.status, fail_if(taken.failed, Status.LINE_SEARCH_FAILED)),
        step_size=taken.size,
        search_damping=taken.damping,
        past_steps=jnp.concatenate([step[:, None], past_steps[:, :-2], older], axis=1),
    )
