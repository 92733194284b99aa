"""For many classes: one basis for them all, and each class's curvature along each of its vectors.

A class's curvature lies on the rows near it, so its block is their spread plus the outer product of
their mean. Only the spread is taken as diagonal. That needs d² + 2dk numbers, where a block for
each class needs kd².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Pencil, factor, fold_chosen, ops
from jsketch._runtime import Memo, Status, fail_if, once
from jsketch._solver import streams, tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch.problems import Objective
from jsketch.sketches import bernoulli_sample


class _Basis(NamedTuple):
    """It depends on neither x nor l2. `is_definite` if the rows lack no direction."""

    vectors: Array
    penalties: Array
    is_definite: Array


class _Moments(NamedTuple):
    """In the basis, the rows' part of class c's block is diag(spreads[:, c]) + its mean's square.

    Attributes:
        means: Times the root of the class's whole curvature.
    """

    spreads: Array
    means: Array


class Eigenbasis(Preconditioner):
    """Its curvature is [n, k]."""

    def __init__(self, key: Array, objective: Objective, count: int, memo: Memo | None) -> None:
        self.key, self.objective, self.count = key, objective, count
        self.basis = once(memo, "eigenbasis", self._basis)

    @property
    def status(self) -> Array:
        is_singular = (self.objective.l2 == 0) & ~self.basis.is_definite
        return fail_if(
            is_singular | ~jnp.isfinite(self.basis.penalties.sum()), Status.ILL_CONDITIONED
        )

    def blank(self) -> Build:
        rows = self.objective.rows
        zeros = jnp.zeros((rows.num_columns, self.count), rows.dtype)
        return self.build(_Moments(zeros, zeros))

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        rows, count = self.objective.rows, self.count
        affordable = tuning.PRODUCTS_PER_DIAGONAL * 2 * count * rows.num_rows // rows.num_columns
        size = min(max(affordable, tuning.FEWEST_ROWS_PER_CLASS * count), rows.num_rows)
        # A rare class counts for as much as a common one.
        totals = rows.total(iterate.curvature.sum(axis=0))
        scores = ops.divide(iterate.curvature, totals[None, :]).sum(axis=1)
        ones = rows.present.astype(rows.dtype)
        stream = streams.sample(iterate.step)
        sample = bernoulli_sample(self.key, stream, rows, ones, scores, jnp.int32(size))

        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            along = sample.take(indices, in_range.astype(rows.dtype)) @ self.basis.vectors
            scale = (in_range * sample.scale[indices])[:, None]
            powers = jnp.hstack([scale**2, scale * along, along**2])
            return total + ops.inner(iterate.curvature[indices], powers)

        zeros = jnp.zeros((count, 1 + 2 * rows.num_columns), rows.dtype)
        found = rows.total(fold_chosen(sample.scale > 0, rows.block_rows, add_block, zeros)).T
        masses, sums, squares = jnp.split(found, [1, 1 + rows.num_columns])
        means = ops.divide(sums, jnp.sqrt(masses))
        spreads = jnp.maximum(squares - means**2, tuning.LEAST_SPREAD * squares)
        passes = 0 * old.passes + size / rows.num_rows
        return self.build(_Moments(spreads, means), passes=passes, status=self.status)

    def retuned(self, build: Build, curvature: Array) -> Build:
        return build._replace(status=self.status)

    def apply(self, state: _Moments, gradient: Array) -> Array:
        """By Sherman and Morrison's formula."""
        (vectors, penalties, _), means = self.basis, state.means
        diagonal = state.spreads + self.objective.l2 * penalties[:, None]
        step, solved_means = (ops.divide(v, diagonal) for v in ((gradient.T @ vectors).T, means))
        overlap, length = ops.sums(means * step, means * solved_means)
        return vectors @ (step - solved_means * (overlap / (1 + length))[None, :])

    def _basis(self) -> _Basis:
        rows, epsilon = self.objective.rows, ops.epsilon(self.objective.rows.dtype)
        gram = rows.weighted(self.objective.weights).gram()
        squares = rows.penalized * jnp.diagonal(gram)
        logarithms = jnp.log(jnp.where(squares > 0, squares, 1))
        typical = jnp.exp(ops.divide(*ops.sums(logarithms, squares > 0)))
        # Far enough above rounding to hold dependent columns, and below most eigenvalues.
        vectors = Pencil.of(gram, rows.penalized, epsilon**0.25 * typical).vectors
        least = factor.smallest_eigenpair(ops.cholesky(gram))[0]
        return _Basis(vectors, rows.penalized @ vectors**2, least > factor.NOISE_MARGIN * epsilon)
