"""Rows whose Gram matrix is the Gauss-Newton matrix Σᵢ JᵢᵀHᵢJᵢ, computed on demand.

Jᵢ is the Jacobian of example i's k outputs, and Hᵢ = Σⱼ rᵢⱼrᵢⱼᵀ the mean loss's Hessian in them.
Row i·k + j is rᵢⱼᵀJᵢ: the scale ‖rᵢⱼ‖, times the gradient of one combination of the outputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import Dense, Matrix, OuterRows, Rows, fold_blocks, ops, rows_per_block
from jsketch._runtime import control, device
from jsketch.optimizers._objective import BatchObjective

# Each product in flight holds the model's activations once more.
_PRODUCTS_AT_ONCE = 32
_HESSIAN_COPIES = 4


def curvature_rows(objective: BatchObjective, outputs: Array) -> Rows:
    hessians = _hessians(objective, jax.linearize(objective.slopes, outputs)[1])
    roots = jax.vmap(_semidefinite_root)(hessians)
    return _rows(objective, roots, jnp.sqrt(jnp.sum(roots**2, axis=2)))


def rough_curvature_rows(
    objective: BatchObjective, hessian_times: Callable[[Array], Array]
) -> Rows:
    """For a preconditioner: rᵢⱼ is row j of Hᵢ, at the length √Hᵢ[j, j], which takes no root.

    Their outer products have the trace and the null space of Hᵢ. They sum to Hᵢ itself if it is
    diagonal, or a multiple of a projection.
    """
    hessians = _hessians(objective, hessian_times)
    # `jnp.diagonal` is a gather, which takes several kernels.
    diagonals = hessians.reshape(len(hessians), -1)[:, :: objective.num_outputs + 1]
    return _rows(objective, hessians, jnp.sqrt(jnp.maximum(diagonals, 0)))


def _hessians(objective: BatchObjective, hessian_times: Callable[[Array], Array]) -> Array:
    n, k, dtype = objective.num_examples, objective.num_outputs, objective.x.dtype
    device.require(
        _HESSIAN_COPIES * n * k * k * dtype.itemsize,
        f"The loss's curvature for {n:,} examples of {k:,} outputs",
        "Use a smaller batch.",
    )
    # Examples do not interact, so moving output j of them all gives row j of every Hessian.
    row_of_each = jax.vmap(lambda move: hessian_times(jnp.broadcast_to(move, (n, k))), out_axes=1)
    return row_of_each(jnp.eye(k, dtype=dtype))


def _rows(objective: BatchObjective, directions: Array, scale: Array) -> Rows:
    return dataclasses.replace(Rows.of(Jacobian(objective, directions)), scale=scale.ravel())


def _unit(vectors: Array) -> Array:
    """Along the last axis, and safe from underflow."""
    vectors = ops.divide(vectors, jnp.abs(vectors).max(axis=-1, keepdims=True))
    return ops.divide(vectors, jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True)))


def stored(rows: Rows) -> Rows:
    """`curvature_rows`, all computed, for a sketch that reads them many times or on the host."""
    assert isinstance(rows.matrix, Jacobian)
    return dataclasses.replace(rows, matrix=rows.matrix.stored())


def _semidefinite_root(hessian: Array) -> Array:
    """R with RᵀR = hessian, by Cholesky with pivoting. Negative curvature is left out."""

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = carry
        pivot = jnp.argmax(jnp.diagonal(rest))
        bound = jnp.sqrt(jnp.maximum(rest[pivot, pivot], 0))
        # A semidefinite matrix keeps within this bound, but its rounding errors need not.
        row = jnp.clip(ops.divide(rest[pivot], bound), -bound, bound)
        return rest - jnp.outer(row, row), root.at[index].set(row)

    return control.fori_loop(len(hessian), eliminate, (hessian, jnp.zeros_like(hessian)))[1]


def _map_columns(product: Callable[[Array], Array], columns: Array) -> Array:
    return lax.map(product, columns.T, batch_size=_PRODUCTS_AT_ONCE)


@dataclasses.dataclass(frozen=True)
class Jacobian(Matrix):
    """Row i·k + j is the gradient of example i's outputs along the unit `directions[i, j]`."""

    objective: BatchObjective
    directions: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.objective.num_examples * self.objective.num_outputs, len(self.objective.x)

    @property
    def dtype(self) -> np.dtype:
        return self.objective.x.dtype

    def matvec(self, x: Array) -> Array:
        def product(direction: Array) -> Array:
            _, moved = jax.jvp(self.objective.outputs, (self.objective.x,), (direction,))
            return jnp.einsum("ijo,io->ij", _unit(self.directions), moved).ravel()

        return _map_columns(product, x).T

    def rmatvec(self, r: Array) -> Array:
        return self.combine_rows(jnp.arange(self.shape[0], dtype=jnp.int32), r).T

    def take(self, indices: Array) -> Array:
        def row(example: Array, combination: Array) -> Array:
            return self._pull_back(example[None])(combination[None])

        return jax.vmap(row)(*self._locate(indices))

    def compact_rows(self, indices: Array, factors: Array) -> OuterRows:
        examples, combinations = self._locate(indices)
        blocks = jax.vmap(self.objective.gradient_blocks)(examples, factors[:, None] * combinations)
        return OuterRows(tuple(blocks))

    def combine_rows(self, indices: Array, coefficients: Array) -> Array:
        n, k = self.objective.num_examples, self.objective.num_outputs
        count = min((len(indices) + 2 * k - 2) // k, n)
        first = jnp.minimum(indices[0] // k, n - count)
        examples = first + jnp.arange(count, dtype=jnp.int32)
        pull_back, combinations = self._pull_back(examples), _unit(self.directions[examples])
        aligned = jnp.zeros((count * k, coefficients.shape[1]), self.dtype)
        return _map_columns(
            lambda column: pull_back(jnp.einsum("ij,ijo->io", column.reshape(-1, k), combinations)),
            aligned.at[indices - first * k].add(coefficients),
        )

    def column_squares(self, weights: Array) -> Array:
        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            return total + jnp.where(in_range, weights[indices], 0) @ self.take(indices) ** 2

        return self._fold(add_block, jnp.zeros(self.shape[1], self.dtype))

    def row_squares(self, weights: Array) -> Array:
        def fill_block(indices: Array, _: Array, squares: Array) -> Array:
            return squares.at[indices].set(self.take(indices) ** 2 @ weights)

        return self._fold(fill_block, jnp.zeros(self.shape[0], self.dtype))

    def transpose(self) -> Matrix:
        return self.stored().transpose()

    def to_host(self, rows: np.ndarray | slice) -> Any:
        return self.stored().to_host(rows)

    def stored(self) -> Dense:
        """All the rows at once, as the host needs them: it cannot run the model."""
        n, d = self.shape
        device.require(
            2 * n * d * self.dtype.itemsize,
            f"The {n:,} × {d:,} Jacobian, which sketches that depend on the data store,",
            "Use sketches.uniform, or a smaller batch.",
        )
        return Dense(self.take(jnp.arange(n, dtype=jnp.int32)))

    def _locate(self, indices: Array) -> tuple[Array, Array]:
        """Each row's example, and its combination of that example's outputs."""
        k = np.array(self.objective.num_outputs, indices.dtype)
        examples, which = lax.div(indices, k), lax.rem(indices, k)
        return examples, _unit(self.directions[examples, which])

    def _pull_back(self, examples: Array) -> Callable[[Array], Array]:
        _, pull_back = jax.vjp(lambda x: self.objective.outputs(x, examples), self.objective.x)
        return lambda cotangent: pull_back(cotangent)[0]

    def _fold(self, body: Callable[[Array, Array, Array], Array], init: Array) -> Array:
        return fold_blocks(self.shape[0], rows_per_block(self.shape[1]), body, init)
