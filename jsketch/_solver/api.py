"""The public solver."""

import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch import sketches
from jsketch._linalg import sharding
from jsketch._runtime import checks, compilation, device, status
from jsketch._solver import eager, tuning
from jsketch._solver.derivatives import implicit
from jsketch._solver.settings import Settings, checked_max_steps, checked_tol
from jsketch._solver.solution import Solution
from jsketch._workers import LocalL2, checked_ensemble
from jsketch.problems import (
    Problem,
    checked_point,
    placed,
    point_shape,
    refuse_softmax,
    require_problem,
)
from jsketch.sketches import require_sketch


def solve(
    key: Array,
    problem: Problem,
    *,
    method: str = "accelerated",
    sketch: sketches.Sketch | None = None,
    num_workers: int | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_iterates: bool = False,
    progress: bool = False,
    step_size: ArrayLike | None = None,
) -> Solution:
    """Minimises a problem. `solution.x` is differentiable with respect to the problem.

    Args:
        key: Seeds the sketches.
        problem: From `jsketch.problems`.
        method: `"accelerated"` takes conjugate steps on a sketched Hessian that it reuses, and
            needs no tuning. `"newton_sketch"` is the paper's iteration: `newton_step` with the
            key `fold_in(key, t)` at step t, and Armijo backtracking. For ridge, the sketch
            is prepared once for all steps.
        sketch: By default `"accelerated"` samples rows as it sees fit, and `"newton_sketch"`
            uses the surrogate of leverage sampling with 8d rows.
        num_workers: Sketches to average: by default 1, or 16 for `"newton_sketch"`, or one for
            each shard under a partition. Giving this, `sketch`, `local_l2` or `average` makes
            `"accelerated"` precondition with their average.
        x0: The start, zero by default. `"accelerated"` starts from zero if that is better.
        tol: The relative error of `x` to reach: by default 1e-7 in float64, 1e-4 in float32.
        max_steps: By default 1000, or 100 for `"newton_sketch"`.
        local_l2: As in `sketch_and_solve`. Under `"accelerated"` the default is `"adaptive"`,
            which needs no pass over the data, for any sketch but a surrogate or a reweighted one.
        average: As in `sketch_and_solve`.
        batch_size: As in `sketch_and_solve`.
        mesh: Devices to spread the workers over. Where the solver does its own sketching, they
            share out the rows of dense, tall features instead.
        keep_iterates: Records every iterate in `history.x`.
        progress: Shows the steps and the gradient's norm in a bar, outside `jit`.
        step_size: For `"newton_sketch"`, a fixed multiple of each step in place of the search, as
            the paper's rates assume. The objective may then rise.

    Examples:
        >>> import jax
        >>> from jsketch import problems
        >>> problem = problems.ridge([[1.0], [2.0]], [1.0, 2.0], l2=5.0)
        >>> round(float(solve(jax.random.key(0), problem).x[0]), 4)
        0.5
    """
    key, shape = checks.key(key), point_shape(require_problem(problem))
    dtype = problem._features.dtype
    accelerated = checks.choice("method", method, tuning.MAX_STEPS) == "accelerated"
    max_steps = checked_max_steps(max_steps, method)
    history_entries = max_steps * (3 + keep_iterates * int(np.prod(shape)))
    device.require(2 * history_entries * dtype.itemsize, "The history", "Lower max_steps.")

    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress must be True or False, got {progress!r}.")

    if step_size is not None:
        step_size = _checked_step_size(step_size, accelerated, dtype)

    ensemble = None
    wants_workers = any(option is not None for option in (sketch, num_workers, local_l2))
    if not accelerated or wants_workers or average != "uniform":
        refuse_softmax(
            problem,
            "solve with method='newton_sketch', or with sketch, num_workers, local_l2 or average,",
            "Leave those out.",
        )
        sketch = _default_sketch(shape[0], accelerated) if sketch is None else sketch
        is_surrogate = require_sketch("sketch", sketch)._is_surrogate
        rule = "adaptive" if accelerated and not is_surrogate else "scaled"
        if num_workers is None:
            split = problem._split if sketch._is_partition else None
            num_workers = len(split.counts) if split else tuning.NUM_WORKERS[method]
            if sketch._is_partition:
                num_workers = min(num_workers, problem._features.shape[0])
        ensemble = checked_ensemble(
            sketch, num_workers, dtype, local_l2, average, batch_size, mesh, default_rule=rule
        )
    elif batch_size is not None:
        checks.count("batch_size", batch_size)
    settings = Settings(
        checked_tol(tol, dtype),
        max_steps,
        ensemble,
        None if x0 is None else checked_point(problem, "x0", x0),
        accelerated,
        sharding.require_mesh("mesh", mesh),
        bool(keep_iterates),
        step_size=step_size,
    )
    if compilation.is_traced(key, problem, settings):
        return status.report(implicit.differentiable_minimize(key, problem, settings))
    found = eager.minimize(key, problem, settings, shows_progress=bool(progress))
    return status.report(placed(found, problem))


def _checked_step_size(step_size: ArrayLike, accelerated: bool, dtype: np.dtype) -> Array:
    if accelerated:
        raise ValueError(
            "step_size is for method='newton_sketch'. The accelerated method's conjugate steps "
            "need their own line search."
        )
    checked = checks.nonnegative("step_size", step_size, dtype)
    if checks.known(checked) == 0:
        raise ValueError("step_size must be positive, got 0.")
    return checked


def _default_sketch(num_columns: int, accelerated: bool) -> sketches.Sketch:
    size = max(tuning.SKETCH_ROWS_PER_COLUMN * num_columns, tuning.SMALLEST_SKETCH)
    if accelerated:
        return sketches.leverage(size, approximate=True)
    return sketches.surrogate(sketches.leverage(size))
