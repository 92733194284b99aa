"""A call outside `jit`: a small problem padded, and a bar if one is wanted."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch._inverse import may_precondition_by_factors
from jsketch._runtime import Status, compilation, device, progress
from jsketch._solver import program, routes, tuning
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
from jsketch._solver.stages import Watcher
from jsketch._workers import for_any_count, keeping_no_factors
from jsketch.problems import Limits, Problem, padded, shape_of_rows


def minimize(
    key: Array,
    problem: Problem,
    settings: Settings,
    limits: Limits = Limits(),  # noqa: B008
    *,
    shows_progress: bool = False,
) -> Solution:
    """The result's arrays may be on the host."""
    if ensemble := settings.ensemble:
        ensemble = for_any_count(problem, ensemble)
        rows = shape_of_rows(problem)
        if not (
            settings.accelerated
            and ensemble.dynamic
            and may_precondition_by_factors(ensemble, rows)
        ):
            ensemble = keeping_no_factors(ensemble)
        settings = dataclasses.replace(settings, ensemble=ensemble)
    elif not settings.mesh and (small := padded(problem, limits)) is not problem:
        problem = small
        solution = None if shows_progress else _at_one_go(key, problem, settings)
        if solution is not None:
            return solution
    with _bar() if shows_progress else contextlib.nullcontext() as watcher:
        return program.minimize(key, problem, settings, watcher).solution


def _at_one_go(key: Array, problem: Problem, settings: Settings) -> Solution | None:
    """The stages as one program, since calling them one by one takes longer than a small fit.

    Its history has the default length, whatever `max_steps` is. None if that will not do.
    """
    steps, room = settings.max_steps, tuning.MAX_STEPS["accelerated"]
    if settings.keep_iterates or routes.starts_cheaply(problem):
        return None
    if settings.step_limit is not None:
        return _whole(key, problem, settings)
    limit: Any = np.int32(min(steps, room))
    solution = _whole(key, problem, dataclasses.replace(settings, max_steps=room, step_limit=limit))
    if steps == room:
        return solution
    if steps > room and np.asarray(solution.status) == Status.MAX_STEPS:
        return None
    entries: Any = np.minimum(np.arange(steps + 1), room)
    history = jax.tree.map(device.at_hand, solution.history)._at(entries, ())
    return dataclasses.replace(solution, history=history)


def _solve(key: Array, problem: Problem, settings: Settings) -> Solution:
    return program.minimize(key, problem, settings).solution


_whole = compilation.jit(_solve, lambda found: np.asarray(found.status) == Status.ILL_CONDITIONED)


@contextlib.contextmanager
def _bar() -> Iterator[Watcher]:
    with progress.bar("steps") as shown:

        def watch(step: int, gradient_norm: float) -> None:
            shown.set_postfix_str(f"gradient {gradient_norm:.1e}", refresh=False)
            shown.update(step - shown.n)

        yield watch
