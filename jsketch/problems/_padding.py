"""Outside `jit`, a small problem gets rows of zero weight, so that similar ones share a program.

Such rows change no result, and so nothing past this edge knows of them.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jsketch._linalg import padding
from jsketch._runtime import device
from jsketch.problems._problem import Problem

T = TypeVar("T")

_FEWEST_ROWS, _ROW_UNIT = 1024, 32
# Up to here a fit takes milliseconds, and its rows may as well be doubled.
_MOST_DOUBLED_ENTRIES = 2**17
# Under so tight a memory limit, padding could be what breaks it.
_LEAST_MEMORY = 2**29


class Limits(NamedTuple):
    """Of a small problem: its stored entries, and the multiply-adds of an exact factor.

    Attributes:
        makes_tall: Wide dense features get the rows to be tall, if they are small even then. That
            is as accurate only in float64.
        may_double: Rows cost so little that their number may be doubled.
    """

    entries: int = 2**19
    dense_cost: float = 2**28
    sparse_cost: float = 2**29
    makes_tall: bool = False
    may_double: bool = True

    def admit(self, shape: tuple[int, int], stored: int | None = None) -> bool:
        """`stored` counts the entries of sparse features."""
        entries, side = shape[0] * shape[1], min(shape)
        if stored is None:
            return entries <= self.entries and entries * side <= self.dense_cost
        return stored <= self.entries and side**3 <= self.sparse_cost


def padded(problem: Problem, limits: Limits = Limits()) -> Problem:  # noqa: B008
    """The same problem with a standard number of rows, if it is small and on one device."""
    matrix, (n, d) = problem._features, problem._features.shape
    is_small = limits.admit((n, d), matrix.num_entries if matrix.is_sparse else None)
    if not is_small or problem._split or device.current().memory < _LEAST_MEMORY:
        return problem
    arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
    if any(len(leaf.sharding.device_set) > 1 for leaf in arrays):
        return problem
    places = {leaf.sharding for leaf in arrays if leaf.committed}
    fetch: Any = np.asarray if len(places) > 1 else device.at_hand
    near = jax.tree.map(fetch, problem)
    is_made_tall = limits.makes_tall and not matrix.is_sparse and limits.admit((max(n, d), d))
    rows = _standard_rows(max(n, d) if is_made_tall else n, d, limits.may_double)
    weights = np.ones(n, matrix.dtype) if near._weights is None else near._weights
    targets, offsets = jax.tree.map(
        lambda part: padding.repeat_last_row(part, rows), (near._targets, near._offsets)
    )
    found = dataclasses.replace(
        near,
        _features=near._features.padded(rows),
        _targets=targets,
        _weights=padding.zero_pad(weights, rows),
        _offsets=offsets,
    )
    # A program takes small NumPy arrays sooner than `device_put` does.
    return placed(found, problem) if places else found


def _standard_rows(n: int, d: int, may_double: bool) -> int:
    """Wide features stay wide, since they are solved by another method."""
    doubled = padding.standard_size(n, _ROW_UNIT if n < d else _FEWEST_ROWS)
    sizes = [doubled] if may_double and doubled * d <= _MOST_DOUBLED_ENTRIES else []
    sizes += [padding.standard_size(n, _ROW_UNIT, padding.FINE), n if n >= d else d - 1]
    return next(size for size in sizes if (size < d) == (n < d))


def placed(tree: T, problem: Problem) -> T:
    """What is on the host goes where the rest of the tree is, or else where the problem is."""
    leaves = jax.tree.leaves((tree, problem))
    committed = (leaf for leaf in leaves if getattr(leaf, "committed", False))
    where = next((leaf.sharding for leaf in committed if leaf.is_fully_addressable), None)
    if isinstance(where, jax.NamedSharding):  # Its spec may name more axes than a leaf has.
        where = where.update(spec=jax.P())

    def place(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, where)

    return jax.tree.map(place, tree)
