"""A preconditioner for each class. The Hessian is at most twice these diagonal blocks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows
from jsketch._runtime import control, earliest
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner

T = TypeVar("T")

# Alive at once while a class is factored: arrays like its own, and blocks of the rows.
_COPIES, _BLOCK_COPIES = 6, 3


class ClassBlocks(Preconditioner):
    """Its curvature has a column for each block, and its state is a `Build` for each."""

    def __init__(self, block: Preconditioner, needed: Array) -> None:
        self.objective, self.block, self.needed = block.objective, block, needed
        self.tolerated_drift, self.cost = block.tolerated_drift, len(needed) * block.cost

    @property
    def status(self) -> Array:
        return self.block.status

    def start_from(self, x: Array) -> Array | None:
        return self.block.start_from(x)

    def blank(self) -> Build:
        count = len(self.needed)
        return self._joined(
            jax.tree.map(lambda a: jnp.repeat(a[None], count, 0), self.block.blank())
        )

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        def one_class(entry: tuple[Build, Array, Array]) -> Build:
            old, is_used, curvature = entry
            alone, yes = iterate._replace(curvature=curvature), jnp.array(True)
            unused = old._replace(trusted=yes, provisional=~yes, passes=0 * old.passes)
            return control.only_if(
                is_used, lambda: self.block.rebuild(old, alone, escalate), unused
            )

        rows, curvature = self.objective.rows, iterate.curvature
        entries = old.state, used_columns(rows, self.needed, curvature), curvature.T
        return self._joined(map_classes(one_class, entries, rows))

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        def one_class(entry: tuple[Build, Array, Array]) -> Build | None:
            old, is_used, own = entry
            found = self.block.retuned(old, own)
            return found and control.select(is_used, found, old)

        used = used_columns(self.objective.rows, self.needed, curvature)
        builds = map_classes(one_class, (build.state, used, curvature.T), self.objective.rows)
        return builds and self._joined(builds)

    def apply(self, state: Build, gradient: Array) -> Array:
        return _by_class(self.block.apply, state, gradient)

    def null_step(self, state: Build, x: Array) -> Array:
        return _by_class(self.block.null_step, state, x)

    def _joined(self, builds: Build) -> Build:
        return self.build(
            builds,
            trusted=builds.trusted.all(),
            provisional=builds.provisional.any(),
            passes=builds.passes.sum(),
            status=earliest(builds.status),
        )


def used_columns(rows: Rows, needed: Array, curvature: Array) -> Array:
    """A class is always `needed`. The room for a group stays empty unless it has curvature."""
    return needed | rows.any(curvature > 0)


def map_classes(function: Callable[[Any], T], entries: Any, rows: Rows | None = None) -> T:
    """A batch on an accelerator. With `rows`, each class also works on a block of them."""
    leaves = jax.tree.leaves(entries)
    item_bytes = _COPIES * sum(leaf.nbytes for leaf in leaves) // len(leaves[0])
    if rows is not None:
        block = min(rows.block_rows, rows.num_local) * rows.num_columns
        block = block if rows.matrix.has_blocked_gram else rows.matrix.num_entries
        item_bytes += _BLOCK_COPIES * block * rows.dtype.itemsize
    return control.map_batch(function, entries, item_bytes)


def _by_class(method: Callable[..., Array], builds: Build, columns: Array) -> Array:
    pairs = builds.state, columns.T[:, :, None]
    return control.map_batch(lambda pair: method(*pair), pairs)[:, :, 0].T
