"""Sketches that sample rows independently, with replacement."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import (
    Leverage,
    RowDistribution,
    Rows,
    approximate_leverage,
    convert,
    exact_leverage,
    ops,
    sharding,
    uncentered,
)
from jsketch._runtime import (
    Status,
    checks,
    control,
    device,
    fail_if,
    first_failure,
    ok,
    pytree,
    reprs,
    static,
)
from jsketch.sketches._base import (
    SHORTCUT_SECONDS,
    BuiltIn,
    Prepared,
    Shortcut,
    Sketch,
    Workload,
    projection_key,
    require_sketch,
)
from jsketch.sketches._operator import Operator, RowOperator

BYTES_PER_DRAWN_ROW = 64


def uniform(size: int) -> Sketch:
    """`size` rows, each equally likely."""
    return Uniform(checks.count("size", size))


def row_norm(size: int) -> Sketch:
    """`size` rows, in proportion to their squared norms."""
    return RowNorm(checks.count("size", size))


def leverage(size: int, *, approximate: bool = False) -> Sketch:
    """`size` rows, in proportion to their ridge leverage scores.

    Args:
        approximate: Estimates the scores and d_λ from random projections, with no O(nd²) step.
    """
    return ByLeverage(checks.count("size", size), bool(approximate))


def row_sampling(size: int, probabilities: Any) -> Sketch:
    """`size` rows, in proportion to `probabilities`, which must be positive on non-zero rows."""
    probabilities = checks.real_array("probabilities", probabilities)
    if probabilities.ndim != 1:
        raise ValueError(f"probabilities must be a vector, got shape {probabilities.shape}.")
    checks.nonnegative("probabilities", probabilities, None, probabilities.shape)
    if (values := checks.visible(probabilities)) is not None and not values.any():
        raise ValueError("probabilities are all zero: give every non-zero row a positive one.")
    per_row = sharding.PerRow(convert.to_device(probabilities), "probabilities")
    return Given(checks.count("size", size), per_row)


def repays_kernel(rows: Rows, capacity: int, workload: Workload) -> bool:
    """Where workers factor m × m systems, these are submatrices of one n × n kernel matrix."""
    n, d = rows.matrix.shape
    gather_cost = 3 * device.current().scatter_cost
    saving = workload.num_workers * capacity**2 * (d - gather_cost) - n**2 * d
    is_cheaper = not rows.split and capacity < d and device.seconds(saving) >= SHORTCUT_SECONDS
    return is_cheaper and workload.has_room_for(n**2, rows)


class RowSampling(BuiltIn):
    @abc.abstractmethod
    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        """Weights in proportion to which the local rows are drawn, and a status."""

    def _leverage(self, rows: Rows, l2: Array) -> Leverage | None:
        return None

    def _distribution(self, rows: Rows, found: Leverage | None) -> tuple[RowDistribution, Array]:
        weights, status = self._importance(rows, found)
        return RowDistribution.proportional_to(rows, control.defines_distribution(weights)), status

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        found = self._leverage(rows, l2)
        distribution, status = self._distribution(rows, found)
        dimension = found.dimension if found else None
        return Prepared(distribution, self.size, BYTES_PER_DRAWN_ROW * self.size, status, dimension)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        return picking(prepared.state, self.size, *prepared.state.draw(key, self.size))

    def repays_shortcut(self, rows: Rows, workload: Workload) -> bool:
        return repays_kernel(rows, self.size, workload)

    def shortcut(self, rows: Rows, capacity: int, columns: Array) -> Shortcut:
        return _Kernel(rows.kernel(capacity))


def require_row_sampling(name: str, base: Any) -> RowSampling:
    if not isinstance(require_sketch("base", base), RowSampling):
        raise ValueError(
            f"{name} takes uniform, row_norm, leverage or row_sampling as its base, got {base}."
        )
    return base


class Uniform(RowSampling):
    size: int
    _name = "uniform"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.present.astype(rows.dtype), ok()


class RowNorm(RowSampling):
    size: int
    _name = "row_norm"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return uncentered(rows).row_squares(), ok()


class ByCurvature(RowSampling):
    """Treats the features' rows alike, and weighs each by the loss's curvature alone.

    That is known without computing any row of a Jacobian. Equal chances would spend most of a
    sketch on examples that are classified with confidence, whose curvature is nearly zero.
    """

    size: int
    _name = "by_curvature"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.scale**2, ok()


class ByLeverage(RowSampling):
    size: int
    approximate: bool = static()
    _finds_dimension = True

    def __repr__(self) -> str:
        return reprs.call("leverage", self.size, approximate=self.approximate or None)

    def _leverage(self, rows: Rows, l2: Array) -> Leverage:
        if self.approximate:
            return approximate_leverage(projection_key(), rows, l2)
        return exact_leverage(rows, l2)

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        assert found is not None
        return found.scores, found.status


class Given(RowSampling):
    size: int
    probabilities: sharding.PerRow

    def __repr__(self) -> str:
        return reprs.call("row_sampling", self.size, reprs.number(self.probabilities.values))

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        self.probabilities.require_length(rows.num_local)
        weights = self.probabilities.values.astype(rows.dtype)
        return weights, first_failure(
            fail_if(rows.any(~jnp.isfinite(weights)), Status.NONFINITE_INPUT),
            fail_if(rows.any(weights < 0), Status.NEGATIVE_INPUT),
            fail_if(rows.any((weights == 0) & (rows.row_squares() > 0)), Status.ZERO_PROBABILITY),
        )


def picking(distribution: RowDistribution, size: int, indices: Array, used: Array) -> RowOperator:
    """Those rows, with the weights of `size` independent draws; zero where they are not `used`."""
    weights = ops.divide(1, jnp.sqrt(size * distribution.probabilities[indices]))
    return RowOperator(indices, jnp.where(used, weights, 0))


@pytree
class _Kernel(Shortcut):
    kernel: Array

    def apply(self, operator: RowOperator, rows: Rows, columns: Array) -> tuple[Array, Array]:
        # The order of a worker's rows is free, and sorted ones are gathered twice as fast.
        order = jnp.argsort(operator.indices)
        indices, weights = operator.indices[order], operator.weights[order]
        entries = self.kernel.at[indices[:, None], indices[None, :]].get(mode="promise_in_bounds")
        sketch = RowOperator(indices, weights).apply(rows, columns)
        return sketch, entries * jnp.outer(weights, weights)
