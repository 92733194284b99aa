"""Derivatives of the minimiser, from the condition that the gradient stays zero there."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import Status, transforms
from jsketch._matrix import sharding
from jsketch._model import Objective, Problem, as_columns, losses, run
from jsketch._solver import program, tuning
from jsketch._solver.solution import Solution


def differentiable_minimize(key: Array, problem: Problem, settings: program.Settings) -> Solution:
    solution = _minimize(*lax.stop_gradient((key, problem, settings)))
    x = _minimizer(problem, solution.x, solution.status, key, settings.tol)
    return dataclasses.replace(solution, x=x)


compiled_minimize = jax.jit(functools.partial(program.minimize, thorough=True))
# Under vmap a branch turns into running both sides, which here would mean every fallback at
# every step. Problems are solved one after another instead.
_minimize = jax.custom_batching.sequential_vmap(compiled_minimize)


@jax.custom_jvp
def _minimizer(problem: Problem, x: Array, status: Array, key: Array, tol: Array) -> Array:
    return x


def _minimizer_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, _, status, key, tol = primals
    x = _minimizer(*primals)

    def solve(_: Any, rhs: Array) -> Array:
        found = _solve_with_hessian(key, *lax.stop_gradient((problem, x, tol)), rhs)
        # A derivative has no status, so a failure of either solve makes it NaN.
        return jnp.where((status == Status.OK) & found.ok, found.x, jnp.nan)

    _, gradient_tangent = transforms.partial_jvp(lambda p: p.gradient(x), primals[:1], tangents[:1])
    return x, lax.custom_linear_solve(
        lambda v: jax.jvp(problem.gradient, (x,), (v,))[1], -gradient_tangent, solve, symmetric=True
    )


_minimizer.defjvp(_minimizer_jvp, symbolic_zeros=True)


def _solve_with_hessian(key: Array, problem: Problem, x: Array, tol: Array, rhs: Array) -> Solution:
    """H⁻¹ rhs is the minimiser of a ridge problem weighted by the curvature."""

    def curvature(objective: Objective, x: Array) -> Array:
        return objective.curvature(objective.rows.matvec(as_columns(x)))

    quadratic = dataclasses.replace(
        problem,
        _targets=jax.tree.map(jnp.zeros_like, problem._targets),
        _weights=run(curvature, problem, x, returns=sharding.BY_ROW),
        _center=None,
        _tilt=-rhs,
        _loss=losses.Squared(),
    )
    return _minimize(key, quadratic, program.Settings(tol, tuning.DERIVATIVE_STEPS))
