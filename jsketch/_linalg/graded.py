"""An orthonormal basis for rows whose scales differ by many orders of magnitude.

Plain QR errs by a rounding of the largest row in every entry, which wipes out the small rows. So
the large rows are first rotated into as few columns as their rank, largest first, and what
rounding leaves of them in the other columns is set to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._runtime import control


def harmless_grading(dtype: jnp.dtype) -> float:
    """A ratio of scales whose square costs only a third of the digits."""
    return ops.epsilon(dtype) ** (-1 / 6)


class _Rotated(NamedTuple):
    """`stack` is the basis over the identity, rotated. The `free` columns have had no pivot yet.

    Attributes:
        remainders: The norm of each row of the basis in those columns.
    """

    stack: Array
    free: Array
    remainders: Array

    @classmethod
    def cleaned(cls, stack: Array, free: Array, noise: Array) -> "_Rotated":
        height = len(stack) - len(free)
        remainders = jnp.sqrt(ops.sums((stack[:height] * free[None, :]).T ** 2)[0])
        is_noise = jnp.pad(remainders <= noise, (0, len(free)))
        stack = jnp.where(is_noise[:, None] & free[None, :], 0, stack)
        return cls(stack, free, jnp.where(is_noise[:height], 0, remainders))


def orthonormalize(basis: Array, scales: Array, noise: Array) -> Array:
    """The basis of the same span whose columns are orthonormal once row i is times `scales[i]`.

    Args:
        basis: [m, r], with columns that are about orthonormal, or zero. Zero ones stay so.
        noise: The error in each row of `basis`.
    """
    frozen, sizes, noise = lax.stop_gradient((basis, scales, noise))
    bearable = harmless_grading(basis.dtype) * jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))

    def reflect(last: _Rotated) -> _Rotated:
        pivot = jnp.argmax(sizes * last.remainders)
        row, length = last.stack[pivot] * last.free, last.remainders[pivot]
        column = jnp.argmax(jnp.abs(row))
        normal = row.at[column].add(jnp.sign(row[column]) * length)
        weight = length * jnp.abs(normal[column])
        stack = last.stack - jnp.outer(last.stack @ normal, normal / weight)
        return _Rotated.cleaned(stack, last.free.at[column].set(False), noise)

    height, width = basis.shape
    stack = jnp.concatenate([frozen, jnp.eye(width, dtype=basis.dtype)])
    stack = control.while_loop(
        lambda last: jnp.any(sizes * last.remainders > bearable),
        reflect,
        _Rotated.cleaned(stack, jnp.ones(width, bool), noise),
    ).stack
    rotated = stack[:height] + (basis - frozen) @ stack[height:]
    rotated = ops.divide(rotated, ops.norm(scales[:, None] * rotated)[None, :])
    scaled = scales[:, None] * rotated
    gram = scaled.T @ scaled
    gram += jnp.diag(jnp.diagonal(gram) == 0)
    return rotated @ ops.invert_upper(ops.cholesky(gram))
