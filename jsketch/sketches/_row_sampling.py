"""Sketches that sample rows independently, with replacement."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import (
    Status,
    checks,
    control,
    fail_if,
    first_failure,
    linalg,
    ok,
    pytree,
    static,
)
from jsketch._matrix import RowDistribution, Rows, convert, sharding, uncentered
from jsketch._spectrum import Leverage, approximate_leverage, exact_leverage
from jsketch.sketches._base import (
    SHORTCUT_COST,
    Drawn,
    Operator,
    Sampler,
    Setting,
    Shortcut,
    Sketch,
)

BYTES_PER_DRAWN_ROW = 64
# Gathering an entry of the kernel matrix takes about as long as this many multiply-adds.
_GATHER_COST = 300
_KERNEL_BLOCK_ROWS = 1024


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
    if (values := checks.known(probabilities)) is not None and not values.any():
        raise ValueError("probabilities are all zero: give every non-zero row a positive one.")
    per_row = sharding.PerRow(convert.to_device(probabilities), "probabilities")
    return Given(checks.count("size", size), per_row)


class RowSampling(Sketch):
    @abc.abstractmethod
    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        """Weights in proportion to which the local rows are drawn, and a status."""

    def _leverage(self, setting: Setting) -> Leverage | None:
        return None

    def _distribution(self, rows: Rows, found: Leverage | None) -> tuple[RowDistribution, Array]:
        weights, status = self._importance(rows, found)
        return RowDistribution.proportional_to(rows, control.defines_distribution(weights)), status

    def _prepare(self, setting: Setting) -> Sampler:
        found = self._leverage(setting)
        distribution, status = self._distribution(setting.rows, found)

        def draw(key: Array, _: Any) -> Drawn:
            operator = RowOperator.of(distribution, self.size, *distribution.draw(key, self.size))
            return Drawn(operator, self.size, ok())

        dimension = found.dimension if found else None
        return Sampler(draw, self.size, status, BYTES_PER_DRAWN_ROW * self.size, dimension)

    def _shortcut(self, setting: Setting, capacity: int, columns: Array) -> Shortcut:
        """Where workers factor m × m systems, these are submatrices of one n × n kernel matrix."""
        rows, (n, d) = setting.rows, setting.rows.matrix.shape
        saving = setting.num_draws * capacity**2 * (d - _GATHER_COST) - n**2 * d
        if rows.split or capacity >= d or saving < SHORTCUT_COST or not setting.has_room_for(n**2):
            return Shortcut()
        kernel = rows.kernel(max(capacity, _KERNEL_BLOCK_ROWS))
        # The order of a worker's rows is free, and sorted ones are gathered twice as fast.
        return Shortcut(
            apply=lambda operator: operator.sorted().apply(rows, columns),
            kernel=lambda operator: operator.sorted().restrict(kernel),
        )


@pytree
class Uniform(RowSampling):
    size: int = static()

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.present.astype(rows.dtype), ok()


@pytree
class RowNorm(RowSampling):
    size: int = static()

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return uncentered(rows).row_squares(), ok()


@pytree
class ByCurvature(RowSampling):
    """Treats the features' rows alike, and weighs each by the loss's curvature alone.

    That is known without computing any row of a Jacobian. Equal chances would spend most of a
    sketch on examples that are classified with confidence, whose curvature is nearly zero.
    """

    size: int = static()

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.scale**2, ok()


@pytree
class ByLeverage(RowSampling):
    size: int = static()
    approximate: bool = static()
    _finds_dimension = True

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

    def sorted(self) -> "RowOperator":
        order = jnp.argsort(self.indices)
        return RowOperator(self.indices[order], self.factors[order])

    def restrict(self, kernel: Array) -> Array:
        """S kernel Sᵀ."""
        entries = kernel.at[self.indices[:, None], self.indices[None, :]]
        return entries.get(mode="promise_in_bounds") * jnp.outer(self.factors, self.factors)
