"""The paper's two estimators, sketch-and-solve and the Newton sketch. They keep no factor."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._core import checks, compilation, linalg, status
from jsketch._estimators.shared import Estimate, as_estimate, raising, run_at, transformable
from jsketch._model import Objective, Problem, checked_point, require_problem
from jsketch._workers import Average, Ensemble, System, checked_ensemble, prepare, stream
from jsketch.sketches import Sketch

# Sketching a row's gradient divides it by the root of the row's curvature. Below this share of
# the largest curvature, the row's gradient enters exactly instead, which is just as unbiased.
_FLAT_CURVATURE = 1e-4


def sketch_and_solve(
    key: Array,
    problem: Problem,
    sketch: Sketch,
    *,
    num_workers: int,
    x: ArrayLike | None = None,
    local_l2: str | ArrayLike | None = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: Callable[[int], Any] | None = None,
) -> Estimate:
    """Estimates the next Newton iterate from `x`; for ridge, the minimiser.

    Each worker sketches both the Hessian and the gradient, and for ridge returns
    argmin ½‖SAx − Sb‖² + (λ′/2)‖x‖².

    Args:
        key: Worker k uses `fold_in(key, k)`, whatever the batch size or the mesh.
        problem: From `jsketch.problems`.
        sketch: From `jsketch.sketches`.
        num_workers: How many independent sketches to average.
        x: The current iterate, zero by default.
        local_l2: The workers' regularizer λ′: `"scaled"` for λ(1 − d_λ/m), `"global"` for λ,
            `"adaptive"` for each worker's own estimate of the scaled one, or a number. The
            default is `"scaled"`, or `"global"` under determinantal averaging.
        average: `"uniform"`, or `"determinantal"` to weigh by each local Hessian's determinant.
        batch_size: Workers held in memory at once on a device; by default from a memory budget.
        mesh: Devices to spread the workers over.
        keep_workers: Also returns each worker's estimate.
        progress: Called with the number of workers in each batch as the program reaches it, as a
            progress bar's `update` is. A new function is a new program.

    Raises:
        ValueError: For bad input, a sketch size of d_λ or less, or a request over the memory
            limit. Under `jit`, what depends on values sets the status instead.
    """
    x = checked_point(require_problem(problem), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = _compiled(_next_iterate)(checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


def newton_step(
    key: Array,
    problem: Problem,
    x: ArrayLike,
    sketch: Sketch,
    *,
    num_workers: int,
    local_l2: str | ArrayLike | None = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: Callable[[int], Any] | None = None,
) -> Estimate:
    """Estimates H⁻¹g at `x`, so that the next iterate is `x − value`.

    Each worker returns Ĥ⁻¹g for the exact gradient g and Ĥ = (λ/λ′)(AᵀSᵀSA + λ′I). See
    `sketch_and_solve` for the arguments.
    """
    x = checked_point(require_problem(problem), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = _compiled(_newton_step)(checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


def _newton_step(
    key: Array, objective: Objective, x: Array, margins: Array, ensemble: Ensemble, code: Array
) -> Average:
    rows = objective.rows.weighted(objective.curvature(margins))
    pool = prepare(rows, objective.l2, ensemble)
    return stream(key, pool, System(objective.gradient(x, margins)), code)


def _next_iterate(
    key: Array, objective: Objective, x: Array, margins: Array, ensemble: Ensemble, code: Array
) -> Average:
    curvature, slopes = objective.curvature(margins), objective.slopes(margins)
    rows, exact = objective.rows.weighted(curvature), jnp.zeros_like(x)
    if not objective.loss.is_quadratic:
        unweighted = linalg.divide(curvature, objective.weights)
        is_flat = (unweighted <= _FLAT_CURVATURE * rows.largest(unweighted.max()))[:, None]
        exact = objective.rows.rmatvec(jnp.where(is_flat, slopes, 0))
        slopes = jnp.where(is_flat, 0, slopes)
    residuals = linalg.divide(slopes, rows.scale[:, None])
    pool = prepare(rows, objective.l2, ensemble, residuals)
    step = stream(key, pool, System(exact, objective.offset(x)), code)
    per_worker = None if step.per_worker is None else x[None] - step.per_worker
    return step._replace(value=x - step.value, per_worker=per_worker)


@functools.cache
def _compiled(estimator: Callable[..., Average]) -> Callable[..., Estimate]:
    def estimate(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Estimate:
        return as_estimate(run_at(estimator, key, problem, x, ensemble), x.shape)

    def sketched_estimate(*args: Any) -> Estimate:
        return transformable(estimate)(*args)

    return compilation.jit(sketched_estimate)
