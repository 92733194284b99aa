"""Runs an estimator in three stages: set up, run the workers, and average.

Outside `jit` the workers run in chunks, between which a bar can move and Ctrl-C takes effect.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Origin, Rows
from jsketch._runtime import Status, compilation, progress
from jsketch._workers.any_count import for_any_count, keeping_no_factors
from jsketch._workers.average import System, require_room_to_keep
from jsketch._workers.ensemble import Ensemble
from jsketch._workers.estimate import Estimate, as_estimate, at_point, has_value, transformable
from jsketch._workers.pool import Pool
from jsketch._workers.streaming import AddBatch, Stream
from jsketch.problems import Objective, Output, Problem, Stages, as_columns, in_stages, placed


class Estimator(NamedTuple):
    """The parts of `jsketch/estimators.py` that make one estimator.

    Attributes:
        set_up: From the objective, its Hessian's square root, x and its margins, and the ensemble.
        is_iterate: The estimate is x less the workers' step, and their gradient is sketched.
    """

    set_up: Callable[[Objective, Rows, Array, Array, Ensemble], tuple[Pool, System]]
    add_batch: AddBatch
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
    point, total = stages(_set_up, None, x, ensemble, estimator=estimator).own
    chunks, done, first = [], 0, np.int32(0) if stages.is_compiled else None
    while done < count:
        own = point, total
        total, chunk, _ = stages(_workers, own, key, x, ensemble, first, estimator=estimator)
        # After every chunk, which costs little, so that it is compiled beside the workers.
        # Without the pool, one program serves every size of sketch.
        found = stages(
            _average, (point.stream._replace(pool=None), total), x, estimator=estimator
        ).report
        chunks.append(chunk := stages.read(chunk))
        before, done = done, min(int(chunk.num_done), count) if stages.is_compiled else count
        first = chunk.next_round
        if stages.is_compiled and not chunk.has_run:
            done = done if ensemble.keep_workers else count
        elif update is not None:
            update(done - before)
    if not ensemble.keep_workers:
        return found
    xp, kept = stages.numpy, [(chunk.per_worker, chunk.log_weights) for chunk in chunks]
    per_worker, log_weights = (xp.concatenate(part)[:count] for part in zip(*kept, strict=True))
    per_worker = xp.where(has_value(stages.read(found.status)), per_worker, np.nan)
    return dataclasses.replace(
        found, per_worker=per_worker.reshape(count, *x.shape), log_weights=log_weights
    )


class _Point(NamedTuple):
    """A stream without its rows, and what it takes to put them back."""

    stream: Stream
    origin: Origin
    curvature: Array


def _set_up(
    objective: Objective, _: None, x: Array, ensemble: Ensemble, *, estimator: Estimator
) -> Output:
    objective, margins, code = at_point(objective, x := as_columns(x))
    rows = objective.rows.weighted(curvature := objective.curvature(margins))
    stream = Stream.of(*estimator.set_up(objective, rows, x, margins, ensemble), code)
    point = _Point(stream._replace(pool=stream.pool.detached()), objective.origin, curvature)
    return Output((point, stream.start()), None, stream.status == Status.ILL_CONDITIONED)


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
    (stream, origin, curvature), total = own
    rows = objective.centered(origin).rows.weighted(curvature)
    stream = stream._replace(pool=stream.pool.attached(rows, ensemble))
    total, chunk = stream.advance(key, estimator.add_batch, total, first_round)
    if chunk.per_worker is not None:
        chunk = chunk._replace(per_worker=estimator.of_step(x, chunk.per_worker))
    return Output(total, chunk, None if first_round is None else stream.may_need_fallback(total))


def _average(objective: Objective, own: Any, x: Array, *, estimator: Estimator) -> Output:
    stream, total = own
    found = stream.finish(total)
    weights = found.weights.about(estimator.of_step(x, found.weights.second_mean))
    found = found._replace(value=estimator.of_step(x, found.value), weights=weights)
    return Output(report=as_estimate(found, x.shape))
