"""The derivative of softmax regression's minimiser: dx = −H⁻¹ d(gradient), by conjugate gradients.

No null space is set apart, so where H is singular the derivative is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import krylov, ops
from jsketch._runtime import compilation, control, transforms
from jsketch._solver import tuning
from jsketch._solver.derivatives.found import Found
from jsketch._solver.softmax import choices
from jsketch._solver.softmax.hessian import Hessian
from jsketch._solver.softmax.newton import preconditioning
from jsketch._solver.stopping import Criteria
from jsketch.problems import Objective, Problem, Softmax, run


@jax.custom_jvp
def minimizer(problem: Problem, x: Array, found: Found) -> Array:
    return x


def _minimizer_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, _, found), x = primals, minimizer(*primals)
    _, moved = transforms.partial_jvp(lambda p: _gradient(p, x, found), (problem,), tangents[:1])
    step = lax.custom_linear_solve(
        lambda v: jax.jvp(lambda x: _gradient(problem, x, found), (x,), (v,))[1],
        moved,
        lambda _, rhs: _solve(*lax.stop_gradient((problem, x)), found, rhs),
        symmetric=True,
    )
    return x, -step


minimizer.defjvp(_minimizer_jvp, symbolic_zeros=True)


@compilation.jit
def _gradient(problem: Problem, x: Array, found: Found) -> Array:
    def on_device(objective: Objective, x: Array, found: Found) -> Array:
        objective, x = objective.centered(found.origin), objective.canonical(x)
        return objective.canonical(objective.gradient(x, objective.rows.matvec(x)))

    return run(on_device, problem, x, found)


@compilation.jit
def _solve(problem: Problem, x: Array, found: Found, rhs: Array) -> Array:
    return run(_solved, problem, x, found, rhs)


def _solved(uncentered: Softmax, x: Array, found: Found, rhs: Array) -> Array:
    """Each round starts from the true residual, and what it adds measures the error before it."""
    objective = uncentered.centered(found.origin)
    classes, (asked, tol) = objective.classes, found.tolerances()
    curvature = objective.curvature(objective.rows.matvec(x))
    hessian, curvatures = Hessian.at(objective, curvature), objective.class_curvatures(curvature)
    criteria = Criteria.of(objective, tol)
    method = choices.spanning(found.key, objective)
    build = method.built_at(objective, curvatures, jnp.array(False))
    precondition = preconditioning(method, build, classes, curvatures)
    rhs = classes.summing_to_zero(rhs)

    def multiply(v: Array) -> Array:
        return hessian.times(classes.unfold(v)).reshape(-1, 1)

    def refine(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, value, _ = last
        residual = rhs - multiply(value)
        unit = ops.norm(residual)[None, :]
        residual = ops.divide(residual, unit)
        forcing = jnp.where(rounds == 0, asked, 1) * tuning.LEAST_FORCING
        target = jnp.maximum(forcing, 10 * ops.epsilon(x.dtype)) ** 2
        target *= jnp.abs(jnp.vdot(*precondition(residual)))
        solve = krylov.conjugate_gradients(multiply, precondition, residual, target)
        change = unit * solve.solution
        error = criteria.relative_error(objective, 1 / classes.count, change, value + change)
        error = jnp.where(change.any(), error, 0)
        return rounds + 1, value + change, jnp.where(solve.solved, error, jnp.inf)

    _, value, error = control.while_loop(
        lambda last: (last[0] < tuning.DERIVATIVE_ROUNDS) & (last[2] > asked),
        refine,
        (jnp.int32(0), jnp.zeros_like(rhs), jnp.full_like(tol, jnp.inf)),
    )
    is_sound = (found.status == 0) & (build.status == 0) & build.trusted
    return jnp.where(is_sound & (error <= tuning.DERIVATIVE_SLACK * tol), value, jnp.nan)
