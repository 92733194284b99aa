"""What a derivative needs to know of the fit, besides x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Origin, ops
from jsketch._solver import tuning


class Found(NamedTuple):
    origin: Origin
    status: Array
    key: Array
    tol: Array

    def tolerances(self) -> tuple[Array, Array]:
        """What a derivative tries for, and what it must reach: the default, if that is looser."""
        dtype = self.tol.dtype
        asked = jnp.maximum(self.tol, tuning.GRADIENT_ROUNDINGS * ops.epsilon(dtype))
        return asked, jnp.maximum(asked, tuning.TOLERANCE[dtype.itemsize])
