"""A call outside `jit`: a small problem in a standard shape, and a bar if one is wanted."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch._core import Status, compilation, device, progress
from jsketch._model import Limits, Padding, Problem, point_shape, shape_of_rows
from jsketch._solver import program, routes, tuning
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
from jsketch._solver.stages import Watcher
from jsketch._workers import keeping_no_factors, may_precondition_by_factors, standardized


def minimize(
    key: Array,
    problem: Problem,
    settings: Settings,
    limits: Limits = Limits(),  # noqa: B008
    *,
    shows_progress: bool = False,
) -> Solution:
    padded, standard = _standardized(problem, settings, limits)
    solution = None
    if padded.is_padded and not shows_progress:
        solution = _at_one_go(key, padded.problem, standard)
    if solution is None:
        with _bar() if shows_progress else contextlib.nullcontext() as watcher:
            solution = program.minimize(key, padded.problem, standard, watcher).solution
    return trimmed(padded, solution)


def trimmed(padded: Padding, solution: Solution, axis: int = 0) -> Solution:
    """For the caller's own problem. The coefficients lie along `axis` of x."""
    history, outputs = solution.history, point_shape(padded.given)[1:]
    x, iterates = padded.trimmed(solution.x, axis), padded.trimmed(history.x, axis + 1)
    step_size = history.step_size
    if padded.given._classes is None and solution.x.shape[axis + 1 :] != outputs:
        # A mean over the targets; added ones take no step.
        step_size = device.at_hand(step_size) * (solution.x.shape[-1] / outputs[0])
    history = dataclasses.replace(history, x=iterates, step_size=step_size)
    return padded.placed(dataclasses.replace(solution, x=x, history=history))


def _at_one_go(key: Array, problem: Problem, settings: Settings) -> Solution | None:
    """The stages as one program, since calling them one by one takes longer than a small fit.

    Its history has the default length, whatever `max_steps` is. None if that will not do.
    """
    steps, room = settings.max_steps, tuning.MAX_STEPS["accelerated"]
    if settings.ensemble or settings.keep_iterates or routes.starts_cheaply(problem):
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


def _standardized(problem: Problem, settings: Settings, limits: Limits) -> tuple[Padding, Settings]:
    ensemble = settings.ensemble
    if ensemble:
        padded, ensemble = standardized(problem, ensemble)
        rows = shape_of_rows(padded.problem)
        may_keep = settings.accelerated and ensemble.live
        if not (may_keep and may_precondition_by_factors(ensemble, rows)):
            ensemble = keeping_no_factors(ensemble)
    else:
        padded = Padding(problem, problem) if settings.mesh else Padding.of(problem, limits)
    return padded, dataclasses.replace(settings, ensemble=ensemble, x0=padded.point(settings.x0))


@contextlib.contextmanager
def _bar() -> Iterator[Watcher]:
    with progress.bar("steps") as shown:

        def watch(step: int, gradient_norm: float) -> None:
            shown.set_postfix_str(f"gradient {gradient_norm:.1e}", refresh=False)
            shown.update(step - shown.n)

        yield watch
