"""Ridge regression in a basis where it is diagonal for every l2.

In both forms the minimiser is `lift(gains(l2) · project(targets))`.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Pencil, Rows, ops
from jsketch.problems import Objective


class Decomposition(Protocol):
    def gains(self, l2s: Array) -> Array:
        """With a column for each l2."""
        ...

    def project(self, targets: Array) -> Array: ...

    def lift(self, coordinates: Array) -> Array: ...

    def penalty(self, coordinates: Array, x: Array) -> Array:
        """The gradient of ½‖x‖² in the basis, for x = `lift(coordinates)`."""
        ...

    def noise(self) -> Array:
        """Random signs as coordinates, so that no direction goes untried."""
        ...

    def slack(self, l2s: Array) -> Array:
        """One less each row's leverage, with a column for each l2."""
        ...

    def residuals(self, l2: Array, coordinates: Array, x: Array) -> Array: ...


def is_dual(rows: Rows) -> bool:
    return rows.split is None and rows.num_rows <= rows.num_columns


class Primal:
    """From the d × d Gram matrix."""

    def __init__(self, objective: Objective, l2s: Array) -> None:
        self.objective, self.rows = objective, objective.rows.weighted(objective.weights)
        counts = (l2s > 0) & jnp.isfinite(l2s)
        least, most = l2s.min(initial=jnp.inf, where=counts), l2s.max(initial=0, where=counts)
        middle = jnp.where(counts.any(), jnp.sqrt(least) * jnp.sqrt(most), 0)
        self.pencil = Pencil.of(self.rows.gram(), self.rows.penalized, middle)

    def gains(self, l2s: Array) -> Array:
        return self.pencil.gains(l2s)

    def project(self, targets: Array) -> Array:
        return (self.rows.rmatvec(self.rows.scale[:, None] * targets).T @ self.pencil.vectors).T

    def lift(self, coordinates: Array) -> Array:
        return self.pencil.vectors @ coordinates

    def penalty(self, coordinates: Array, x: Array) -> Array:
        return ((self.rows.penalized[:, None] * x).T @ self.pencil.vectors).T

    def noise(self) -> Array:
        return jnp.sign(ops.generic_vector(self.rows.num_columns, self.rows.dtype))

    def slack(self, l2s: Array) -> Array:
        vectors, gains = self.pencil.vectors, self.gains(l2s)
        return 1 - self.rows.map_blocks(lambda block: (block @ vectors) ** 2 @ gains, l2s.shape)

    def residuals(self, l2: Array, coordinates: Array, x: Array) -> Array:
        return self.objective.targets - self.objective.rows.matvec(x)


class Dual:
    """From the n × n kernel. No residual is a difference, so a fit may be as close as it likes.

    The intercept has the last coordinate: the mean of the fitted values.
    """

    def __init__(self, objective: Objective) -> None:
        self.rows = rows = objective.rows.weighted(objective.weights)
        roots = rows.scale[:, None]
        self.mean = rows.intercept * roots / jnp.sum(roots**2)
        kernel = roots * Rows.of(rows.matrix.transpose()).gram() * roots.T
        kernel = self._centered(self._centered(kernel).T)
        # The intercept's direction and absent rows would have eigenvalues of pure rounding.
        unused = roots * self.mean.T + jnp.diag(~rows.present)
        values, vectors = ops.eigh(jnp.nan_to_num(kernel + jnp.diagonal(kernel).mean() * unused))
        self.values = jnp.maximum(values, 0)
        self.vectors = self._centered(jnp.where(rows.present[:, None], vectors, 0))

    def gains(self, l2s: Array) -> Array:
        return jnp.vstack([1 / (self.values[:, None] + l2s[None, :]), jnp.ones_like(l2s)])

    def project(self, targets: Array) -> Array:
        scaled = self.rows.scale[:, None] * targets
        return jnp.vstack([(scaled.T @ self.vectors).T, self.mean.T @ scaled])

    def lift(self, coordinates: Array) -> Array:
        x = self.rows.rmatvec(self.vectors @ coordinates[:-1])
        if not self.rows.intercept:
            return x
        return x.at[-1:].set(coordinates[-1:] - self.rows.rmatvec(self.mean)[:-1].T @ x[:-1])

    def penalty(self, coordinates: Array, x: Array) -> Array:
        return coordinates.at[-1].set(0)

    def noise(self) -> Array:
        signs = jnp.sign(ops.generic_vector(len(self.vectors), self.rows.dtype))
        return jnp.pad(self.vectors.T @ (self.vectors @ signs), ((0, 1), (0, 0)))

    def slack(self, l2s: Array) -> Array:
        slack = self.vectors**2 @ (l2s[None, :] * self.gains(l2s)[:-1])
        return jnp.where(self.rows.present[:, None], slack, 1)

    def residuals(self, l2: Array, coordinates: Array, x: Array) -> Array:
        return ops.divide(self.vectors @ (l2 * coordinates[:-1]), self.rows.scale[:, None])

    def _centered(self, columns: Array) -> Array:
        return columns - self.rows.scale[:, None] * (self.mean.T @ columns)
