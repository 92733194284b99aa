"""The terms of a derivative that rounding can decide, which are then NaN."""

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch._solver.derivatives import noise
from jsketch._solver.derivatives.hessian import Hessian
from jsketch._solver.derivatives.multipliers import Flags


def along_null(
    hessian: Hessian, flags: Flags, plain: Array, divided: Array, opens: Array | None
) -> list[Array]:
    """N Nᵀ plain, and N Nᵀ divided / l2 or NaN.

    Args:
        opens: Rows that the second is still to be multiplied by.
    """
    rows, l2, inverse = hessian.objective.rows, hessian.objective.l2, hessian.inverse
    epsilon = ops.epsilon(rows.dtype)
    # The rounding of `divided` is projected with it, to see how much of the result is that.
    rounding = epsilon * divided * noise.generic(jnp.arange(len(divided)), 1, rows.dtype)
    sides = jnp.hstack([plain, divided, rounding])
    parts = control.cond(
        inverse.null.is_apart, lambda: inverse.null_part(rows, sides), lambda: jnp.zeros_like(sides)
    )
    first, second, rounding = jnp.split(parts, 3, axis=1)
    size, surviving, uncertainty = ops.norms(divided, second, 4 * rounding)
    is_lost = flags.dominates & (uncertainty > hessian.tol * surviving)
    if opens is not None:
        terms = (
            rows.row_squares(jnp.sum(second**2, axis=1)),
            jnp.sum(rows.matvec(second) ** 2, axis=1),
        )
        summed, left = rows.total(ops.sums(*(jnp.where(opens[:, 0], part, 0) for part in terms)))
        is_lost |= epsilon**2 * summed > (tuning.DERIVATIVE_SLACK * hessian.tol) ** 2 * left
    fails = (flags.is_undefined | (l2 == 0) | is_lost) & (size != 0)
    return [first, jnp.where(fails[None, :], jnp.nan, ops.divide(second, l2))]


def hides_l2(hessian: Hessian, x: Array) -> Array:
    """Whether rounding decides H⁻¹x, which the least determined part of x leads."""
    objective, inverse, rows = hessian.objective, hessian.inverse, hessian.objective.rows
    margins, count = rows.matvec(x), tuning.NOISE_SAMPLES
    terms = jnp.tile(noise.size_of_terms(rows, objective.slopes(margins)), (1, count))
    doubt = rows.rmatvec(hessian.curvature[:, None] * noise.of_margins(margins, x, rows, count))
    signs = noise.generic(jnp.arange(len(x)), terms.shape[1], x.dtype)
    doubt += ops.epsilon(x.dtype) * signs * terms
    error = rows.penalized[:, None] * inverse.error(doubt, inverse.apply(objective, doubt))
    sides = jnp.hstack([error, objective.from_center(x)])
    lengths = ops.norm(inverse.error(sides, inverse.apply(objective, sides)))
    lengths = lengths.reshape(count + 1, -1)
    # The real error may be a few times the usual one, so that gets no slack.
    return jnp.any(ops.norm(lengths[:-1]) > count**0.5 * hessian.tol * lengths[-1])
