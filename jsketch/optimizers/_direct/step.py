"""From the workers' own estimate to a step, by the exact Gauss-Newton model and the objective."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, ops
from jsketch._runtime import Status, fail_if, first_failure
from jsketch._solver import line_search
from jsketch._workers import Ensemble
from jsketch.optimizers._direct.damping import Direction

_ROUNDINGS = 8
_DAMPING_DECAY = 4


def made_safe(
    found: Direction, rows: Rows, gradient: Array, l2: Array, ensemble: Ensemble, tolerance: float
) -> Direction:
    """Cuts an estimate that cannot be trusted off where the exact quadratic model stops falling.

    One that goes `tolerance` times further than its variance explains has missed curvature.
    """
    length = ops.norm(found.value)
    unit = ops.divide(found.value, length)
    curvature = jnp.sum(rows.matvec(unit[:, None]) ** 2) + l2
    overshoot = ops.divide(curvature * length, gradient @ unit)
    dimension = found.effective_dimension
    variance = dimension / (ensemble.sketch.size - dimension) / ensemble.num_workers
    missed = overshoot > tolerance * (1 + variance)
    status = first_failure(found.status, fail_if(missed, Status.SKETCH_TOO_SMALL))
    value = jnp.where((status != 0) & (overshoot > 1), found.value / overshoot, found.value)
    return found._replace(value=value, status=status)


def best_combination(rows: Rows, l2: Array, gradient: Array, candidates: Array) -> Array:
    """The quadratic model's Newton step within the span of `candidates`.

    Where the model is flat along them all, it is the first candidate.
    """
    basis = ops.divide(candidates, ops.norm(candidates)[None])
    images = rows.matvec(basis)
    model = images.T @ images + l2 * (basis.T @ basis)
    scale = ops.divide(1, jnp.sqrt(jnp.diagonal(model)))
    # The candidates may be zero, or depend on each other.
    ridge = ops.epsilon(rows.dtype) ** 0.5 * jnp.eye(len(model), dtype=rows.dtype)
    upper = ops.cholesky(model * jnp.outer(scale, scale) + ridge)
    weights = scale * ops.cholesky_solve(upper, (scale * (gradient @ basis))[:, None])[:, 0]
    best = basis @ weights
    return jnp.where(best.any() & jnp.isfinite(best).all(), best, candidates[:, 0])


class Search(NamedTuple):
    """The step size, whether a real decrease was missed, and the next update's damping."""

    size: Array
    failed: Array
    damping: Array


def search(
    ray: Any, gradient: Array, damping: Array, x_rounding: Array, gradient_noise: Array
) -> Search:
    """Backtracks. Where the model overreached, damps it to about the length taken.

    Args:
        ray: For `line_search.backtrack`, with its `direction` and the objective's `noise`.
        x_rounding: The length of one rounding of x.
    """
    size, step = line_search.backtrack(ray), ray.direction
    promised, length = -(gradient @ step), ops.norm(step)
    # At the minimiser no step lowers the objective, and nothing is wrong.
    is_settled = (promised <= ray.noise) | (length <= _ROUNDINGS * x_rounding)
    raised = damping + ops.divide(promised, length**2) * ops.divide(1 - size, size)
    overreached = (size > 0) & (size < 1) & ~is_settled & jnp.isfinite(raised)
    has_failed = (size == 0) & ~is_settled & (promised > gradient_noise * length)
    return Search(size, has_failed, jnp.where(overreached, raised, damping / _DAMPING_DECAY))
