"""The paper's two estimators, sketch-and-solve and the Newton sketch. They keep no factor."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._core import checks, linalg, status
from jsketch._estimators import stages
from jsketch._estimators.shared import Estimate, raising
from jsketch._model import Objective, Problem, checked_point, refuse_softmax
from jsketch._workers import LocalL2, System, checked_ensemble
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
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: bool | Callable[[int], Any] | None = None,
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
        local_l2: The workers' regularizer λ′: `"scaled"` for λ(1 − d_λ/m), which is divided by
            1 − d_λ/n if the sketch repeats no row, `"global"` for λ,
            `"adaptive"` for each worker's own estimate of the scaled one, a number, or a JAX
            function `rule(B, l2)` of a worker's sketched rows B. The default is `"scaled"`,
            except that it is `"global"` under determinantal averaging or a reweighted sketch,
            and `"adaptive"` for a partition.
        average: `"uniform"`, or `"determinantal"` to weigh by each local Hessian's determinant.
        batch_size: The most workers in memory at once on a device; by default from a memory budget.
        mesh: Devices to spread the workers over.
        keep_workers: Also returns each worker's estimate.
        progress: True shows a bar, outside `jit`. A function is called with the number of workers
            that have finished since its last call, as a bar's `update` is.

    Raises:
        ValueError: For bad input, a sketch size of d_λ or less, or a request over the memory
            limit. Under `jit`, what depends on values sets the status instead.
    """
    x = checked_point(refuse_softmax(problem, "sketch_and_solve"), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = stages.estimate(NEXT_ITERATE, checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


def newton_step(
    key: Array,
    problem: Problem,
    x: ArrayLike,
    sketch: Sketch,
    *,
    num_workers: int,
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: bool | Callable[[int], Any] | None = None,
) -> Estimate:
    """Estimates the Newton step H⁻¹g at `x`, so that the next iterate is `x − value`.

    Each worker returns Ĥ⁻¹g for the exact gradient g and Ĥ = (λ/λ′)(AᵀSᵀSA + λ′I). See
    `sketch_and_solve` for the arguments.
    """
    x = checked_point(refuse_softmax(problem, "newton_step"), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = stages.estimate(_NEWTON_STEP, checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


def _exact_gradient(objective: Objective, x: Array, margins: Array) -> tuple[None, System]:
    return None, System(objective.gradient(x, margins))


def _sketched_gradient(objective: Objective, x: Array, margins: Array) -> tuple[Array, System]:
    curvature, slopes = objective.curvature(margins), objective.slopes(margins)
    rows, exact = objective.rows.weighted(curvature), jnp.zeros_like(x)
    if not objective.loss.is_quadratic:
        unweighted = linalg.divide(curvature, objective.weights)
        is_flat = (unweighted <= _FLAT_CURVATURE * rows.largest(unweighted.max()))[:, None]
        exact = objective.rows.rmatvec(jnp.where(is_flat, slopes, 0))
        slopes = jnp.where(is_flat, 0, slopes)
    return linalg.divide(slopes, rows.scale[:, None]), System(exact, objective.from_center(x))


_NEWTON_STEP = stages.Estimator(_exact_gradient, is_iterate=False)
NEXT_ITERATE = stages.Estimator(_sketched_gradient, is_iterate=True)
