"""The solver's driver: which methods run on a problem, and in what order."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jsketch._core import Status
from jsketch._matrix import Origin
from jsketch._model import Problem, Stages, in_stages, split_over
from jsketch._solver import methods, tuning
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
from jsketch._solver.stages import Descent, End, Watcher


class Minimum(NamedTuple):
    """`centered` is x about the `origin` that was used, where its intercept has all its digits."""

    solution: Solution
    centered: Array
    origin: Origin


def minimize(
    key: Array, problem: Problem, settings: Settings, watcher: Watcher | None = None
) -> Minimum:
    shape, (n, d) = settings.shape_of_x(problem), problem._features.shape
    can_split = not (problem._split or problem._features.is_sparse) and n >= d
    if settings.mesh and settings.ensemble is None and can_split:
        problem = split_over(problem, mesh=settings.mesh)

    def drive(stages: Stages, key: Array, settings: Settings) -> Minimum:
        descent = Descent(stages, key, settings, shape, watcher)
        progress, solution = _descend(descent, settings)
        solution = dataclasses.replace(solution, history=descent.history(solution))
        return Minimum(solution, progress.x, descent.start.origin)

    return in_stages(drive, problem, key, settings, mesh=settings.mesh)


def _descend(descent: Descent, settings: Settings) -> End:
    stages, rows, xp = descent.stages, descent.stages.rows, descent.stages.numpy
    limit: Any = settings.step_limit
    last_step = np.int32(settings.max_steps) if limit is None else limit
    if settings.classes:
        return descent.run_briefly_first(methods.multinomial, last_step)
    if settings.ensemble:
        method = methods.with_workers if settings.accelerated else methods.newton_sketch
        return descent.run(method, last_step)
    if not methods.can_factor(rows):
        return descent.run(methods.with_diagonal, last_step)
    if not (cost := methods.steps_before_factor(rows)):
        return descent.run_briefly_first(methods.with_factor, last_step)

    # Spend on cheap steps at most what a factor would cost, then pay for the factor.
    reserved = xp.minimum(tuning.STEPS_WITH_FACTOR, last_step // 2)
    first = descent.run(methods.with_diagonal, xp.minimum(cost, last_step - reserved))
    code = stages.read(first.solution.status)
    return stages.cond(
        (code == Status.MAX_STEPS) | (code == Status.ILL_CONDITIONED),
        lambda: descent.run_briefly_first(methods.with_factor, last_step, after=first),
        lambda: first,
    )
