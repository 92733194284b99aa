"""Outside `jit`, a small problem is solved in a standard shape, and its results are cut back.

Added rows have no weight. Added columns and targets are zero, and so are their coefficients.
Whatever else depends on the shape reads the real one from the `Extent`.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jsketch._core import device
from jsketch._matrix import Extent, padding
from jsketch._model.problem import Problem, point_shape

T = TypeVar("T")

_FEWEST_TARGETS = 4
# Under so tight a memory limit, padding could be what breaks it.
_LEAST_MEMORY = 2**29


class Limits(NamedTuple):
    """Of a small problem: its stored entries, and the multiply-adds of an exact factor.

    Attributes:
        makes_tall: Wide dense features get the rows to be tall, if they are small even then. That
            is as accurate only in float64.
    """

    entries: int = 2**19
    dense_cost: float = 2**28
    sparse_cost: float = 2**29
    makes_tall: bool = False

    def admit(self, shape: tuple[int, int], stored: int | None = None) -> bool:
        """`stored` counts the entries of sparse features."""
        entries, side = shape[0] * shape[1], min(shape)
        if stored is None:
            return entries <= self.entries and entries * side <= self.dense_cost
        return stored <= self.entries and side**3 <= self.sparse_cost


class Padding(NamedTuple):
    """The `problem` to solve in place of `given`; that itself if it is not small."""

    given: Problem
    problem: Problem
    placement: Any = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        limits: Limits = Limits(),  # noqa: B008
        *,
        adds_columns: bool = True,
        coarse_rows: bool = True,
        coarse_columns: bool = True,
    ) -> "Padding":
        """
        Args:
            coarse_rows: Rows cost so little that they may be doubled.
            coarse_columns: Likewise, and then targets are added too.
        """
        matrix, (n, d) = problem._features, problem._features.shape
        is_small = limits.admit((n, d), matrix.num_entries if matrix.is_sparse else None)
        if not is_small or problem._split or device.current().memory < _LEAST_MEMORY:
            return cls(problem, problem)
        arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
        if any(len(leaf.sharding.device_set) > 1 for leaf in arrays):
            return cls(problem, problem)
        placement = next((leaf.sharding for leaf in arrays if leaf.committed), None)
        is_scattered = len({leaf.sharding for leaf in arrays if leaf.committed}) > 1
        fetch: Any = np.asarray if is_scattered else device.at_hand
        near = jax.tree.map(fetch, problem)
        weights = np.ones(n, matrix.dtype) if near._weights is None else near._weights
        is_made_tall = limits.makes_tall and not matrix.is_sparse and limits.admit((max(n, d), d))
        rows, columns = padding.standard_shape(
            max(n, d) if is_made_tall else n,
            d,
            adds_columns=adds_columns and _holds_zero_columns(near, weights),
            coarse_rows=coarse_rows,
            coarse_columns=coarse_columns,
        )
        targets = near._targets
        if targets is not None:
            counts = [_standard_outputs(k) if coarse_columns else k for k in targets.shape[1:]]
            targets = padding.repeat_last_row(targets, rows, *counts)
        classes = near._classes
        padded = dataclasses.replace(
            near,
            _classes=jax.tree.map(
                lambda a: padding.zero_pad(a, _standard_outputs(len(a))), classes
            ),
            _features=near._features.padded(rows, columns),
            _targets=targets,
            _weights=padding.zero_pad(weights, rows),
            _offsets=jax.tree.map(lambda part: padding.repeat_last_row(part, rows), near._offsets),
            _extent=Extent(np.int32(n), np.int32(d)),
        )
        found = cls(problem, padded, placement)
        padded = dataclasses.replace(padded, _center=found.point(near._center))
        # A program takes small NumPy arrays sooner than `device_put` does.
        return found._replace(problem=padded if placement is None else found.placed(padded))

    @property
    def is_padded(self) -> bool:
        return self.problem is not self.given

    def point(self, x: Any) -> Any:
        """Coefficients for the padded problem."""
        if x is None or not self.is_padded:
            return x
        x, d = device.at_hand(x), self.given._features.shape[1]
        length, *targets = point_shape(self.problem)
        coefficients = padding.zero_pad(x[:d], length - self.given._intercept, *targets)
        parts = coefficients, padding.zero_pad(x[d:], len(x) - d, *targets)
        return x.__array_namespace__().concatenate(parts)

    def trimmed(self, x: Any, axis: int = 0) -> Any:
        """The real coefficients, which lie along `axis`, and the real targets after them."""
        if x is None or not self.is_padded:
            return x
        length, *targets = point_shape(self.given)
        kept = np.arange(length)
        if self.given._intercept:
            kept[-1] = -1
        x = device.at_hand(x).take(kept, axis)
        return x[..., : targets[0]] if targets else x

    def placed(self, tree: T) -> T:
        """What is on the host goes where the rest of the tree is, or else the caller's data."""
        placed = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False))
        where = next((a.sharding for a in placed if a.is_fully_addressable), self.placement)
        if isinstance(where, jax.NamedSharding):  # Its spec may name more axes than a leaf has.
            where = where.update(spec=jax.P())

        def place(leaf: Any) -> Any:
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, where)

        return jax.tree.map(place, tree)


def _standard_outputs(count: int) -> int:
    """For several targets or classes."""
    return count if count == 1 else padding.standard_size(count, _FEWEST_TARGETS, padding.FINE)


def _holds_zero_columns(problem: Problem, weights: Any) -> bool:
    """Only the regularizer determines their coefficients, so rounding must not swallow it."""
    kind, (values, *_) = np.finfo(problem._features.dtype), jax.tree.leaves(problem._features)
    is_centered = problem._intercept and not problem._features.is_sparse
    with np.errstate(all="ignore"):
        largest = float(kind.eps * abs(values - values[0] if is_centered else values).max())
    rounding = largest * largest * float(weights.max())
    return float(problem.l2) > rounding + padding.least_regularizer(kind.dtype)
