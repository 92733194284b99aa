"""Lets a compiled function adapt to the `vmap` or derivative that its caller puts around it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from jsketch._runtime import device

T = TypeVar("T")


class Lanes(NamedTuple):
    """The `vmap`s around a call: each one's size, and for each leaf of the call if it is mapped."""

    vmaps: tuple[tuple[int, Any], ...] = ()

    def count(self, is_counted: Callable[..., bool] = lambda *flags: True) -> int:
        return max(math.prod(size for size, flags in self.vmaps if is_counted(*flags)), 1)


def knowing_lanes(
    function: Callable[..., T], choose: Callable[..., Callable[..., T]] | None = None
) -> Callable[..., T]:
    """Calls `function(lanes, *args)`, traced again under each `vmap`.

    Args:
        choose: As in `differentiated_as`, to differentiate a variant of `function`.
    """

    def sharing(lanes: Lanes, *args: Any) -> T:
        with device.shared_by(lanes.count()):
            return function(lanes, *args)

    return differentiated_as(
        _counting_lanes(sharing, Lanes()),
        lambda *flags: functools.partial(choose(*flags) if choose else function, Lanes()),
    )


def sharing_memory(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, the lanes then share one block's memory. Keyword arguments are static."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> T:
        whole = functools.partial(function, **static)
        if device.is_cpu():  # Its blocks are small anyway.
            return whole(*args)
        return knowing_lanes(lambda _, *args: whole(*args))(*args)

    return call


def _counting_lanes(function: Callable[..., T], lanes: Lanes) -> Callable[..., T]:
    counted = jax.custom_batching.custom_vmap(functools.partial(function, lanes))

    @counted.def_vmap
    def batch(size: int, is_batched: list[Any], *args: Any) -> tuple[T, Any]:
        in_axes = [0 if batched else None for batched in jax.tree.leaves(is_batched)]

        def mapped(lanes: Lanes, *args: Any) -> T:
            leaves, structure = jax.tree.flatten(args)
            return jax.vmap(
                lambda *leaves: function(lanes, *jax.tree.unflatten(structure, leaves)), in_axes
            )(*leaves)

        result = _counting_lanes(mapped, Lanes((*lanes.vmaps, (size, is_batched))))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return counted


def differentiated_as(
    function: Callable[..., T], choose: Callable[..., Callable[..., T]]
) -> Callable[..., T]:
    """`function`, whose derivative is that of `choose(*flags)`, at full precision.

    The flags are the arguments with a bool for each leaf: whether it is being differentiated.
    """
    differentiable = jax.custom_jvp(lambda *args: function(*args))

    def jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        flags = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
        # JAX's rules are traced here, outside the precision that the function itself asked for.
        with jax.default_matmul_precision("highest"):
            return partial_jvp(choose(*flags), primals, tangents)

    differentiable.defjvp(jvp, symbolic_zeros=True)
    return differentiable


def partial_jvp(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp` in which the leaves whose tangent is a symbolic zero stay constants."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(replaced: dict[int, Any]) -> T:
        merged = [replaced.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))
