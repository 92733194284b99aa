"""The factor stage: one worker's system (BᵀB + λ′P) v = Bᵀb + rhs, for its sketched rows B.

P leaves out the intercept, which is eliminated first. What remains is solved in its primal form,
d × d, or by Woodbury's identity in its dual form, m × m, whichever is smaller.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._runtime import control

# A pivot this few roundings above zero has hardly a correct digit.
_PIVOT_ROUNDINGS = 200
# Refinement squares the relative error, so beyond this correction the result is not trusted.
_LARGEST_CORRECTION = 0.05


class Intercept(NamedTuple):
    """Its column c, [m, 1], with cᵀc and the other columns' means Bᵀc / cᵀc, [d, 1]."""

    column: Array
    mass: Array
    means: Array

    def centered(self, columns: Array) -> Array:
        return columns - self.column * ops.divide(self.column.T @ columns, self.mass)


class Factor(NamedTuple):
    """upperᵀ upper is the regularized Gram matrix of B's columns or, if they are fewer, its rows.

    Attributes:
        matrix: B, centred. A worker that only preconditions in the primal form need not keep it.
    """

    upper: Array
    local_l2: Array
    matrix: Array | None = None
    intercept: Intercept | None = None

    def solve(self, rhs: Array, targets: Array | None = None) -> Array:
        """Of the penalised columns alone, and without refinement."""
        matrix = self.matrix
        if matrix is None or not is_dual(matrix):
            pulled_back = 0 if targets is None or matrix is None else (targets.T @ matrix).T
            return ops.cholesky_solve(self.upper, rhs + pulled_back)
        free = rhs / self.local_l2
        residual = (0 if targets is None else targets) - matrix @ free
        return free + (ops.cholesky_solve(self.upper, residual).T @ matrix).T

    def refined_solve(self, rhs: Array, targets: Array | None) -> tuple[Array, Array]:
        """The solution for rhs [d, k] and targets b [m, k], and whether it can be trusted."""
        first, correction = self._refined(*self._eliminated(rhs, targets))
        value = self._completed(first + correction, rhs, targets)
        change, size = ops.maxima(*lax.stop_gradient((correction, first)))
        if self.intercept:  # If it fits all the rows alone, the rest is noise and never settles.
            size = jnp.maximum(size, ops.epsilon(size.dtype) * jnp.abs(value[-1]))
        return value, jnp.all(change <= _LARGEST_CORRECTION * size) & jnp.isfinite(value).all()

    def unrefined_solve(self, rhs: Array, targets: Array | None = None) -> Array:
        return self._completed(self.solve(*self._eliminated(rhs, targets)), rhs, targets)

    def _eliminated(self, rhs: Array, targets: Array | None) -> tuple[Array, Array | None]:
        """The same system in the penalised columns alone."""
        if (intercept := self.intercept) is None:
            return rhs, targets
        # Uncentred, targets that the intercept alone fits would leave noise that never settles.
        centered = None if targets is None else intercept.centered(targets)
        return rhs[:-1] - intercept.means * rhs[-1:], centered

    def _completed(self, value: Array, rhs: Array, targets: Array | None) -> Array:
        """That system's solution, with the intercept that goes with it."""
        if (intercept := self.intercept) is None:
            return value
        last = rhs[-1:] if targets is None else rhs[-1:] + intercept.column.T @ targets
        return jnp.concatenate([value, last / intercept.mass - intercept.means.T @ value])

    def _refined(self, rhs: Array, targets: Array | None) -> tuple[Array, Array]:
        """A solution, and a correction against B itself for what forming a Gram matrix lost."""
        assert self.matrix is not None
        value = self.solve(rhs, targets)
        residual = (0 if targets is None else targets) - self.matrix @ value
        return value, self.solve((residual.T @ self.matrix).T + rhs - self.local_l2 * value)

    def fitted(self, value: Array) -> Array:
        """B value, for the uncentred B with its intercept's column."""
        assert self.matrix is not None
        if (intercept := self.intercept) is None:
            return self.matrix @ value
        level = value[-1:] + intercept.means.T @ value[:-1]
        return self.matrix @ value[:-1] + intercept.column * level

    def response(self, targets: Array) -> Array:
        """The solution for these targets alone, without refinement."""
        assert self.matrix is not None
        d = self.matrix.shape[1] + (self.intercept is not None)
        return self.unrefined_solve(jnp.zeros((d, targets.shape[1]), targets.dtype), targets)

    def slack(self) -> Array:
        """One less each row's leverage in this system."""
        assert self.matrix is not None
        inverse = ops.invert_upper(self.upper)
        if is_dual(self.matrix):
            slack = self.local_l2 * jnp.sum(inverse**2, axis=1)
        else:
            slack = 1 - jnp.sum((self.matrix @ inverse) ** 2, axis=1)
        if (intercept := self.intercept) is None:
            return slack
        return slack - intercept.column[:, 0] ** 2 / intercept.mass

    @property
    def log_determinant(self) -> Array:
        """Of BᵀB + λ′P."""
        assert self.matrix is not None
        (m, d), total = self.matrix.shape, ops.log_determinant(self.upper)
        total += (d - m) * jnp.log(self.local_l2) if is_dual(self.matrix) else 0
        return total + jnp.log(self.intercept.mass) if self.intercept else total


class SketchedSystem(NamedTuple):
    """What the factors of one draw share, whatever their λ′.

    Attributes:
        squares: The size of what was summed into the diagonal of `gram`, which sets its rounding.
    """

    matrix: Array
    intercept: Intercept | None
    gram: Array
    squares: Array

    @classmethod
    def of(
        cls, sketch: Array, has_intercept: bool, kernel: Array | None = None
    ) -> "SketchedSystem":
        """From B, whose last column may be the intercept's, and BBᵀ if a shortcut has it."""
        intercept = None
        if has_intercept:
            sketch, column = sketch[:, :-1], sketch[:, -1:]
            mass = jnp.sum(column**2)
            intercept = Intercept(column, mass, ops.divide((column.T @ sketch).T, mass))
            sketch = intercept.centered(sketch)
        if kernel is None:
            gram = ops.row_gram(sketch if is_dual(sketch) else sketch.T)
            return cls(sketch, intercept, gram, jnp.diagonal(gram))
        gram = intercept.centered(intercept.centered(kernel).T) if intercept else kernel
        return cls(sketch, intercept, gram, jnp.maximum(jnp.diagonal(kernel), jnp.diagonal(gram)))

    def solvable(self, is_empty: Array) -> "SketchedSystem":
        """Gives the intercept some curvature, if there are no rows."""
        if (intercept := self.intercept) is None:
            return self
        return self._replace(intercept=intercept._replace(mass=intercept.mass + is_empty))

    def factor(self, local_l2: Array) -> tuple[Factor, Array]:
        """By Cholesky, or by QR where that loses its digits; and whether the system is definite."""
        dual, identity = is_dual(self.matrix), jnp.eye(len(self.gram), dtype=self.gram.dtype)
        noise, diagonal = _PIVOT_ROUNDINGS * ops.epsilon(identity.dtype), self.squares + local_l2
        upper = ops.shifted_cholesky(self.gram, local_l2)
        is_accurate = jnp.all(jnp.diagonal(upper) ** 2 > noise * diagonal)

        def by_qr() -> tuple[Array, Array]:
            tall = self.matrix.T if dual else self.matrix
            root = ops.triangularize(jnp.concatenate([tall, jnp.sqrt(local_l2) * identity]))
            is_definite = jnp.all(jnp.diagonal(root) ** 2 > noise**2 * diagonal)
            return jnp.where(is_accurate, upper, root), is_definite

        root, is_definite = control.fallback(
            control.in_any_lane(~is_accurate), by_qr, lambda: (upper, is_accurate)
        )
        factor = Factor(root, local_l2, self.matrix, self.intercept)
        return factor, is_definite & (local_l2 > 0) if dual else is_definite

    def effective_dimension(self, local_l2: Array) -> tuple[Array, Array]:
        """The sketch's own d_λ′, and its derivative in −log λ′.

        They come from a factor and not from singular values, which CUDA does not batch.
        """
        inverse = ops.invert_upper(self.factor(local_l2)[0].upper)
        root = jnp.where(local_l2 > 0, jnp.sqrt(local_l2) * inverse, 0)
        # λ′(G + λ′I)⁻¹ has the eigenvalues 1 − σ²/(σ² + λ′).
        trace, trace_of_square = jnp.sum(root**2), jnp.sum((root @ root.T) ** 2)
        return len(root) - trace + (self.intercept is not None), trace - trace_of_square


def is_dual(matrix: Array) -> bool:
    return matrix.shape[0] < matrix.shape[1]
