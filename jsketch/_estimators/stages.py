"""An estimator's stages: linearize the problem, prepare the sketch, run the workers, average."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import Memo, Status, compilation, progress
from jsketch._estimators.shared import Estimate, as_estimate, at_point, has_value, transformable
from jsketch._matrix import Origin
from jsketch._model import Objective, Output, Problem, Stages, as_columns, in_stages, placed
from jsketch._workers import (
    Ensemble,
    Stream,
    System,
    for_any_count,
    keeping_no_factors,
    prepare,
    require_room_to_keep,
)


class Estimator(NamedTuple):
    """What the workers solve.

    Attributes:
        system: From the objective, x and its margins to the columns to sketch and the `System`.
        is_iterate: The estimate is x less the workers' step, and their gradient is sketched.
    """

    system: Callable[[Objective, Array, Array], tuple[Array | None, System]]
    is_iterate: bool

    def of_step(self, x: Array, step: Array) -> Array:
        return jnp.broadcast_to(as_columns(x), step.shape) - step if self.is_iterate else step


def estimate(
    estimator: Estimator, key: Array, problem: Problem, x: Array, ensemble: Ensemble
) -> Estimate:
    ensemble, count = dataclasses.replace(ensemble, is_final=True), ensemble.num_workers
    if compilation.is_traced(key, problem, x, ensemble):
        return _whole(key, problem, x, ensemble, estimator=estimator)
    if ensemble.keep_workers:
        require_room_to_keep(count, x.size, x.dtype)
    with contextlib.ExitStack() as stack:
        update: Any = ensemble.progress
        if update is True:
            update = stack.enter_context(progress.bar("workers", count)).update
        ensemble = dataclasses.replace(ensemble, progress=None, progress_owner=0)
        ensemble = for_any_count(problem, ensemble, estimator.is_iterate * x.size // len(x))
        driver = functools.partial(_drive, estimator, count, update)
        found = in_stages(driver, problem, key, x, keeping_no_factors(ensemble), mesh=ensemble.mesh)
    return placed(found, problem)


@compilation.jit
def _whole(*arguments: Any, estimator: Estimator) -> Estimate:
    def program(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Estimate:
        driver = functools.partial(_drive, estimator, ensemble.num_workers, None)
        return in_stages(driver, problem, key, x, ensemble, mesh=ensemble.mesh)

    return transformable(program)(*arguments)


def _drive(
    estimator: Estimator,
    count: int,
    update: Callable[[int], Any] | None,
    stages: Stages,
    key: Array,
    x: Array,
    ensemble: Ensemble,
) -> Estimate:
    point = stages(_linearize, None, x, estimator=estimator).own
    memo, total = stages(_prepare, point, ensemble).own
    legs, done, first = [], 0, np.int32(0) if stages.is_compiled else None
    while done < count:
        own = point, memo, total
        total, leg, _ = stages(_workers, own, key, x, ensemble, first, estimator=estimator)
        # After every leg, which costs little, so that it is compiled beside the workers.
        found = stages(_average, (point, memo, total), x, ensemble, estimator=estimator).report
        legs.append(leg := stages.read(leg))
        before, done = done, min(int(leg.num_done), count) if stages.is_compiled else count
        first = leg.next_round
        if stages.is_compiled and not leg.has_run:
            done = done if ensemble.keep_workers else count
        elif update is not None:
            update(done - before)
    if not ensemble.keep_workers:
        return found
    xp, kept = stages.numpy, [(leg.per_worker, leg.log_weights) for leg in legs]
    per_worker, log_weights = (xp.concatenate(part)[:count] for part in zip(*kept, strict=True))
    per_worker = xp.where(has_value(stages.read(found.status)), per_worker, np.nan)
    return dataclasses.replace(
        found, per_worker=per_worker.reshape(count, *x.shape), log_weights=log_weights
    )


class _Point(NamedTuple):
    origin: Origin
    curvature: Array
    sketched: Array | None
    system: System
    status: Array

    def stream(self, objective: Objective, ensemble: Ensemble, memo: Memo) -> Stream:
        rows = objective.centered(self.origin).rows.weighted(self.curvature)
        pool = prepare(rows, objective.l2, ensemble, self.sketched, memo)
        return Stream.of(pool, self.system, self.status)


def _linearize(objective: Objective, _: None, x: Array, *, estimator: Estimator) -> Output:
    objective, margins, code = at_point(objective, as_columns(x))
    solved = estimator.system(objective, as_columns(x), margins)
    return Output(_Point(objective.origin, objective.curvature(margins), *solved, code))


def _prepare(objective: Objective, point: _Point, ensemble: Ensemble) -> Output:
    memo: Memo = {}
    stream = point.stream(objective, ensemble, memo)
    return Output((memo, stream.start()), None, stream.status == Status.ILL_CONDITIONED)


def _workers(
    objective: Objective,
    own: Any,
    key: Array,
    x: Array,
    ensemble: Ensemble,
    first_round: Array | None,
    *,
    estimator: Estimator,
) -> Output:
    point, memo, total = own
    stream = point.stream(objective, ensemble, memo)
    total, leg = stream.advance(key, total, first_round)
    if leg.per_worker is not None:
        leg = leg._replace(per_worker=estimator.of_step(x, leg.per_worker))
    return Output(total, leg, None if first_round is None else stream.may_need_fallback(total))


def _average(
    objective: Objective, own: Any, x: Array, ensemble: Ensemble, *, estimator: Estimator
) -> Output:
    point, memo, total = own
    found = point.stream(objective, ensemble, memo).finish(total)
    weights = found.weights.about(estimator.of_step(x, found.weights.second_mean))
    found = found._replace(value=estimator.of_step(x, found.value), weights=weights)
    return Output(report=as_estimate(found, x.shape))
