"""The paper, from top to bottom: the local regularizer, one worker, many, and their mean.

Dereziński, Bartan, Pilanci and Mahoney, "Debiasing Distributed Second Order Optimization with
Surrogate Sketching and Scaled Regularization", NeurIPS 2020.

The objective is a sum of losses, where the paper has a mean, plus (λ/2)‖x‖². At x its Hessian is
H = AᵀA + λI, where A is the features times the root of the loss's curvature, and its gradient is
g = Aᵀr + λx; for ridge, r is the residuals. An intercept is a last column of A that λ leaves out.

Each of q workers draws an m × n sketch S and puts B = SA in the place of A. An inverse is not
linear, so although E[BᵀB] = AᵀA, the workers' mean is biased, however large q is. The paper
removes that bias by two changes: S is a surrogate sketch, and the workers regularize by
λ′ = λ(1 − d_λ/m) in place of λ.

This is the code that runs. `_workers` calls it with each batch of sketches, and sees to devices,
compilation and error bars. The surrogate is in `sketches/_surrogate.py`, and the iteration of
Theorems 2 and 10 in `_solver/newton_sketch.py`. A first reading can skip what mentions a `portion`
or a `dealt_size`, which serve workers that share out the rows and are not in the paper.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._linalg import Rows, ops
from jsketch._runtime import Status, checks, control, fail_if, first_failure, ok, status
from jsketch._workers import (
    Average,
    Averager,
    Draw,
    Ensemble,
    Estimate,
    LocalL2,
    Pool,
    Regularizer,
    SketchedSystem,
    Stream,
    System,
    Total,
    Worker,
    checked_ensemble,
    driver,
    effective_dimension_for,
    raising,
    status_of_l2,
)
from jsketch.problems import Objective, Problem, checked_point, refuse_softmax
from jsketch.sketches import Prepared, Sketch

__all__ = ["newton_step", "scaled_l2", "sketch_and_solve"]

_MOST_ITERATIONS = 40
# Sketching a row's gradient divides it by the root of the row's curvature. Below this share of
# the largest curvature, the row's gradient enters exactly instead, which is just as unbiased.
_FLAT_CURVATURE = 1e-4


# 1. The local regularizer λ′ = shrink · λ.
# The ratio keeps the Newton sketch's factor λ/λ′ = m/(m − d_λ) defined at λ = 0.


def scaled_l2(l2: ArrayLike, effective_dimension: ArrayLike, size: ArrayLike) -> Array:
    """The local regularizer λ′ = λ(1 − d_λ/m) that removes a surrogate sketch's bias.

    Raises:
        ValueError: If `size` does not exceed `effective_dimension`. Under `jit` that gives NaN.

    Examples:
        >>> round(float(scaled_l2(10.0, 11.88, 20)), 2)
        4.06
    """
    arguments = {"l2": l2, "effective_dimension": effective_dimension, "size": size}
    strength, dimension, rows = (
        checks.nonnegative(name, value, None, np.shape(value)) for name, value in arguments.items()
    )
    both_known = checks.known(dimension) is not None and checks.known(rows) is not None
    if both_known and np.any(np.asarray(rows) <= np.asarray(dimension)):
        raise ValueError(status.explain(status.Status.SKETCH_TOO_SMALL, dimension))
    dtype = jnp.result_type(float, *(v for v in arguments.values() if hasattr(v, "dtype")))
    shrink = scaled_shrink(jnp.asarray(dimension, dtype), jnp.asarray(rows, dtype))
    strength = jnp.asarray(strength, dtype)
    return jnp.where((shrink > 0) & (shrink <= 1) & (strength >= 0), strength * shrink, jnp.nan)


def scaled_shrink(effective_dimension: Any, size: Any, correction: Array | None = None) -> Any:
    """λ′/λ = 1 − d_λ/m (Theorem 1).

    A sketch that repeats no row varies less, by the finite population `correction` 1 − m/n, and
    then λ′/λ = (1 − d_λ/m)/(1 − d_λ/n).
    """
    shrink = 1 - effective_dimension / size
    if correction is None:
        return shrink
    return jnp.where(correction == 0, 1, shrink / _unsampled(shrink, correction))


def prepare(
    rows: Rows,
    l2: Array,
    ensemble: Ensemble,
    targets: Array | None = None,
    prepared: Prepared | None = None,
) -> Pool:
    """What all the workers share: the sketch's preparation, d_λ, and λ′ unless each finds its own.

    Args:
        targets: r, [n, k], which the workers sketch with the rows.
        prepared: The sketch's preparation, if an earlier one still holds.
    """
    targets = jnp.zeros((rows.num_local, 0), rows.dtype) if targets is None else targets
    ensemble = ensemble.planned(rows, targets.shape[1])
    prepared = prepared or ensemble.sketch.prepare(rows, l2)
    dimension, known = effective_dimension_for(ensemble, prepared, rows, l2)
    if ensemble.rule == "scaled":
        size = ensemble.sketch.size if prepared.dealt_size is None else prepared.dealt_size
        shrink = scaled_shrink(dimension, size, prepared.correction)
        regularizer = Regularizer(dimension, shrink, shrink * l2)
        too_small = shrink <= ops.epsilon(l2.dtype) * (dimension + 1)
        chosen = fail_if(too_small, Status.SKETCH_TOO_SMALL)
    elif (given := ensemble.given_l2) is not None:
        regularizer, chosen = Regularizer.given(dimension, given, l2), status_of_l2(given)
    else:
        regularizer, chosen = Regularizer(dimension, jnp.ones_like(l2), l2), ok()
    code = first_failure(prepared.status, known, chosen)
    return Pool.of(ensemble, rows, l2, targets, prepared, regularizer, code)


def _own_regularizer(pool: Pool, draw: Draw, sketched: SketchedSystem) -> tuple[Regularizer, Array]:
    """One worker's λ′, and a status. "adaptive" and a caller's function look at its sketch."""
    ensemble, l2, common, portion = pool.ensemble, pool.l2, pool.regularizer, draw.portion
    if ensemble.rule == "adaptive":
        size = portion.size if portion else ensemble.sketch.size
        shrink = adaptive_shrink(sketched.effective_dimension, l2, size, pool.prepared.correction)
        shrink = jnp.fmax(shrink, portion.least_shrink) if portion else shrink
        found = Regularizer(common.effective_dimension, shrink, shrink * l2)
        return found, fail_if(shrink <= 0, Status.SKETCH_TOO_SMALL)
    if ensemble.function:
        local_l2 = ensemble.function(pool.uncentered(draw.matrix), l2)
        local_l2 = jnp.where(portion.weight > 0, local_l2, l2) if portion else local_l2
        return Regularizer.given(common.effective_dimension, local_l2, l2), status_of_l2(local_l2)
    return common, ok()


# 2. One worker. It is the same whether its factor is dropped after one system or kept for many.


def factor(pool: Pool, draw: Draw) -> Worker:
    """Factors BᵀB + λ′I, for the worker's sketch B = `draw.matrix`."""
    sketched = SketchedSystem.of(draw.matrix, pool.rows.intercept, draw.kernel)
    (_, shrink, local_l2), chosen = _own_regularizer(pool, draw, sketched)
    log_weight = jnp.zeros_like(shrink)
    if portion := draw.portion:  # A partition's worker counts by its rows, and may have none.
        log_weight, is_empty = jnp.log(portion.weight), portion.weight == 0
        sketched, local_l2 = sketched.solvable(is_empty), local_l2 + (is_empty & (local_l2 == 0))
    found, is_definite = sketched.factor(local_l2)
    if pool.ensemble.determinantal:  # Table 1's baseline weighs a worker by det(BᵀB + λ′I).
        log_weight += found.log_determinant
    code = first_failure(draw.status, chosen, fail_if(~is_definite, Status.SINGULAR_SKETCH))
    return Worker(draw.number, found, draw.targets, shrink, log_weight, code)


def solve(worker: Worker, system: System) -> tuple[Array, Array]:
    """v = (BᵀB + λ′I)⁻¹ (Bᵀ Sr + λ′ offset + (λ′/λ) exact), and a status.

    The gradient is split as g = Aᵀr + λ offset + exact, where r is sketched and `exact` is not.
    For a surrogate sketch and the scaled λ′, E[v] = H⁻¹g: by Theorem 6 for the first two terms,
    and by Theorem 7 for the third.
    """
    rhs = worker.shrink * system.exact
    if system.offset is not None:
        rhs += worker.factor.local_l2 * system.offset
    value, is_settled = worker.factor.refined_solve(rhs, worker.targets)
    # With λ′ = 0 the Newton sketch's factor λ/λ′ is infinite, and the step would vanish.
    is_singular = ~is_settled | ((worker.shrink == 0) & system.exact.any())
    return value, first_failure(worker.status, fail_if(is_singular, Status.SINGULAR_SKETCH))


# 3. Many workers, and their mean. They come in batches, so memory is flat in their number.


def factor_all(pool: Pool, draws: Draw) -> Worker:
    return jax.vmap(lambda draw: factor(pool, draw))(draws)


def add_solutions(averager: Averager, total: Total, workers: Worker, system: System) -> Total:
    """Adds a batch to the running mean (1/q) Σₖ vₖ, whose error falls as 1/√q (see Lemma 8)."""
    solutions, codes = jax.vmap(solve, (0, None))(workers, system)
    return averager.including(total, workers, solutions, codes)


def _add_batch(stream: Stream, total: Total, draws: Draw) -> Total:
    return add_solutions(stream.averager, total, factor_all(stream.pool, draws), stream.system)


def mean_solution(key: Array, pool: Pool, system: System, code: Array) -> Average:
    """Of all the workers, within a larger program. None runs if `code` is already a failure."""
    return Stream.of(pool, system, code).run(key, _add_batch)


# 4. The two estimators, which differ in the right-hand side.


def _with_exact_gradient(
    objective: Objective, rows: Rows, x: Array, margins: Array, ensemble: Ensemble
) -> tuple[Pool, System]:
    """The Newton sketch: v = (λ′/λ)(BᵀB + λ′I)⁻¹ g."""
    return prepare(rows, objective.l2, ensemble), System(objective.gradient(x, margins))


def _with_sketched_gradient(
    objective: Objective, rows: Rows, x: Array, margins: Array, ensemble: Ensemble
) -> tuple[Pool, System]:
    """Sketch-and-solve: v = (BᵀB + λ′I)⁻¹ (Bᵀ Sr + λ′x), and the estimate is x − v."""
    slopes, exact = objective.slopes(margins), jnp.zeros_like(x)
    if not objective.loss.is_quadratic:
        curvature = ops.divide(objective.curvature(margins), objective.weights)
        is_flat = (curvature <= _FLAT_CURVATURE * rows.largest(curvature.max()))[:, None]
        exact = objective.rows.rmatvec(jnp.where(is_flat, slopes, 0))
        slopes = jnp.where(is_flat, 0, slopes)
    targets = ops.divide(slopes, rows.scale[:, None])
    return prepare(rows, objective.l2, ensemble, targets), System(exact, objective.from_center(x))


_NEWTON_STEP = driver.Estimator(_with_exact_gradient, _add_batch, is_iterate=False)
NEXT_ITERATE = driver.Estimator(_with_sketched_gradient, _add_batch, is_iterate=True)


def sketch_and_solve(
    key: Array,
    problem: Problem,
    sketch: Sketch,
    *,
    num_workers: int,
    x: ArrayLike | None = None,
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: bool | Callable[[int], Any] | None = None,
) -> Estimate:
    """Estimates the next Newton iterate from `x`; for ridge, the minimiser.

    Each worker sketches both the Hessian and the gradient, and for ridge returns
    argmin ½‖SAx − Sb‖² + (λ′/2)‖x‖². With a surrogate sketch and the scaled λ′ this has no bias
    (Theorems 1 and 6), so the error falls as 1/√`num_workers`.

    Args:
        key: Worker k uses `fold_in(key, k)`, whatever the batch size or the mesh.
        problem: From `jsketch.problems`.
        sketch: From `jsketch.sketches`.
        num_workers: How many independent sketches to average.
        x: The current iterate, zero by default.
        local_l2: The workers' regularizer λ′: `"scaled"` for λ(1 − d_λ/m), which is divided by
            1 − d_λ/n if the sketch repeats no row, `"global"` for λ,
            `"adaptive"` for each worker's own estimate of the scaled one, a number, or a JAX
            function `rule(B, l2)` of a worker's sketched rows B. The default is `"scaled"`,
            except that it is `"global"` under determinantal averaging or a reweighted sketch,
            and `"adaptive"` for a partition.
        average: `"uniform"`, or `"determinantal"` to weigh by each local Hessian's determinant.
        batch_size: The most workers in memory at once on a device; by default from a memory budget.
        mesh: Devices to spread the workers over.
        keep_workers: Also returns each worker's estimate.
        progress: True shows a bar, outside `jit`. A function is called with the number of workers
            that have finished since its last call, as a bar's `update` is.

    Raises:
        ValueError: For bad input, a sketch size of d_λ or less, or a request over the memory
            limit. Under `jit`, what depends on values sets the status instead.
    """
    x = checked_point(refuse_softmax(problem, "sketch_and_solve"), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = driver.estimate(NEXT_ITERATE, checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


def newton_step(
    key: Array,
    problem: Problem,
    x: ArrayLike,
    sketch: Sketch,
    *,
    num_workers: int,
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: bool | Callable[[int], Any] | None = None,
) -> Estimate:
    """Estimates the Newton step H⁻¹g at `x`, so that the next iterate is `x − value`.

    Each worker returns Ĥ⁻¹g for the exact gradient g and Ĥ = (λ/λ′)(AᵀSᵀSA + λ′I). With a
    surrogate sketch and the scaled λ′, E[Ĥ⁻¹] = H⁻¹ (Theorem 7). See `sketch_and_solve` for
    the arguments.
    """
    x = checked_point(refuse_softmax(problem, "newton_step"), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    result = driver.estimate(_NEWTON_STEP, checks.key(key), problem, x, ensemble)
    return status.report(result, raising(ensemble))


# 5. Beyond the paper: λ′ for rows that are not repeated, and from a worker's own sketch.


def _unsampled(shrink: Array, correction: Array) -> Array:
    """1 − d_λ/n, from 1 − d_λ/m. It is kept positive."""
    return jnp.where(correction == 0, 1, correction + (1 - correction) * jnp.maximum(shrink, 0))


def adaptive_shrink(
    dimension_at: Callable[[Array], tuple[Array, Array]],
    l2: Array,
    size: Array | int,
    correction: Array | None = None,
) -> Array:
    """The root of λ′/λ = 1 − d_λ′(B)/m, for a worker that cannot know d_λ; or zero if it has none.

    The difference of the two sides is convex and positive at λ′ = λ, so
    Newton's method from there descends to the largest root, or past zero when there is none.

    Args:
        dimension_at: From λ′ to the sketch's d_λ′ and its derivative in −log λ′.
    """
    tolerance = ops.epsilon(l2.dtype) ** 0.5

    def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shrink, _ = carry
        dimension, rate = dimension_at(shrink * l2)
        if correction is not None:
            rate *= correction / _unsampled(1 - dimension / size, correction) ** 2
        slope = 1 - rate / (shrink * size)
        following = shrink - (shrink - scaled_shrink(dimension, size, correction)) / slope
        following = jnp.where((slope > 0) & (following > tolerance), following, 0)
        return count + 1, following, (following > 0) & (following < (1 - tolerance) * shrink)

    def solve(_: Any, start: Array) -> Array:
        carry = jnp.int32(0), start, jnp.array(True)
        return control.while_loop(lambda c: c[2] & (c[0] < _MOST_ITERATIONS), descend, carry)[1]

    return lax.custom_root(
        lambda shrink: shrink - scaled_shrink(dimension_at(shrink * l2)[0], size, correction),
        control.vary(jnp.ones_like(l2)),
        solve,
        lambda linearized, value: value / linearized(jnp.ones_like(value)),
    )
