"""The solver as one compiled program: choose the method, check the start, descend."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jsketch._core import control, memory
from jsketch._core.pytree import pytree, static
from jsketch._core.status import Status, first_failure, ok
from jsketch._model.objective import Objective
from jsketch._model.problem import Problem, as_columns, point_shape, run, split_over
from jsketch._solver.conjugate import Conjugate, Preconditioner
from jsketch._solver.descent import Progress, descend
from jsketch._solver.newton_sketch import NewtonSketch
from jsketch._solver.preconditioners.averaged import Averaged
from jsketch._solver.preconditioners.diagonal import Diagonal
from jsketch._solver.preconditioners.factored import Factored, step_cost
from jsketch._solver.preconditioners.wide import Wide
from jsketch._solver.solution import History, Solution
from jsketch._solver.stopping import Criteria
from jsketch._spectrum import leverage
from jsketch._spectrum.row_space import is_wide
from jsketch._workers.ensemble import Ensemble

_LARGEST_FACTOR_SIDE = 16_000
# Sparse problems try the diagonal first if one factor costs as much as this many steps.
_STEPS_WORTH_TRYING = 200
_COST_WORTH_AVOIDING = 2e10


@pytree
class Settings:
    """`ensemble` is None where the solver does its own sketching."""

    tol: Array
    max_steps: int = static()
    ensemble: Ensemble | None = None
    x0: Array | None = None
    accelerated: bool = static(default=True)
    mesh: Mesh | None = static(default=None)
    keep_iterates: bool = static(default=False)


@functools.partial(jax.jit, static_argnames="thorough")
def minimize(key: Array, problem: Problem, settings: Settings, *, thorough: bool) -> Solution:
    """Without `thorough`, fails as ill-conditioned wherever a fallback would have been needed."""
    shape, (n, d) = point_shape(problem), problem._features.shape
    can_split = not (problem._split or problem._features.is_sparse) and n >= d
    if settings.mesh and settings.ensemble is None and can_split:
        problem = split_over(problem, settings.mesh)

    def on_device(objective: Objective, key: Array, settings: Settings) -> Solution:
        criteria = Criteria.of(objective, settings.tol)
        start = _start(objective, criteria, settings)
        if settings.accelerated:
            end = _accelerate(key, objective, criteria, start, settings, thorough)
        else:
            assert settings.ensemble is not None
            method = NewtonSketch(key, objective, settings.ensemble)
            end = descend(objective, criteria, method, start, settings.max_steps)
        convexity = jnp.where(start.status == 0, objective.convexity_status(end.margins), ok())
        return Solution(
            end.x.reshape(shape),
            end.step,
            end.passes,
            first_failure(convexity, end.status),
            end.history.finish(end.step, shape),
            end.effective_dimension,
        )

    return run(on_device, problem, key, settings, mesh=settings.mesh)


def _start(objective: Objective, criteria: Criteria, settings: Settings) -> Progress:
    x, margins = jnp.zeros_like(objective.center), jnp.zeros_like(objective.targets)
    cold = (x, margins)
    if settings.x0 is not None:
        x = as_columns(settings.x0)
        margins = objective.rows.matvec(x)
    status = first_failure(
        objective.input_status(x, settings.tol),
        objective.start_status(x, margins),
        criteria.intercept_status(objective),
    )
    if settings.accelerated and settings.x0 is not None:
        # A start that is worse than zero may be far out, where the curvature says nothing.
        is_worse = (objective.value(*cold) < objective.value(x, margins)) & (status == 0)
        x, margins = control.select(is_worse[None, :], cold, (x, margins))
    history = History.empty(settings.max_steps, x, settings.keep_iterates)
    passes = jnp.full((), 1 + (settings.x0 is not None), x.dtype)
    return Progress(x, margins, jnp.int32(0), passes, status, passes * jnp.nan, history)


def _accelerate(
    key: Array,
    objective: Objective,
    criteria: Criteria,
    start: Progress,
    settings: Settings,
    thorough: bool,
) -> Progress:
    def descend_with(preconditioner: Preconditioner, start: Progress, last_step: int) -> Progress:
        if (x := preconditioner.start_from(start.x)) is not None:
            x = jnp.where(start.status == 0, x, start.x)
            start = start._replace(x=x, margins=objective.rows.matvec(x))
        return descend(objective, criteria, Conjugate(objective, preconditioner), start, last_step)

    def with_factor(start: Progress) -> Progress:
        kind = Wide if is_wide(rows) else Factored
        return descend_with(kind(key, objective, thorough), start, max_steps)

    rows, max_steps = objective.rows, settings.max_steps
    if settings.ensemble is not None:
        return descend_with(Averaged(key, objective, settings.ensemble), start, max_steps)
    side = rows.rank_bound if is_wide(rows) else rows.num_columns
    if side > _LARGEST_FACTOR_SIDE or leverage.factor_bytes(rows) > memory.limit():
        return descend_with(Diagonal(objective), start, max_steps)
    factor_in_steps = side**3 / step_cost(rows)
    is_costly = side**3 > _COST_WORTH_AVOIDING and factor_in_steps > _STEPS_WORTH_TRYING
    if not (rows.matrix.is_sparse and is_costly):
        return with_factor(start)

    # Spend on cheap steps at most what a factor would cost, then pay for the factor.
    budget = min(math.ceil(factor_in_steps), max_steps // 2)
    first = descend_with(Diagonal(objective), start, budget)
    gave_up = (first.status == Status.MAX_STEPS) | (first.status == Status.ILL_CONDITIONED)
    if not thorough:
        return first._replace(status=jnp.where(gave_up, int(Status.ILL_CONDITIONED), first.status))
    return control.cond(gave_up, lambda: with_factor(first._replace(status=ok())), lambda: first)
