"""Sketches that sample rows independently, with replacement."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import (
    Status,
    checks,
    control,
    device,
    fail_if,
    first_failure,
    linalg,
    ok,
    pytree,
    reprs,
    static,
)
from jsketch._matrix import RowDistribution, Rows, convert, sharding, uncentered
from jsketch._spectrum import Leverage, approximate_leverage, exact_leverage
from jsketch.sketches._base import (
    SHORTCUT_SECONDS,
    Drawn,
    Operator,
    Plan,
    Sampler,
    Setting,
    Shortcut,
    Sketch,
    require_sketch,
)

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


def repays_kernel(setting: Setting, capacity: int) -> bool:
    """Where workers factor m × m systems, these are submatrices of one n × n kernel matrix."""
    rows, (n, d) = setting.rows, setting.rows.matrix.shape
    gather_cost = 3 * device.current().scatter_cost
    saving = setting.num_draws * capacity**2 * (d - gather_cost) - n**2 * d
    is_cheaper = not rows.split and capacity < d and device.seconds(saving) >= SHORTCUT_SECONDS
    return is_cheaper and setting.has_room_for(n**2)


class RowSampling(Sketch):
    @abc.abstractmethod
    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        """Weights in proportion to which the local rows are drawn, and a status."""

    def _leverage(self, setting: Setting) -> Leverage | None:
        return None

    def _distribution(self, rows: Rows, found: Leverage | None) -> tuple[RowDistribution, Array]:
        weights, status = self._importance(rows, found)
        return RowDistribution.proportional_to(rows, control.defines_distribution(weights)), status

    def _prepared(self, setting: Setting) -> tuple[RowDistribution, Array, Array | None]:
        """The distribution, a status, and d_λ if that was found on the way."""

        def prepared() -> tuple[RowDistribution, Array, Array | None]:
            found = self._leverage(setting)
            return *self._distribution(setting.rows, found), found.dimension if found else None

        return setting.once("rows", prepared)

    def _prepare(self, setting: Setting) -> Sampler:
        return self._sampler(setting, *self._prepared(setting))

    def _sampler(
        self,
        setting: Setting,
        distribution: RowDistribution,
        status: Array,
        dimension: Array | None,
    ) -> Sampler:
        def draw(key: Array, _: Any) -> Drawn:
            indices, used = distribution.draw(key, self.size)
            return Drawn(RowOperator.of(distribution, self.size, indices, used), self.size, ok())

        return Sampler(draw, self.size, status, BYTES_PER_DRAWN_ROW * self.size, dimension)

    def _plan(self, setting: Setting, num_columns: int) -> Plan:
        return Plan(takes_shortcut=repays_kernel(setting, self.size))

    def _shortcut(self, setting: Setting, capacity: int, columns: Array) -> Shortcut:
        rows = setting.rows
        kernel = setting.once("kernel", lambda: rows.kernel(capacity))
        # The order of a worker's rows is free, and sorted ones are gathered twice as fast.
        return Shortcut(
            apply=lambda operator: operator.sorted().apply(rows, columns),
            kernel=lambda operator: operator.sorted().restrict(kernel),
        )


def require_row_sampling(name: str, base: Any) -> RowSampling:
    if not isinstance(require_sketch("base", base), RowSampling):
        raise ValueError(
            f"{name} takes uniform, row_norm, leverage or row_sampling as its base, got {base}."
        )
    return base


@pytree
class Uniform(RowSampling):
    size: int = static()
    _name = "uniform"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.present.astype(rows.dtype), ok()


@pytree
class RowNorm(RowSampling):
    size: int = static()
    _name = "row_norm"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return uncentered(rows).row_squares(), ok()


@pytree
class ByCurvature(RowSampling):
    """Treats the features' rows alike, and weighs each by the loss's curvature alone.

    That is known without computing any row of a Jacobian. Equal chances would spend most of a
    sketch on examples that are classified with confidence, whose curvature is nearly zero.
    """

    size: int = static()
    _name = "by_curvature"

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.scale**2, ok()


@pytree
class ByLeverage(RowSampling):
    size: int = static()
    approximate: bool = static()
    _finds_dimension = True

    def __repr__(self) -> str:
        return reprs.call("leverage", self.size, approximate=self.approximate or None)

    def _leverage(self, setting: Setting) -> Leverage:
        if self.approximate:
            return approximate_leverage(setting.key, setting.rows, setting.l2)
        return exact_leverage(setting.rows, setting.l2)

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        assert found is not None
        return found.scores, found.status


@pytree
class Given(RowSampling):
    size: int = static()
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


@pytree
class RowOperator(Operator):
    """Row j of S picks local row `indices[j]` and multiplies it by `factors[j]`."""

    indices: Array
    factors: Array

    @classmethod
    def of(
        cls, distribution: RowDistribution, size: int, indices: Array, used: Array
    ) -> "RowOperator":
        factors = linalg.divide(1, jnp.sqrt(size * distribution.probabilities[indices]))
        return cls(indices, jnp.where(used, factors, 0))

    def apply(self, rows: Rows, columns: Array) -> Array:
        factors = self.factors.astype(rows.dtype)
        parts = [rows.take(self.indices, factors), factors[:, None] * columns[self.indices]]
        return jnp.concatenate(parts, axis=1)

    def compact(self, rows: Rows) -> Any:
        if rows.intercept or len(self.indices) >= rows.num_columns:
            return super().compact(rows)
        factors = self.factors.astype(rows.dtype) * rows.scale[self.indices]
        return rows.matrix.compact_rows(self.indices, factors)

    def picks(self) -> tuple[Array, Array]:
        return self.indices, self.factors

    def sorted(self) -> "RowOperator":
        order = jnp.argsort(self.indices)
        return RowOperator(self.indices[order], self.factors[order])

    def restrict(self, kernel: Array) -> Array:
        """S kernel Sᵀ."""
        entries = kernel.at[self.indices[:, None], self.indices[None, :]]
        return entries.get(mode="promise_in_bounds") * jnp.outer(self.factors, self.factors)
