"""Workers that precondition one system, for a client that calls on them thousands of times.

Their errors cost only iterations. So they refine nothing, keep no error bars, and leave it to
the next call to correct a λ that their sketches could not bear.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import Dense, Outer, OuterRows, Rows, ops, rounds
from jsketch._runtime import Status, device, first_failure, hashed_key, ok, pytree, static
from jsketch._workers import Ensemble, Factor, is_dual, status_of_l2
from jsketch.estimators import scaled_shrink
from jsketch.optimizers._usual.units import in_units

_NUM_PROBES = 4
# The rows and their Gram matrix, each with a copy on the way.
_COPIES = 2


@pytree
class Passing:
    """This device's workers.

    Attributes:
        gains: What each one's solution counts for in the mean, which is zero for padding.
        units: Of the columns. The rest is of the rows in these units.
        l2: The λ that they stand in for.
        trace: Of rowsᵀ rows, as they estimate it.
        effective_dimension: Likewise d_λ, where a worker that failed says that it is its size.
    """

    factors: Factor
    gains: Array
    units: Array
    l2: Array
    trace: Array
    effective_dimension: Array
    status: Array
    axes: tuple[str, ...] = static()

    def apply(self, rhs: Array) -> Array:
        """Their mean of Ĥ⁻¹ rhs, up to a factor; for a worker that failed, Ĥ is λ′I."""
        rhs = self.units * rhs

        def solve(factor: Factor) -> Array:
            value = factor.solve(rhs[:, None])[:, 0]
            return jnp.where(_is_definite(factor), value, rhs / factor.local_l2)

        return self.units * _mean(self.gains, _each(solve, self.factors), self.axes)


class _Sketched(NamedTuple):
    matrix: Any
    gram: Array


def passing_workers(
    key: Array,
    rows: Rows,
    ensemble: Ensemble,
    least_l2: Array,
    choose_units: Callable[[Any], OuterRows],
    choose_l2: Callable[[Array, Array], Array],
    guess: Array,
) -> Passing:
    """Draws and factors the workers. A draw depends on the key and the worker's number alone.

    Args:
        least_l2: The λ that a given λ′ is meant for. What λ has more, λ′ gets too.
        choose_units: From a sketch of the rows to its `column_units`.
        choose_l2: From the trace of rowsᵀ rows and the units to λ, which is raised if rounding
            would swallow it.
        guess: At d_λ, for λ′, unless preparing the sketch finds it.
    """
    sketch, count, mesh = ensemble.sketch, ensemble.num_workers, ensemble.mesh
    axes = tuple(mesh.axis_names) if mesh else ()
    share = math.ceil(count / mesh.size) if mesh else count
    numbers = jnp.arange(share, dtype=jnp.int32) + (share * lax.axis_index(axes) if axes else 0)
    gains = (numbers < count).astype(rows.dtype) / count

    def l2_for(trace: Array) -> Array:
        l2 = jnp.maximum(choose_l2(trace, _flat(units)), ops.epsilon(rows.dtype) * trace)
        return jnp.where(l2 == 0, 1, l2)  # With no curvature at all, any λ preconditions alike.

    l2 = jnp.ones((), rows.dtype)
    if sketch._needs_l2:  # It has all the rows at hand, and their trace.
        every = jnp.arange(rows.num_rows, dtype=jnp.int32)
        units = rounds.agreed(choose_units(rows.take(every)), axes)
        rows = dataclasses.replace(rows, matrix=Dense(in_units(rows.matrix.take(every), units)))
        l2 = l2_for(trace := rows.column_squares().sum())
    sketch = sketch.for_workers(rows, count)
    prepared = sketch.prepare(rows, l2)
    keys = jax.vmap(hashed_key, (None, 0))(key, numbers)

    def drawn(drawing: tuple[Array, Any]) -> tuple[Any, Array]:
        operator = sketch.complete(prepared, rows, *drawing)
        matrix = operator._compact(rows)
        return matrix, sketch.status_after(operator._status, matrix)

    matrices, statuses = _each(
        drawn, (keys, sketch.presample(prepared, rows, jnp.stack([keys] * 2)))
    )
    if not sketch._needs_l2:
        units = rounds.agreed(choose_units(jax.tree.map(lambda leaf: leaf[0], matrices)), axes)
        matrices = in_units(matrices, units)
    workers = _each(_with_gram, matrices)
    device.require(
        _COPIES * sum(leaf.nbytes for leaf in jax.tree.leaves(workers)),
        f"Holding {share:,} sketches of {prepared.capacity:,} rows",
        "Use a smaller sketch, or fewer workers.",
    )
    if not sketch._needs_l2:
        trace = _mean(gains, jnp.trace(workers.gram, axis1=1, axis2=2), axes)
        l2 = l2_for(trace)
    known = prepared.effective_dimension
    least = ops.epsilon(rows.dtype) * trace / 2
    local_l2 = jnp.maximum(_local_l2(ensemble, l2, guess if known is None else known), least)

    def factored(worker: _Sketched) -> tuple[Factor, Array, Array]:
        factor = Factor(ops.shifted_cholesky(worker.gram, local_l2), local_l2, worker.matrix)
        dimension = jnp.where(_is_definite(factor), _dimension(factor), sketch.size)
        # The caller's λ′ gets a factor of its own, since it would tell nothing of d_λ.
        if ensemble.function:
            given = ensemble.function(_dense(worker.matrix), l2)
        elif ensemble.given_l2 is not None:
            given = jnp.maximum(ensemble.given_l2 + (l2 - least_l2), 0)
        else:
            return factor, dimension, ok()
        status, given = status_of_l2(given), jnp.fmax(given, least)
        factor = Factor(ops.shifted_cholesky(worker.gram, given), given, worker.matrix)
        return factor, dimension, status

    factors, dimensions, rule_statuses = _each(factored, workers)
    statuses = first_failure(statuses, rule_statuses)
    dimension = _mean(gains, dimensions, axes) if known is None else jnp.fmin(known, sketch.size)
    status = jnp.max(jnp.where(gains > 0, statuses, 0))
    status = first_failure(prepared.status, lax.pmax(status, axes) if axes else status)
    is_mended_by_l2 = (status == Status.SKETCH_TOO_SMALL) | (status == Status.ILL_CONDITIONED)
    dimension = jnp.where(is_mended_by_l2, sketch.size, dimension)
    status = jnp.where(is_mended_by_l2, 0, status)
    return Passing(factors, gains, _flat(units), l2, trace, dimension, status, axes)


def _with_gram(matrix: Any) -> _Sketched:
    if isinstance(matrix, OuterRows):
        return _Sketched(matrix, matrix.kernel())
    return _Sketched(matrix, ops.row_gram(matrix if is_dual(matrix) else matrix.T))


def _dense(matrix: Any) -> Array:
    if not isinstance(matrix, OuterRows):
        return matrix
    return jnp.eye(matrix.shape[0], dtype=jax.tree.leaves(matrix)[0].dtype) @ matrix


def _flat(row: OuterRows) -> Array:
    parts = [jnp.outer(*block) if isinstance(block, Outer) else block for block in row.blocks]
    return jnp.concatenate([part.ravel() for part in parts])


def _each(function: Callable[[Any], Any], workers: Any) -> Any:
    """`vmap`, except that a single worker's products keep their plain, faster form."""
    if len(jax.tree.leaves(workers)[0]) > 1:
        return jax.vmap(function)(workers)
    only = function(jax.tree.map(lambda leaf: leaf[0], workers))
    return jax.tree.map(lambda leaf: leaf[None], only)


def _mean(gains: Array, values: Array, axes: tuple[str, ...]) -> Array:
    total = jnp.sum(gains * values.T, axis=-1)
    return lax.psum(total, axes) if axes else total


def _local_l2(ensemble: Ensemble, l2: Array, dimension: Array) -> Array:
    if ensemble.rule == "global":
        return l2
    size = ensemble.sketch.size
    return l2 * scaled_shrink(jnp.fmin(dimension, size / 2), size)


def _is_definite(factor: Factor) -> Array:
    return factor.upper[-1, -1] > 0


def _dimension(factor: Factor) -> Array:
    """The sketch's d_λ′ = tr(I − λ′(G + λ′I)⁻¹), by Hutchinson's estimate."""
    side = len(factor.upper)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (side, _NUM_PROBES))
    probes = jnp.asarray(signs, factor.upper.dtype)
    solved = factor.local_l2 * ops.cholesky_solve(factor.upper, probes)
    return jnp.maximum(ops.rough_dot(probes, probes - solved) / _NUM_PROBES, 0)
