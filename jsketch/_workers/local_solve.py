"""One worker's system (BᵀB + λ′P) v = Bᵀb + rhs, for its sketched rows B."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, linalg

# A pivot this few roundings above zero has hardly a correct digit.
_PIVOT_ROUNDINGS = 200
# Refinement squares the relative error, so beyond this correction the result is not trusted.
_LARGEST_CORRECTION = 0.05


class LocalSolution(NamedTuple):
    value: Array
    log_determinant: Array
    solved: Array


def penalized_part(sketched: Array, intercept: bool) -> Array:
    """The penalised columns, with the intercept's column projected out of them."""
    if not intercept:
        return sketched
    main, last = sketched[:, :-1], sketched[:, -1:]
    return main - last * linalg.divide(last.T @ main, jnp.sum(last**2))


def solve(
    sketched: Array, targets: Array | None, rhs: Array, local_l2: Array, intercept: bool
) -> LocalSolution:
    """Solves the d × d or the m × m system, whichever is smaller.

    Args:
        sketched: B, [m, d]. With `intercept`, its last column is not penalised.
        targets: b, [m, k], or None for zero.
        rhs: [d, k].
    """
    if not intercept:
        return _solve_penalized(sketched, targets, rhs, local_l2)
    main, last = sketched[:, :-1], sketched[:, -1:]
    mass = jnp.sum(last**2)
    means = (last.T @ main).T / mass
    # Uncentred, targets that the intercept alone fits would leave noise that never settles.
    centred = None if targets is None else targets - last * (last.T @ targets) / mass
    inner = _solve_penalized(
        penalized_part(sketched, True), centred, rhs[:-1] - means * rhs[-1:], local_l2
    )
    pull = rhs[-1:] if targets is None else rhs[-1:] + last.T @ targets
    value = jnp.concatenate([inner.value, pull / mass - means.T @ inner.value])
    solved = inner.solved & jnp.isfinite(value).all()
    return LocalSolution(value, inner.log_determinant + jnp.log(mass), solved)


def _solve_penalized(
    sketched: Array, targets: Array | None, rhs: Array, local_l2: Array
) -> LocalSolution:
    m, d = sketched.shape
    inverse, log_determinant, definite = (_primal if d <= m else _dual)(sketched, local_l2)
    value = inverse(targets, rhs)
    # A step of refinement against B itself wins back what forming a Gram matrix lost.
    misfit = -(sketched @ value) if targets is None else targets - sketched @ value
    correction = inverse(None, (misfit.T @ sketched).T + rhs - local_l2 * value)
    change, size = linalg.maxima(*lax.stop_gradient((correction, value)))
    settled = jnp.all(change <= _LARGEST_CORRECTION * size) & jnp.isfinite(size).all()
    return LocalSolution(value + correction, log_determinant, definite & settled)


_Inverse = Callable[[Array | None, Array], Array]


def _factor(tall: Array, local_l2: Array) -> tuple[Array, Array]:
    """A triangular factor of tallᵀtall + λ′I, and whether that matrix is definite."""
    identity = jnp.eye(tall.shape[1], dtype=tall.dtype)
    matrix = tall.T @ tall + local_l2 * identity
    noise = _PIVOT_ROUNDINGS * linalg.epsilon(tall.dtype)
    lower = linalg.cholesky(matrix)
    is_accurate = jnp.all(jnp.diagonal(lower) ** 2 > noise * jnp.diagonal(matrix))

    def by_qr() -> tuple[Array, Array]:
        root = linalg.triangularize(jnp.concatenate([tall, jnp.sqrt(local_l2) * identity]))
        is_definite = jnp.all(jnp.diagonal(root) ** 2 > noise**2 * jnp.diagonal(matrix))
        return jnp.where(is_accurate, lower, root.T), is_definite

    return control.cond(control.in_any_lane(~is_accurate), by_qr, lambda: (lower, is_accurate))


def _primal(sketched: Array, local_l2: Array) -> tuple[_Inverse, Array, Array]:
    lower, definite = _factor(sketched, local_l2)

    def inverse(targets: Array | None, rhs: Array) -> Array:
        return linalg.cholesky_solve(
            lower, rhs if targets is None else rhs + (targets.T @ sketched).T
        )

    return inverse, linalg.log_determinant(lower), definite


def _dual(sketched: Array, local_l2: Array) -> tuple[_Inverse, Array, Array]:
    m, d = sketched.shape
    lower, definite = _factor(sketched.T, local_l2)

    def inverse(targets: Array | None, rhs: Array) -> Array:
        free = rhs / local_l2
        misfit = -(sketched @ free) if targets is None else targets - sketched @ free
        return free + (linalg.cholesky_solve(lower, misfit).T @ sketched).T

    log_determinant = linalg.log_determinant(lower) + (d - m) * jnp.log(local_l2)
    return inverse, log_determinant, definite & (local_l2 > 0)
