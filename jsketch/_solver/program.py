"""The solver's driver: which methods run on a problem, and in what order."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jsketch._linalg import Origin
from jsketch._runtime import Status, is_among
from jsketch._solver import methods, routes
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
from jsketch._solver.stages import NOTHING_SHARED, Descent, End, Shared, Watcher
from jsketch.problems import Problem, Stages, in_stages, point_shape, split_over

# How a method ends where a costlier one may yet succeed.
_SHORTFALLS = (Status.MAX_STEPS, Status.ILL_CONDITIONED, Status.SINGULAR_SKETCH)


class Minimum(NamedTuple):
    """`centered` is x about the `origin` that was used, where its intercept has all its digits."""

    solution: Solution
    centered: Array
    origin: Origin


def minimize(
    key: Array, problem: Problem, settings: Settings, watcher: Watcher | None = None
) -> Minimum:
    shape, (n, d) = point_shape(problem), problem._features.shape
    can_split = not (problem._split or problem._features.is_sparse) and n >= d
    rows_stay = problem._split is not None
    if settings.mesh and settings.ensemble is None and can_split:
        problem = split_over(problem, mesh=settings.mesh)

    def drive(stages: Stages, key: Array, settings: Settings) -> Minimum:
        descent = Descent(stages, key, settings, shape, watcher)
        progress, solution, _ = _descend(descent, problem, settings, rows_stay)
        solution = dataclasses.replace(solution, history=descent.history(solution))
        return Minimum(solution, progress.x, descent.start.origin)

    return in_stages(drive, problem, key, settings, mesh=settings.mesh)


def _descend(descent: Descent, problem: Problem, settings: Settings, rows_stay: bool) -> End:
    if settings.ensemble:
        method = methods.with_workers if settings.accelerated else methods.newton_sketch
        return descent.run(method, settings.last_step)
    attempts = own_attempts(descent.stages, problem, settings, rows_stay)
    return in_turn(descent, attempts, settings.last_step)


def own_attempts(
    stages: Stages, problem: Problem, settings: Settings, rows_stay: bool
) -> list[routes.Attempt]:
    if problem._classes is not None:
        return routes.softmax_attempts(stages.rows, problem._classes, stages.is_compiled)
    return routes.attempts(stages.rows, settings.max_steps, rows_stay)


def shared_along_path(descent: Descent, attempts: list[routes.Attempt]) -> Shared:
    """For the first attempt, as `in_turn` will run it."""
    first, *rest = attempts
    if not first.factors:
        return NOTHING_SHARED
    return descent.shared(first.builder, not rest and descent.is_thorough_at_first)


def in_turn(
    descent: Descent,
    attempts: list[routes.Attempt],
    last_step: Any,
    after: End | None = None,
    shared: Shared = NOTHING_SHARED,
) -> End:
    """Only the first attempt gets what is `shared`."""
    stages, xp, (attempt, *rest) = descent.stages, descent.stages.numpy, attempts
    if attempt.factors and not rest:
        return descent.run_briefly_first(attempt.builder, last_step, after, shared)
    limit = last_step - xp.minimum(attempt.reserved, last_step // 2)
    if attempt.steps is not None:
        taken = stages.read(after.solution.num_steps) if after else 0
        limit = taken + xp.minimum(attempt.steps, limit - taken)
    end = descent.run(attempt.builder, limit, after, shared, thorough=not attempt.factors)
    if not rest:
        return end
    code = stages.read(end.solution.status)
    state, end = end.state, end._replace(state=None)
    return stages.cond(
        is_among(code, _SHORTFALLS),
        lambda: in_turn(descent, rest, last_step, end),
        lambda: end,
    )._replace(state=state)
