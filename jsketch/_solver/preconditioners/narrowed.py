"""A preconditioner that works on a float32 copy of the features, in half the time.

Its rounding only perturbs the preconditioner. The gradient, and so the answer, keep their digits.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import Dense, Matrix, Rows, fold_blocks, ops, rows_per_block
from jsketch._runtime import Memo, device, once
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch.problems import Objective, Point

T = TypeVar("T")

NARROW = np.dtype(np.float32)


def cast(tree: T, dtype: np.dtype) -> T:
    return jax.tree.map(
        lambda a: jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a,
        tree,
    )


def can_narrow(rows: Rows) -> bool:
    copy_bytes = rows.num_local * rows.num_columns * NARROW.itemsize
    fits = copy_bytes <= tuning.NARROW_COPY_SHARE * device.current().memory
    return fits and rows.dtype != NARROW and not rows.matrix.is_sparse


def narrowed(objective: Objective, memo: Memo) -> Objective:
    rows: Any = objective.rows
    rest = dataclasses.replace(objective, rows=dataclasses.replace(rows, matrix=None))
    rest, matrix = cast(rest, NARROW), once(memo, "narrow copy", lambda: _copy(rows.matrix))
    return dataclasses.replace(rest, rows=dataclasses.replace(rest.rows, matrix=matrix))


def _copy(matrix: Matrix) -> Dense:
    def fill(indices: Array, _: Array, copy: Array) -> Array:
        # The last block starts early, so that every block is one slice.
        first = jnp.minimum(indices[0], n - len(indices))
        block = matrix.take(first + jnp.arange(len(indices), dtype=jnp.int32))
        return lax.dynamic_update_slice_in_dim(copy, block.astype(NARROW), first, axis=0)

    n, d = matrix.shape
    return Dense(fold_blocks(n, rows_per_block(d), fill, jnp.zeros((n, d), NARROW)))


class MixedPrecision(Preconditioner):
    """`inner` is for the `narrowed` objective. It fails if float32 is too coarse for it.

    It must keep the default `error`, `null_step` and `start_from`, which are not passed on.
    """

    def __init__(self, objective: Objective, inner: Preconditioner) -> None:
        self.objective, self.inner, self.cost = objective, inner, inner.cost
        self.review_steps, self.least_age = inner.review_steps, inner.least_age
        self.looks_ahead, self.tolerated_drift = inner.looks_ahead, inner.tolerated_drift

    @property
    def status(self) -> Array:
        return self.inner.status

    def blank(self) -> Build:
        return self._widened(self.inner.blank())

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        return self._widened(self.inner.rebuild(old, cast(iterate, NARROW), escalate))

    def apply(self, state: Any, gradient: Array) -> Array:
        unit = ops.norm(gradient)[None, :]
        return unit * self.inner.apply(state, ops.divide(gradient, unit).astype(NARROW))

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        found = self.inner.retuned(cast(build, NARROW), curvature.astype(NARROW))
        return found and self._widened(found)

    def passes(self, state: Any) -> Array | int:
        return self.inner.passes(state)

    def lags(self, state: Any, point: Point, decrement: Array, reviewed: Array) -> Array:
        return self.inner.lags(state, point, decrement, reviewed)

    def rounding_level(self, state: Any, point: Point) -> Array:
        return self.inner.rounding_level(state, point)

    def _widened(self, build: Build) -> Build:
        dtype = self.objective.rows.dtype
        wide, finer = (
            cast(build._replace(state=None), dtype),
            ops.epsilon(dtype) / ops.epsilon(NARROW),
        )
        sensitivity = jax.tree.map(lambda response: finer * response, wide.sensitivity)
        return wide._replace(state=build.state, sensitivity=sensitivity)
