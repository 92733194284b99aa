"""The Hessian at the minimiser, factored once for every derivative, with its null space apart.

Along a move that changes no margin the Hessian is just l2. So H⁻¹ = S + N Nᵀ / l2, where N is a
basis of those moves and S, the inverse on the rest, stays bounded as l2 vanishes.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Basis, Rows, factor, is_wide, ops, row_space
from jsketch._runtime import control
from jsketch._solver.preconditioners.diagonal import Diagonal, DiagonalState
from jsketch._solver.preconditioners.sampled import Sampled
from jsketch.problems import Objective

_POWER_ITERATIONS = 8


class NullSpace(NamedTuple):
    """What is known of the moves that change no margin.

    Attributes:
        exists: There may be some.
        is_exact: N is accurate.
        is_apart: It is, and l2 is so small that N Nᵀ / l2 would swamp S in rounding.
        rows_are_independent: Any targets could be fitted exactly.
    """

    exists: Array
    is_exact: Array
    is_apart: Array
    rows_are_independent: Array


class Inverse(NamedTuple):
    """A preconditioner for S if the null space is apart, and otherwise for H⁻¹.

    Attributes:
        upper: A triangular factor, which is of the n × n system if `basis` is a row space's.
        basis: That, or N itself.
        is_diagonal: `diagonal` serves in their place. What cannot be needed is None.
    """

    upper: Array | None
    basis: Array | Basis | None
    diagonal: DiagonalState | None
    is_diagonal: Array
    null: NullSpace
    ok: Array

    def null_part(self, rows: Rows, v: Array) -> Array:
        """N Nᵀv."""
        if isinstance(self.basis, Basis):
            return self.basis.null_part(rows.matrix, v)
        return jnp.zeros_like(v) if self.basis is None else factor.null_part(self.basis, v)

    def apply(self, objective: Objective, v: Array) -> Array:
        if (diagonal := self.diagonal) is None:
            return self._by_factor(objective, v)
        if self.upper is None:
            return diagonal.solve(v)
        return control.cond(
            self.is_diagonal, lambda: diagonal.solve(v), lambda: self._by_factor(objective, v)
        )

    def error(self, residual: Array, step: Array) -> Array:
        """From a residual and what `apply` made of it, a vector about as long as H⁻¹ residual."""
        if self.diagonal is None:
            return step
        return jnp.where(self.is_diagonal, self.diagonal.bound(residual), step)

    def _by_factor(self, objective: Objective, v: Array) -> Array:
        rows, upper, basis = objective.rows, self.upper, self.basis
        assert upper is not None and basis is not None
        if isinstance(basis, Basis):
            reduced = ops.cholesky_solve(upper, basis.restrict(rows.matrix, v))
            step = basis.lift(rows.matrix, reduced)
        else:
            step = factor.solve_in_range(upper, basis, rows.penalized, v)
        return control.cond(
            control.in_any_lane(self.null.exists & ~self.null.is_apart),
            lambda: step + ops.divide(self.null_part(rows, v), ~self.null.is_apart * objective.l2),
            lambda: step,
        )


def factored(key: Array, objective: Objective, curvature: Array, tol: Array) -> Inverse:
    rows, l2, no = objective.rows, objective.l2, jnp.array(False)
    least_eigenvalue = ops.epsilon(rows.dtype) / tol
    basis: Array | Basis
    if is_wide(rows):
        space = row_space(rows)
        reduced = dataclasses.replace(objective, rows=space.rows, center=_column(space.rows))
        found = _factor(key, reduced, curvature, least_eigenvalue)
        basis, rank = space.basis, space.basis.rank + rows.intercept
        # Columns of the basis that are zero are the only null space that the factor may find.
        lacking = jnp.sum(found.null_basis.any(axis=0)) > rows.num_rows - space.basis.rank
        is_exact = space.basis.is_exact & ~lacking
        ok = found.resolved & space.resolves(l2 / curvature.max())
    else:
        found = _factor(key, objective, curvature, least_eigenvalue)
        basis = _with_matched_intercept(objective, found.null_basis)
        rank = rows.num_columns - jnp.sum(basis.any(axis=0))
        is_exact, ok = ~no, found.resolved
    exists, curved = rank < rows.num_columns, rows.weighted(curvature)
    largest = jnp.maximum(curved.column_squares().max(), rows.largest(curved.row_squares().max()))
    is_apart = exists & is_exact & (l2 <= least_eigenvalue * largest)
    are_independent = is_exact & (rank >= rows.total(rows.present.sum()))
    ok &= is_apart | ~exists | (l2 > 0)
    return Inverse(
        found.upper, basis, None, no, NullSpace(exists, is_exact, is_apart, are_independent), ok
    )


def _with_matched_intercept(objective: Objective, null_basis: Array) -> Array:
    """A decomposition leaves in the intercept many roundings of the largest dependent column.
    Taken from the other entries, so that the mean margin stays put, it keeps less than one."""
    if not objective.rows.intercept:
        return null_basis
    sums = objective.rows.rmatvec(objective.weights[:, None])[:, 0]
    matched = -ops.divide(sums[:-1], sums[-1]) @ null_basis[:-1]
    return null_basis.at[-1].set(jnp.where(null_basis[-1] == 0, 0, matched))


def _column(rows: Rows) -> Array:
    return jnp.zeros((rows.num_columns, 1), rows.dtype)


def diagonal(key: Array, objective: Objective, curvature: Array) -> Inverse:
    method, yes = Diagonal(key, objective), jnp.array(True)
    build = method.built_at(objective, curvature, yes)
    return Inverse(
        None, None, build.state, yes, NullSpace(yes, ~yes, ~yes, ~yes), build.status == 0
    )


def _factor(
    key: Array, objective: Objective, curvature: Array, least_eigenvalue: Array
) -> factor.HessianFactor:
    """The solver's own first choice, unless it is weak enough to hide a null space."""
    rows, sampled = objective.rows, Sampled(key, objective, thorough=False)
    build = sampled.built_at(objective, curvature, jnp.array(False))
    upper = build.state.factor.upper
    eigenvalue = factor.smallest_eigenpair(upper)[0]
    # x is off along a null space by ε over the eigenvalue, and its derivative in l2 divides again.
    may_hide = (eigenvalue**2 < least_eigenvalue) & (_penalty_share(objective, upper) > 0.5)
    is_strong = build.trusted & (eigenvalue > least_eigenvalue) & ~may_hide
    none = jnp.zeros_like(upper)
    return control.cond(
        is_strong,
        lambda: factor.HessianFactor(upper, none, none, is_strong),
        lambda: factor.factor_by_qr(
            rows.weighted(curvature), objective.l2, rows.penalized, rows.weighted(objective.weights)
        ),
    )


def _penalty_share(objective: Objective, upper: Array) -> Array:
    """The most that l2 contributes to the curvature along any direction, by power iteration."""
    penalty = objective.l2 * objective.rows.penalized[:, None]
    return ops.power_iteration(
        lambda v: ops.cholesky_solve(upper, penalty * v),
        len(upper),
        upper.dtype,
        _POWER_ITERATIONS,
    )[0]
