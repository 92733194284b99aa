"""The paper's two estimators: sketch-and-solve and the Newton sketch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._core import checks, linalg, status
from jsketch._core.pytree import pytree
from jsketch._core.status import Status
from jsketch._model.objective import Objective
from jsketch._model.problem import Problem, as_columns, checked_point, require_problem, run
from jsketch._workers.ensemble import (
    Averaged,
    Ensemble,
    System,
    average_solutions,
    checked_ensemble,
)
from jsketch.sketches import Sketch

# Sketching a row's gradient divides it by the root of the row's curvature. Below this share of
# the largest curvature, the row's gradient enters exactly instead, which is just as unbiased.
_FLAT_CURVATURE = 1e-4


@pytree
class Estimate(status.Result):
    """An average over workers.

    Attributes:
        value: The estimate, in the shape of `x`. NaN unless `ok`.
        stderr: Its standard error across workers, per coordinate. Infinite for one worker.
        effective_dimension: d_λ at this point. It is an estimate under `local_l2="adaptive"`,
            approximate leverage or Algorithm 1, and NaN where it is both unused and costly.
        local_l2: λ′; under `local_l2="adaptive"`, the workers' mean.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
        per_worker: With `keep_workers=True`, each worker's own estimate along the first axis.
        log_weights: With `keep_workers=True`, the logarithm of each worker's weight.
    """

    value: Array
    stderr: Array
    effective_dimension: Array
    local_l2: Array
    status: Any
    per_worker: Array | None = None
    log_weights: Array | None = None

    def _explain(self, code: Status) -> str:
        return status.explain(code, self.effective_dimension)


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

    Raises:
        ValueError: For bad input, a sketch size of d_λ or less, or a request over the memory
            limit. Under `jit`, what depends on values sets the status instead.
    """
    x = checked_point(require_problem(problem), "x", x)
    options = sketch, num_workers, local_l2, average, batch_size, mesh
    result = _estimate(_next_iterate, key, problem, x, options, keep_workers)
    return status.report(result, _raising(local_l2))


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
) -> Estimate:
    """Estimates H⁻¹g at `x`, so that the next iterate is `x − value`.

    Each worker returns Ĥ⁻¹g for the exact gradient g and Ĥ = (λ/λ′)(AᵀSᵀSA + λ′I). See
    `sketch_and_solve` for the arguments.
    """
    x = checked_point(require_problem(problem), "x", x)
    options = sketch, num_workers, local_l2, average, batch_size, mesh
    result = _estimate(_newton_step, key, problem, x, options, keep_workers)
    return status.report(result, _raising(local_l2))


def _newton_step(
    key: Array, objective: Objective, x: Array, margins: Array, ensemble: Ensemble, code: Array
) -> Averaged:
    rows = objective.rows.weighted(objective.curvature(margins))
    system = System(rows, objective.l2, objective.gradient(x, margins))
    return average_solutions(key, system, ensemble, code)


def _next_iterate(
    key: Array, objective: Objective, x: Array, margins: Array, ensemble: Ensemble, code: Array
) -> Averaged:
    curvature, slopes = objective.curvature(margins), objective.slopes(margins)
    rows, exact = objective.rows.weighted(curvature), jnp.zeros_like(x)
    if not objective.loss.is_quadratic:
        unweighted = linalg.divide(curvature, objective.weights)
        is_flat = (unweighted <= _FLAT_CURVATURE * rows.largest(unweighted.max()))[:, None]
        exact = objective.rows.rmatvec(jnp.where(is_flat, slopes, 0))
        slopes = jnp.where(is_flat, 0, slopes)
    residuals = linalg.divide(slopes, rows.scale[:, None])
    system = System(rows, objective.l2, exact, residuals, objective.offset(x))
    step = average_solutions(key, system, ensemble, code)
    per_worker = None if step.per_worker is None else x[None] - step.per_worker
    return step._replace(value=x - step.value, per_worker=per_worker)


def _raising(local_l2: Any) -> frozenset[Status]:
    # Whether a worker's own sketch has a root is a matter of chance, not of bad input.
    is_adaptive = isinstance(local_l2, str) and local_l2 == "adaptive"
    return status.BAD_INPUT if is_adaptive else status.BAD_INPUT | {Status.SKETCH_TOO_SMALL}


def _estimate(
    estimator: Callable[..., Averaged],
    key: Array,
    problem: Problem,
    x: Array,
    options: tuple[Any, Any, Any, Any, Any, Any],
    keep_workers: bool,
) -> Estimate:
    ensemble = checked_ensemble(*options, x.dtype)
    ensemble = dataclasses.replace(
        ensemble, keep_workers=bool(keep_workers), reports_dimension=True
    )
    return _compiled_estimate(estimator, checks.key(key), problem, x, ensemble)


@functools.partial(jax.jit, static_argnums=0)
def _compiled_estimate(
    estimator: Callable[..., Averaged], key: Array, problem: Problem, x: Array, ensemble: Ensemble
) -> Estimate:
    def on_device(objective: Objective, key: Array, x: Array, ensemble: Ensemble) -> Estimate:
        columns = as_columns(x)
        margins = objective.rows.matvec(columns)
        code = status.first_failure(
            objective.input_status(x),
            objective.start_status(columns, margins),
            objective.convexity_status(margins),
        )
        found = estimator(key, objective, columns, margins, ensemble, code)
        value, stderr, per_worker = jax.tree.map(
            lambda part: jnp.where(found.status == 0, part, jnp.nan).reshape(
                *part.shape[:-2], *x.shape
            ),
            (found.value, found.stderr, found.per_worker),
        )
        return Estimate(
            value,
            stderr,
            found.effective_dimension,
            found.local_l2,
            found.status,
            per_worker,
            found.log_weights,
        )

    return run(on_device, problem, key, x, ensemble, mesh=ensemble.mesh)
