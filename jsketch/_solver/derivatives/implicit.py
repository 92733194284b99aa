"""The rule that JAX applies to `solve`.

The gradient Aᵀs + l2·P(x − center) stays zero, so with S, N and α as in the neighbouring files

    dx = −S d(gradient) + N Nᵀ (dAᵀα + d center) − N Nᵀ (the rest of d(Aᵀs)) / l2.

Unless the null space is apart, S is the whole inverse and the other terms are left out. Then the
rule can itself be differentiated in anything. Otherwise N would have to move with the features,
and such a second derivative is NaN.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jsketch._linalg import BY_ROW, SAME, Origin, shifted
from jsketch._runtime import Status, compilation, control, transforms
from jsketch._solver import batching, costs, program, tuning
from jsketch._solver.derivatives import inverse, lost, multipliers, noise, softmax
from jsketch._solver.derivatives.found import Found
from jsketch._solver.derivatives.hessian import Hessian
from jsketch._solver.derivatives.polish import polish
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
from jsketch.problems import Objective, Problem, run


def differentiable_minimize(key: Array, problem: Problem, settings: Settings) -> Solution:
    minimum = batching.minimize(*lax.stop_gradient((key, problem, settings)))
    return dataclasses.replace(minimum.solution, x=moving_x(key, problem, settings.tol, minimum))


def moving_x(key: Array, problem: Problem, tol: Array, minimum: program.Minimum) -> Array:
    """The solution's x, with its derivative in the problem."""
    (solution, x, origin), is_softmax = minimum, problem._classes is not None
    found = Found(origin, solution.status, key, tol)
    moving = (softmax.minimizer if is_softmax else _minimizer)(problem, x, found)
    with jax.default_matmul_precision("highest"):
        change = origin.step_from_centered(moving - lax.stop_gradient(moving))
    return solution.x + change.reshape(solution.x.shape)


class _Shared(NamedTuple):
    """What every device holds of the linear system, none of it differentiated."""

    origin: Origin
    tol: Array
    aim: Array | float
    inverse: inverse.Inverse
    flags: multipliers.Flags
    hides_l2: Array


class _Sides(NamedTuple):
    """The right-hand side by rows, [n, k], and its three terms in the coefficients, [3, d, k]."""

    by_row: Array
    terms: Array

    def linked(self) -> "_Sides":
        """Unchanged, but each moves if either does: only then will JAX transpose a linear solve."""
        link = jnp.where(False, self.by_row.sum() + self.terms.sum(), 0)
        return _Sides(self.by_row + link, self.terms + link)


_SIDES = _Sides(BY_ROW, SAME)  # type: ignore[arg-type]


@jax.custom_jvp
def _minimizer(problem: Problem, x: Array, found: Found) -> Array:
    return x


def _minimizer_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, _, found), x, moves = primals, _minimizer(*primals), tangents[0]
    frozen, frozen_x = lax.stop_gradient((problem, x))
    needs_slopes = not all(
        isinstance(leaf, SymbolicZero)
        for leaf in jax.tree.leaves((moves._features, moves._weights))
    )
    prepare = _prepared(needs_slopes, moves_l2=not isinstance(moves.l2, SymbolicZero))
    shared, polished, curvature, per_row = prepare(frozen, frozen_x, found)
    result, x = x, polished + (x - frozen_x)
    slopes = _slopes(problem, x, shared, per_row)
    _, sides = transforms.partial_jvp(
        lambda moved: _sides(moved, x, shared, per_row, slopes), (problem,), (moves,)
    )
    solved = lax.custom_linear_solve(
        functools.partial(_multiply, problem, x, shared, per_row.opens),
        sides,
        lambda _, rhs: _solve(frozen, shared, curvature, per_row.opens, rhs, transposed=False),
        lambda _, rhs: _solve(frozen, shared, curvature, per_row.opens, rhs, transposed=True),
    )
    return result, solved.linked().terms.sum(axis=0)


_minimizer.defjvp(_minimizer_jvp, symbolic_zeros=True)


@functools.cache
def _prepared(needs_slopes: bool, moves_l2: bool) -> Any:
    def on_device(objective: Objective, x: Array, found: Found) -> Any:
        objective, (asked, tol) = objective.centered(found.origin), found.tolerances()
        curvature = objective.curvature(objective.rows.matvec(x))
        factored = _inverse(found.key, objective, x, curvature, tol, asked)
        factored = factored._replace(ok=factored.ok & (found.status == Status.OK))
        hessian, x = polish(Hessian(objective, factored, tol, curvature, aim=asked / tol), x)
        per_row, flags = multipliers.find(hessian, x) if needs_slopes else multipliers.none(hessian)
        hides_l2 = lost.hides_l2(hessian, x) if moves_l2 else jnp.array(False)
        shared = _Shared(found.origin, tol, hessian.aim, factored, flags, hides_l2)
        return shared, x, (hessian.curvature, hessian.curvature_error), per_row

    def prepare(problem: Problem, x: Array, found: Found) -> Any:
        return run(on_device, problem, x, found, returns=(SAME, SAME, BY_ROW, BY_ROW))

    # Under `vmap` a branch would run both sides, and so every fallback.
    return jax.custom_batching.sequential_vmap(compilation.jit(prepare))


def _inverse(
    key: Array, objective: Objective, x: Array, curvature: Array, tol: Array, asked: Array
) -> inverse.Inverse:
    """Chosen as the solver chooses, but by a trial solve where that tries the diagonal first."""
    rows = objective.rows
    factored = functools.partial(inverse.factored, key, objective, curvature, asked)
    if costs.factors_at_once(rows):
        return factored()
    cheap = inverse.diagonal(key, objective, curvature)
    if not costs.can_factor(rows):
        return cheap
    hessian = Hessian(objective, cheap, tol, curvature)
    side = noise.generic(jnp.arange(rows.num_columns), 1, rows.dtype)
    trial = hessian.solve(jnp.zeros_like(curvature)[:, None], side, checks_margins=True)
    suffices = cheap.ok & (trial.error_ratio[0] <= 1) & ~lost.hides_l2(hessian, x)
    blank = control.zeros_like_result(factored)
    return control.cond(
        suffices,
        lambda: cheap._replace(upper=blank.upper, basis=blank.basis),
        lambda: factored()._replace(diagonal=cheap.diagonal),
    )


@compilation.jit
def _slopes(problem: Problem, x: Array, shared: _Shared, per_row: multipliers.Multipliers) -> Any:
    """The slopes, those for a unit of weight, and α: constants to the first derivative only."""

    def on_device(objective: Objective, x: Array, shared: _Shared, per_row: Any) -> Any:
        objective = objective.centered(shared.origin)
        margins = objective.rows.matvec(x)
        slopes = objective.slopes(margins) + objective.weights[:, None] * per_row.correction
        opening = jnp.where(per_row.opens, objective.unweighted(objective.loss.slope, margins), 0)
        marker = underivable(x.sum(), shared.inverse.null.is_apart)
        return slopes, opening, per_row.multipliers + (marker - lax.stop_gradient(marker))

    return run(on_device, problem, x, shared, by_row=(per_row,), returns=BY_ROW)


@compilation.jit
def _sides(problem: Problem, x: Array, shared: _Shared, per_row: Any, slopes: Any) -> _Sides:
    """Their tangent in the problem is the right-hand side."""

    def on_device(objective: Objective, x: Array, shared: _Shared, per_row: Any, held: Any) -> Any:
        objective, (slopes, opening, alpha) = objective.centered(shared.origin), held
        rows, margins = objective.rows, objective.rows.matvec(x)
        # A row of zero weight is dropped even if its slope overflows, and so would its derivative.
        overflows = ~jnp.isfinite(objective.unweighted(objective.loss.slope, margins)).all(axis=1)
        weights = underivable(objective.weights, overflows)[:, None]
        by_row = objective.slopes(margins) + weights * per_row.correction
        pulled = rows.rmatvec(jnp.hstack([slopes, alpha, per_row.residuals]))
        gradient, along_null, residual = jnp.split(pulled, 3, axis=1)
        # A NaN must reach only the inputs that it is for, so these select and do not multiply.
        opened = lax.stop_gradient(rows).rmatvec(jnp.where(per_row.opens, weights * opening, 0))
        terms = [
            -gradient - underivable(objective.l2, shared.hides_l2) * objective.from_center(x),
            along_null + rows.penalized[:, None] * objective.center,
            -opened - jnp.where(shared.flags.has_residuals, residual, 0),
        ]
        return _Sides(-by_row, jnp.stack(terms)).linked()

    return run(on_device, problem, x, shared, by_row=(per_row, slopes), returns=_SIDES)


@compilation.jit
def _multiply(problem: Problem, x: Array, shared: _Shared, opens: Array, unknown: _Sides) -> _Sides:
    """The system that `_solve` inverts, which JAX uses only for derivatives of derivatives."""

    def on_device(
        objective: Objective, x: Array, shared: _Shared, terms: Array, *own: Array
    ) -> Any:
        (opens, residual), is_apart = own, shared.inverse.null.is_apart
        matrix = jax.tree.map(lambda leaf: underivable(leaf, is_apart), objective.rows.matrix)
        objective = dataclasses.replace(
            objective,
            rows=dataclasses.replace(objective.rows, matrix=matrix),
            weights=underivable(objective.weights, opens[:, 0]),
        ).centered(shared.origin)
        rows = dataclasses.replace(objective.rows, matrix=shifted.formed(objective.rows.matrix))
        l2 = objective.l2
        curvature = objective.curvature(rows.matvec(x))[:, None]
        first = l2 * rows.penalized[:, None] * terms[0] - rows.rmatvec(residual)
        by_row = residual + curvature * rows.matvec(terms[0])
        return _Sides(by_row, jnp.stack([first, terms[1], l2 * terms[2]])).linked()

    unknown = unknown.linked()  # For the transposed system.
    own = opens, unknown.by_row
    return run(on_device, problem, x, shared, unknown.terms, by_row=own, returns=_SIDES)


@compilation.jit
def _solve(
    problem: Problem,
    shared: _Shared,
    curvature: Any,
    opens: Array,
    rhs: _Sides,
    *,
    transposed: bool,
) -> _Sides:
    """A derivative has no status, so whatever fails here is NaN."""

    def on_device(objective: Objective, shared: _Shared, terms: Array, *own: Any) -> _Sides:
        objective, ((curvature, error), opens, by_row) = objective.centered(shared.origin), own
        hessian = Hessian(objective, shared.inverse, shared.tol, curvature, error, shared.aim)
        weights = curvature[:, None]
        given = -weights * by_row if transposed else by_row
        *found, error_ratio = hessian.solve(given, terms[0], checks_margins=transposed)
        is_accurate = shared.inverse.ok & (error_ratio <= tuning.DERIVATIVE_SLACK)
        value, margins = (jnp.where(is_accurate[None, :], part, jnp.nan) for part in found)
        by_row = by_row + margins if transposed else by_row - weights * margins
        along_null = lost.along_null(
            hessian, shared.flags, terms[1], terms[2], opens if transposed else None
        )
        return _Sides(by_row, jnp.stack([value, *along_null]))

    own = curvature, opens, rhs.by_row
    return run(on_device, problem, shared, rhs.terms, by_row=own, returns=_SIDES)


@jax.custom_jvp
def underivable(value: Array, where: Array) -> Array:
    """`value`, with a derivative that is NaN `where` that holds."""
    return value


@underivable.defjvp
def _underivable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, where = primals
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value, tangents[0]
    factor = jnp.where(where, jnp.nan, 1).astype(value.dtype)
    # Under `vmap` JAX needs the value to be mapped wherever its tangent is.
    return underivable(jnp.where(where, value, value), where), factor * tangents[0]
