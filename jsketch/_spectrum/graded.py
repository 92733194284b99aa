"""An orthonormal basis for rows whose scales differ by many orders of magnitude.

Plain QR errs by a rounding of the largest row in every entry, which wipes out the small rows. So
the large rows are first rotated into as few columns as their rank, largest first, and what
rounding leaves of them in the other columns is set to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, linalg


def harmless_grading(dtype: jnp.dtype) -> float:
    """A ratio of scales whose square costs only a third of the digits."""
    return linalg.epsilon(dtype) ** (-1 / 6)


class _Rotated(NamedTuple):
    """`basis` is the given one times `rotation`; the `free` columns have had no pivot yet."""

    basis: Array
    rotation: Array
    free: Array

    @property
    def remainders(self) -> Array:
        return jnp.sqrt(jnp.sum((self.basis * self.free[None, :]) ** 2, axis=1))

    def cleaned(self, noise: Array) -> "_Rotated":
        is_noise = (self.remainders <= noise)[:, None] & self.free[None, :]
        return self._replace(basis=jnp.where(is_noise, 0, self.basis))


def orthonormalize(basis: Array, scales: Array, noise: Array) -> Array:
    """The basis of the same span whose columns are orthonormal once row i is times `scales[i]`.

    Args:
        basis: [m, r], with columns that are about orthonormal, or zero. Zero ones stay so.
        noise: The error in each row of `basis`.
    """
    frozen, sizes, noise = lax.stop_gradient((basis, scales, noise))
    bearable = harmless_grading(basis.dtype) * jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))

    def reflect(last: _Rotated) -> _Rotated:
        row = last.basis[jnp.argmax(sizes * last.remainders)] * last.free
        column = jnp.argmax(jnp.abs(row))
        normal = row.at[column].add(jnp.sign(row[column]) * jnp.sqrt(row @ row))
        normal *= jnp.sqrt(2 / (normal @ normal))
        basis, rotation = (part - jnp.outer(part @ normal, normal) for part in last[:2])
        return _Rotated(basis, rotation, last.free.at[column].set(False)).cleaned(noise)

    width = basis.shape[1]
    start = _Rotated(frozen, jnp.eye(width, dtype=basis.dtype), jnp.ones(width, bool))
    found = control.while_loop(
        lambda last: jnp.max(sizes * last.remainders) > bearable, reflect, start.cleaned(noise)
    )
    rotated = found.basis + (basis - frozen) @ found.rotation
    rotated = linalg.divide(rotated, linalg.norm(scales[:, None] * rotated)[None, :])
    scaled = scales[:, None] * rotated
    gram = scaled.T @ scaled + jnp.diag(~scaled.any(axis=0))
    return rotated @ linalg.invert_upper(linalg.cholesky(gram))
