"""The Hessian of softmax regression, Σᵢ wᵢ (diag(pᵢ) − pᵢpᵢᵀ) ⊗ aᵢaᵢᵀ + l2·P, on arrays [d, k]."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._core import linalg
from jsketch._matrix import Rows
from jsketch._model import Softmax


class Hessian(NamedTuple):
    """Its products are taken in the type of `features`, which may be a narrower copy.

    Attributes:
        likeliest: Each row's class of largest probability, [n, 1].
    """

    objective: Softmax
    features: Rows
    probabilities: Array
    likeliest: Array

    @classmethod
    def at(cls, objective: Softmax, curvature: Array) -> Self:
        masses = objective.classes.unfold(curvature)
        probabilities = linalg.divide(masses, objective.binary.weights[:, None])
        return cls(objective, objective.features, probabilities, masses.argmax(axis=1)[:, None])

    def on(self, features: Rows) -> "Hessian":
        probabilities = self.probabilities.astype(features.dtype)
        return self._replace(features=features, probabilities=probabilities)

    def times(self, v: Array) -> Array:
        features, binary, p = self.features, self.objective.binary, self.probabilities
        (unit,) = linalg.maxima(v.ravel())
        scores = features.matvec(linalg.divide(v, unit).astype(features.dtype))
        # Against the likeliest class, its own 1 − p never has to be formed.
        scores -= jnp.take_along_axis(scores, self.likeliest, axis=1, mode="clip")
        deviation = scores - jnp.sum(p * scores, axis=1, keepdims=True)
        image = features.rmatvec(binary.weights.astype(p.dtype)[:, None] * p * deviation)
        return unit * image + binary.l2 * binary.rows.penalized[:, None] * v

    def error_bound(self, gradient: Array) -> Array:
        """Longer than H⁻¹ gradient: once the intercepts are eliminated, H is at least l2."""
        l2 = self.objective.l2
        if not self.features.intercept:
            return gradient / l2
        intercepts = linalg.cholesky_solve(self._intercept_factor(), gradient[-1:].T).T
        rest = gradient - self.times(jnp.zeros_like(gradient).at[-1:].set(intercepts))
        return jnp.concatenate([rest[:-1] / l2, intercepts])

    def _intercept_factor(self) -> Array:
        """Their Hessian is a graph's Laplacian, made definite by holding its stiffest class."""
        binary, p, active = self.objective.binary, self.probabilities, self.objective.classes.active
        links = binary.rows.total((binary.weights.astype(p.dtype)[:, None] * p).T @ p)
        links = jnp.where(jnp.eye(len(links), dtype=bool), 0, links).astype(binary.rows.dtype)
        degrees = links.sum(axis=1)
        held = degrees.at[degrees.argmax()].multiply(2)
        return linalg.cholesky(jnp.diag(jnp.where(active, held, 1)) - links)
