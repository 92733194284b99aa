"""The Hessian of softmax regression, Σᵢ wᵢ (diag(pᵢ) − pᵢpᵢᵀ) ⊗ aᵢaᵢᵀ + l2·P, on arrays [d, k]."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, ops, rows_per_block
from jsketch._runtime import device
from jsketch._solver.costs import step_cost
from jsketch.problems import Objective, Softmax


class Hessian(NamedTuple):
    """Its products are taken in the type of `features`, which may be a narrower copy.

    Attributes:
        masses: The weighted probabilities, [n, k].
        likeliest: Each row's class of largest probability, [n, 1].
    """

    objective: Softmax
    features: Rows
    masses: Array
    likeliest: Array

    @classmethod
    def at(cls, objective: Softmax, curvature: Array) -> Self:
        masses = objective.classes.unfold(curvature)
        return cls(objective, objective.features, masses, masses.argmax(axis=1)[:, None])

    def on(self, features: Rows) -> "Hessian":
        return self._replace(features=features, masses=self.masses.astype(features.dtype))

    def times(self, v: Array) -> Array:
        features, binary, dtype = self.features, self.objective.binary, self.features.dtype
        (unit,) = ops.maxima(v.ravel())
        scaled, weights = ops.divide(v, unit).astype(dtype), binary.weights.astype(dtype)

        def local(rows: Rows, weights: Array, masses: Array, likeliest: Array) -> Array:
            scores = rows.matvec(scaled)
            # Against the likeliest class, its own 1 − p never has to be formed.
            scores -= jnp.take_along_axis(scores, likeliest, axis=1, mode="clip")
            mean = ops.divide(jnp.sum(masses * scores, axis=1), weights)
            return rows.local_rmatvec(masses * (scores - mean[:, None]))

        # On CPU the product's second half then finds a block's rows in the cache.
        size = rows_per_block(max(v.shape[1], 512), features.block_rows)
        size = features.num_local if features.matrix.is_sparse else size
        by_row = weights, self.masses, self.likeliest
        image = features.total(features.sum_blocks(size, local, *by_row))
        return unit * image + binary.l2 * binary.rows.penalized[:, None] * v

    def error_bound(self, gradient: Array) -> Array:
        """Longer than H⁻¹ gradient: once the intercepts are eliminated, H is at least l2."""
        l2 = self.objective.l2
        if not self.features.intercept:
            return gradient / l2
        intercepts = ops.cholesky_solve(self._intercept_factor(), gradient[-1:].T).T
        rest = gradient - self.times(jnp.zeros_like(gradient).at[-1:].set(intercepts))
        return jnp.concatenate([rest[:-1] / l2, intercepts])

    def _intercept_factor(self) -> Array:
        """Their Hessian is a graph's Laplacian, made definite by holding its stiffest class."""
        binary = self.objective.binary
        links = links_between(binary, self.masses).astype(binary.rows.dtype)
        degrees = links.sum(axis=1)
        held = degrees.at[degrees.argmax()].multiply(2)
        return ops.cholesky(jnp.diag(held) - links)


def product_cost(objective: Softmax) -> float:
    """In multiply-adds. Dense rows are read once for all the classes, and sparse ones for each."""
    rows, count = objective.features, objective.classes.count
    repeats = count if rows.matrix.is_sparse else 1 + count / device.read_cost()
    return repeats * step_cost(rows)


def links_between(binary: Objective, masses: Array) -> Array:
    """Σᵢ wᵢ pᵢⱼ pᵢₗ for each two classes j ≠ l: how much they are confused."""
    probabilities = ops.divide(masses, binary.weights.astype(masses.dtype)[:, None])
    links = binary.rows.total(ops.inner(masses, probabilities))
    return jnp.where(jnp.eye(len(links), dtype=bool), 0, links)
