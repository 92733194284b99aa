"""The public path."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsketch._runtime import checks, compilation, device, status
from jsketch._solver import costs, program
from jsketch._solver.derivatives import implicit
from jsketch._solver.paths import driver
from jsketch._solver.settings import Settings, checked_max_steps, checked_tol
from jsketch._solver.solution import Solution
from jsketch.problems import (
    Limits,
    Problem,
    as_columns,
    padded,
    placed,
    point_shape,
    refuse_softmax,
    require_problem,
    shape_of_rows,
)


def solve_path(
    key: Array,
    problem: Problem,
    l2s: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    leave_one_out: bool = False,
    max_steps: int | None = None,
) -> Solution:
    """Minimises a problem for each regularizer in `l2s`, in place of its own `l2`.

    Every field of the result leads with the axis of `l2s`, so each point has its own status.
    Ridge takes one decomposition for them all. `x` is differentiable, as that of `solve` is.

    Args:
        key: Seeds the sketches.
        problem: From `jsketch.problems`.
        l2s: [m], zero or more each, in any order.
        tol: As in `solve`, for each point.
        leave_one_out: Also returns `leave_one_out_loss`: the weighted mean of each row's loss under
            the fit to the other rows. It is exact for ridge, and otherwise from one Newton step.
            Softmax regression does not have it.
        max_steps: For each point; by default 1000.

    Examples:
        >>> from jsketch import problems
        >>> problem = problems.ridge([[1.0], [2.0]], [1.0, 2.0], l2=0.0)
        >>> path = solve_path(jax.random.key(0), problem, [5.0, 15.0])
        >>> [round(float(x), 4) for x in path.x[:, 0]]
        [0.5, 0.25]
    """
    key, dtype = checks.key(key), require_problem(problem)._features.dtype
    l2s = checks.real_array("l2s", l2s, dtype)
    if l2s.ndim != 1 or not l2s.size:
        raise ValueError(f"l2s must be a list of one or more numbers, got shape {l2s.shape}.")
    l2s = checks.nonnegative("l2s", l2s, dtype, l2s.shape)
    if not isinstance(leave_one_out, bool | np.bool_):
        raise TypeError(f"leave_one_out must be True or False, got {leave_one_out!r}.")
    if leave_one_out:
        _require_leverages(problem)
    settings = Settings(
        checked_tol(tol, dtype), checked_max_steps(max_steps), leave_one_out=bool(leave_one_out)
    )
    entries = len(l2s) * (3 * settings.max_steps + int(np.prod(point_shape(problem))))
    device.require(2 * entries * dtype.itemsize, "The path", "Use fewer l2s, or lower max_steps.")
    if compilation.is_traced(key, problem, settings, l2s):
        return _differentiable(key, problem, settings, jnp.asarray(l2s))
    found = follow_now(key, problem, settings, np.asarray(l2s)).solution
    return status.report(placed(found, problem))


def _require_leverages(problem: Problem) -> None:
    remedy = "Hold out some rows instead, by giving them zero weight."
    refuse_softmax(problem, "leave_one_out", remedy)
    if not costs.can_factor(shape_of_rows(problem)):
        raise ValueError(f"leave_one_out needs a factor, and {problem} is too large. {remedy}")


def follow_now(
    key: Array,
    problem: Problem,
    settings: Settings,
    l2s: Any,
    limits: Limits = Limits(),  # noqa: B008
) -> driver.Points:
    """Outside `jit`, with a small problem padded. The result's arrays may be on the host."""
    points, _ = driver.follow(key, padded(problem, limits), settings, l2s)
    held_out = jax.tree.map(np.asarray, points.held_out)
    if held_out is not None and held_out.residuals is not None:
        held_out = held_out._replace(residuals=held_out.residuals[:, : problem._features.shape[0]])
    return points._replace(solution=driver.solution_of(points, np), held_out=held_out)


_follow = jax.custom_batching.sequential_vmap(compilation.jit(driver.follow))


def _differentiable(key: Array, problem: Problem, settings: Settings, l2s: Array) -> Solution:
    points, origin = _follow(*lax.stop_gradient((key, problem, settings, l2s)))

    def moving(l2: Array, found: Solution) -> Array:
        columns = found.x.reshape(-1, 1) if problem._classes is not None else as_columns(found.x)
        with jax.default_matmul_precision("highest"):
            minimum = program.Minimum(found, origin.to_centered(columns), origin)
        return implicit.moving_x(key, dataclasses.replace(problem, l2=l2), settings.tol, minimum)

    solution, x = driver.solution_of(points, jnp), jax.vmap(moving)(l2s, points.solution)
    if (loss := solution.leave_one_out_loss) is not None:
        # Its derivative is not known, and must not pass for zero.
        marker = implicit.underivable(x.reshape(len(x), -1)[:, 0], jnp.array(True))
        loss += marker - lax.stop_gradient(marker)
    return dataclasses.replace(solution, x=x, leave_one_out_loss=loss)
