"""Newton steps past `tol`, since a derivative can be far more sensitive than x itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch._solver.derivatives.hessian import Hessian


class _Polished(NamedTuple):
    steps: Array
    x: Array
    curvature: Array
    change: Array


def polish(hessian: Hessian, x: Array) -> tuple[Hessian, Array]:
    """The minimiser, and the Hessian there. The curvature's last change stands for its error."""
    objective, rows, inverse = hessian.objective, hessian.objective.rows, hessian.inverse
    loose = hessian._replace(tol=jnp.full_like(hessian.tol, tuning.POLISH_TOLERANCE))

    def step(last: _Polished) -> _Polished:
        margins = rows.matvec(last.x)
        gradient = objective.slopes(margins), objective.penalty_gradient(last.x)
        found = loose._replace(curvature=last.curvature).solve(*gradient, is_correction=True)
        curvature = objective.curvature(margins - found.margins)
        return _Polished(
            last.steps + 1, last.x - found.value, curvature, curvature - last.curvature
        )

    def is_moving(last: _Polished) -> Array:
        has_moved = rows.any(jnp.abs(last.change) > hessian.aim * hessian.tol * last.curvature)
        return (last.steps == 0) | (has_moved & (last.steps < tuning.POLISH_STEPS))

    x -= jnp.where(inverse.null.is_exact, inverse.null_part(rows, objective.from_center(x)), 0)
    start = _Polished(jnp.int32(0), x, hessian.curvature, jnp.zeros_like(hessian.curvature))
    last = control.while_loop(is_moving, step, start)
    error = None if objective.loss.is_quadratic else last.change
    return hessian._replace(curvature=last.curvature, curvature_error=error), last.x
