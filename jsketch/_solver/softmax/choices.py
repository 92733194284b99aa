"""Which preconditioners softmax regression tries, chosen by its shape alone."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, is_wide
from jsketch._runtime import device
from jsketch._solver import costs, methods, tuning
from jsketch._solver.costs import factor_cost
from jsketch._solver.descent import Method
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.preconditioners.diagonal import Diagonal
from jsketch._solver.preconditioners.narrowed import MixedPrecision, can_narrow, narrowed
from jsketch._solver.preconditioners.sampled import Sampled
from jsketch._solver.softmax.blocks import ClassBlocks
from jsketch._solver.softmax.eigenbasis import Eigenbasis
from jsketch._solver.softmax.groups import Grouped, room_for_groups
from jsketch._solver.softmax.newton import TruncatedNewton
from jsketch._solver.softmax.sampled_blocks import SampledBlocks
from jsketch.problems import Softmax


@dataclasses.dataclass(frozen=True)
class Choice:
    """Builds the method. If it `is_narrow`, its solves work on a float32 copy of the features."""

    kind: Literal["blocks", "eigenbasis", "diagonal"]
    is_narrow: bool = False

    def __call__(self, context: methods.Context) -> Method:
        objective, key, memo = context.objective, context.key, context.memo
        assert isinstance(objective, Softmax)
        binary, classes, count = objective.binary, objective.classes, objective.classes.count
        is_cheap = self.kind == "blocks" and are_cheap(binary.rows, count)
        groups = 0 if is_cheap else room_for_groups(count)
        needed = jnp.arange(count + groups) < count
        own = narrowed(binary, memo) if self.is_narrow else binary
        squares = context.column_squares[::count].astype(own.rows.dtype)
        found: Preconditioner
        if self.kind == "eigenbasis":
            found = Eigenbasis(key, own, count + groups, memo)
        elif self.kind == "diagonal":
            found = ClassBlocks(Diagonal(key, own), needed)
        elif is_wide(own.rows):
            found = ClassBlocks(context._replace(objective=own).factor(), needed)
        elif not (is_cheap or context.thorough):
            found = SampledBlocks(key, own, needed, squares, context.shares)
        else:
            sharing = 1 if is_cheap else count
            block = Sampled(
                key, own, context.thorough, squares, num_factors=sharing, shares=context.shares
            )
            found = ClassBlocks(block, needed)
        found = MixedPrecision(binary, found) if self.is_narrow else found
        found = Grouped(found, own, classes, groups) if groups else found
        return TruncatedNewton(key, objective, found, own.rows, context.criteria, context.last_step)


def are_cheap(rows: Rows, count: int) -> bool:
    """Whether an exact factor for each class is."""
    cost = rows.num_rows**3 * 4 / 3 if is_wide(rows) else factor_cost(rows)
    is_small = count * rows.rank_bound**2 <= 4 * device.block_entries()
    return is_small and device.seconds(count * cost) <= tuning.CHEAP_BLOCKS_SECONDS


def in_order(rows: Rows, count: int, is_lazy: bool) -> list[Choice]:
    """Each takes over if the one before fails.

    Args:
        is_lazy: A method that is not needed takes no memory, as it does in one program with them.
    """
    blocks, can_factor = Choice("blocks"), costs.can_factor(rows, count)
    if can_factor and are_cheap(rows, count):
        return [blocks]
    if can_factor and (count <= tuning.MOST_FACTORED_CLASSES or not _has_basis(rows)):
        found, narrows = [blocks], not is_wide(rows)
    elif _has_basis(rows):
        found, narrows = [Choice("eigenbasis"), *[blocks] * (can_factor and is_lazy)], True
    else:
        return [Choice("diagonal")]
    if narrows and can_narrow(rows):
        found.insert(0, dataclasses.replace(found[0], is_narrow=True))
    return [Choice("diagonal"), *found] if costs.steps_before_factor(rows) else found


def spanning(key: Array, objective: Softmax) -> Preconditioner:
    """For a derivative, whose right-hand side need not lie in the rows' span."""
    binary, rows, classes = objective.binary, objective.features, objective.classes
    kinds = [choice.kind for choice in in_order(rows, classes.count, is_lazy=False)]
    needed = jnp.ones(classes.count, bool)
    if "blocks" in kinds and not is_wide(rows):
        return ClassBlocks(Sampled(key, binary, thorough=False), needed)
    if _has_basis(rows):
        return Eigenbasis(key, binary, classes.count, None)
    return ClassBlocks(Diagonal(key, binary), needed)


def _has_basis(rows: Rows) -> bool:
    return costs.can_decompose(rows.num_columns, rows.dtype)
