"""The solver as one compiled program: choose the method, check the start, descend."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jsketch._core import Status, control, first_failure, memory, ok, pytree, static
from jsketch._matrix import Origin, Rows
from jsketch._model import Objective, Problem, as_columns, point_shape, run, split_over
from jsketch._solver import tuning
from jsketch._solver.conjugate import ConjugateGradients
from jsketch._solver.descent import Progress, descend
from jsketch._solver.newton_sketch import NewtonSketch
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.preconditioners.diagonal import Diagonal
from jsketch._solver.preconditioners.sampled import Sampled, step_cost
from jsketch._solver.preconditioners.sketched import Sketched
from jsketch._solver.preconditioners.wide import Wide
from jsketch._solver.solution import History, Solution
from jsketch._solver.stopping import Criteria
from jsketch._spectrum import is_wide, leverage
from jsketch._workers import Ensemble, Pools


@pytree
class Settings:
    """`ensemble` is None where the solver does its own sketching.

    `step_limit` replaces `max_steps` as the limit, though not as the history's length, for callers
    who would rather not compile again when it changes.
    """

    tol: Array
    max_steps: int = static()
    ensemble: Ensemble | None = None
    x0: Array | None = None
    accelerated: bool = static(default=True)
    mesh: Mesh | None = static(default=None)
    keep_iterates: bool = static(default=False)
    step_limit: Array | None = None

    @property
    def last_step(self) -> int | Array:
        return self.max_steps if self.step_limit is None else self.step_limit


def minimize(key: Array, problem: Problem, settings: Settings, *, thorough: bool) -> Solution:
    """Without `thorough`, fails as ill-conditioned wherever a fallback would have been needed."""
    return minimize_centered(key, problem, settings, thorough=thorough)[0]


def minimize_centered(
    key: Array, problem: Problem, settings: Settings, *, thorough: bool
) -> tuple[Solution, Array, Origin]:
    """Also returns x about the origin that was used, where its intercept has all its digits."""
    shape, (n, d) = point_shape(problem), problem._features.shape
    can_split = not (problem._split or problem._features.is_sparse) and n >= d
    if settings.mesh and settings.ensemble is None and can_split:
        problem = split_over(problem, settings.mesh)

    def on_device(objective: Objective, key: Array, settings: Settings) -> Any:
        objective = objective.centered()
        criteria = Criteria.of(objective, settings.tol)
        start = first_progress(objective, criteria, settings)
        if settings.accelerated:
            end = _accelerate(key, objective, criteria, start, settings, thorough)
        else:
            assert settings.ensemble is not None
            method = NewtonSketch(Pools(key, objective, settings.ensemble))
            end = descend(objective, criteria, method, start, settings.last_step)
        convexity = jnp.where(start.status == 0, objective.convexity_status(end.margins), ok())
        solution = Solution(
            objective.origin.from_centered(end.x).reshape(shape),
            end.step,
            end.passes,
            first_failure(convexity, end.status),
            end.history.finish(end.step, shape),
            jnp.nan_to_num(end.effective_dimension),
        )
        return solution, end.x, objective.origin

    return run(on_device, problem, key, settings, mesh=settings.mesh)


def first_progress(objective: Objective, criteria: Criteria, settings: Settings) -> Progress:
    origin = objective.origin
    x = origin.to_centered(jnp.zeros_like(objective.center))
    margins = jnp.zeros_like(objective.targets) - origin.targets
    cold = (x, margins)
    if settings.x0 is not None:
        x = origin.to_centered(as_columns(settings.x0))
        margins = objective.rows.matvec(x)
    value = objective.value(x, margins)
    status = first_failure(
        objective.input_status(x, settings.tol),
        objective.start_status(x, margins),
        criteria.cone.intercept_status(objective),
    )
    if settings.accelerated and settings.x0 is not None:
        # A start that is worse than zero may be far out, where the curvature says nothing.
        is_worse = (objective.value(*cold) < value) & (status == 0)
        x, margins = control.select(is_worse[None, :], cold, (x, margins))
    history = History.starting_at(
        origin.from_centered(x), value.sum(), settings.max_steps, settings.keep_iterates
    )
    passes = jnp.full((), 1 + (settings.x0 is not None), x.dtype)
    return Progress(x, margins, jnp.int32(0), passes, status, passes * jnp.nan, history)


def _factor_side(rows: Rows) -> int:
    return rows.rank_bound if is_wide(rows) else rows.num_columns


def can_factor(rows: Rows, num_factors: int = 1) -> bool:
    fits = num_factors * leverage.factor_bytes(rows) <= memory.limit()
    return fits and _factor_side(rows) <= tuning.LARGEST_FACTOR_SIDE


def steps_before_factor(rows: Rows) -> int:
    """What a factor costs in steps, if the diagonal is worth trying first; otherwise zero."""
    cost = _factor_side(rows) ** 3
    steps = cost / step_cost(rows)
    is_costly = cost > tuning.COST_WORTH_AVOIDING and steps > tuning.STEPS_WORTH_TRYING
    return math.ceil(steps) if rows.matrix.is_sparse and is_costly else 0


def _accelerate(
    key: Array,
    objective: Objective,
    criteria: Criteria,
    start: Progress,
    settings: Settings,
    thorough: bool,
) -> Progress:
    def descend_with(
        preconditioner: Preconditioner, start: Progress, last_step: int | Array
    ) -> Progress:
        if (x := preconditioner.start_from(start.x)) is not None:
            x = jnp.where(start.status == 0, x, start.x)
            start = start._replace(x=x, margins=objective.rows.matvec(x))
        return descend(
            objective, criteria, ConjugateGradients(objective, preconditioner), start, last_step
        )

    def with_factor(start: Progress) -> Progress:
        kind = Wide if is_wide(rows) else Sampled
        return descend_with(kind(key, objective, thorough), start, max_steps)

    rows, max_steps = objective.rows, settings.last_step
    if settings.ensemble is not None:
        pools = Pools(key, objective, settings.ensemble)
        return descend_with(Sketched(objective, pools), start, max_steps)
    if not can_factor(rows):
        return descend_with(Diagonal(key, objective), start, max_steps)
    if not steps_before_factor(rows):
        return with_factor(start)

    # Spend on cheap steps at most what a factor would cost, then pay for the factor.
    reserved = jnp.minimum(tuning.STEPS_WITH_FACTOR, max_steps // 2)
    budget = jnp.minimum(steps_before_factor(rows), max_steps - reserved)
    first = descend_with(Diagonal(key, objective), start, budget)
    gave_up = (first.status == Status.MAX_STEPS) | (first.status == Status.ILL_CONDITIONED)
    if not thorough:
        return first._replace(status=jnp.where(gave_up, int(Status.ILL_CONDITIONED), first.status))
    return control.cond(gave_up, lambda: with_factor(first._replace(status=ok())), lambda: first)
