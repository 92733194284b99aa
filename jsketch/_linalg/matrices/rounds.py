"""Sums over the devices, in as few messages as their order allows.

XLA merges independent all-reduces into one instruction, but on CPU it still sends each array on a
trip of its own. So the arrays are joined here.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr

T = TypeVar("T")
P = ParamSpec("P")
Axes = tuple[str, ...]


def total(partial: T, axes: Axes) -> T:
    """`psum` of a pytree, in one message for its floats and one for its counts."""
    leaves, structure = jax.tree.flatten(partial)
    kinds = [jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves]
    for kind in sorted(set(kinds)):
        places = [i for i in range(len(leaves)) if kinds[i] == kind]
        for i, summed in zip(places, _joined_sum([leaves[i] for i in places], axes), strict=True):
            leaves[i] = summed
    return jax.tree.unflatten(structure, leaves)


def agreed(tree: T, axes: Axes) -> T:
    """The first device's values, for all the devices along `axes`.

    Devices that repeat the same work can round it differently, as a GPU's scatters do. If they
    then parted ways before a collective, it would wait for ever.
    """
    if not axes:
        return tree

    def own_part(leaf: Array) -> Array:
        number = leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(jnp.int32)
        return jnp.where(lax.axis_index(axes) == 0, number, 0)

    first = total(jax.tree.map(own_part, tree), axes)
    return jax.tree.map(lambda found, leaf: found.astype(leaf.dtype), first, tree)


def _joined_sum(parts: list[Array], axes: Axes) -> list[Array]:
    if len(parts) == 1:
        return lax.psum(parts, axes)
    flat, restore = ravel_pytree(parts)
    return restore(lax.psum(flat, axes))


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """On a mesh, the function sends together those of its sums that do not wait for one another.

    Sums inside a branch or a loop are left as they are.
    """

    @functools.wraps(function)
    def reordered(*args: P.args, **options: P.kwargs) -> T:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **options)
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **options), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _in_rounds(traced))

    return reordered


def _in_rounds(traced: Any) -> list[Array]:
    values: dict[Any, Any] = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    # Once it is joined to others, the compiler can no longer drop a sum that nothing uses.
    jaxpr = traced.jaxpr.replace(constvars=[], invars=list(values))
    jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)

    def read(variables: Any) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for (_, axes), equations in sorted(_grouped(jaxpr.eqns).items()):
        made = [v for equation in equations for v in equation.outvars]
        if axes:
            results = total(read(v for equation in equations for v in equation.invars), axes)
        else:
            part = jaxpr.replace(invars=list(values), eqns=equations, outvars=made)
            results = jax.core.eval_jaxpr(part, [], *values.values())
        values |= zip(made, results, strict=True)
    return read(jaxpr.outvars)


def _grouped(equations: list[Any]) -> dict[tuple[int, Axes], list[Any]]:
    """By how many rounds they must wait, and by the axes that they sum over, if any."""
    groups, waits = collections.defaultdict(list), dict[Any, int]()
    for equation in equations:
        inputs = (v for v in equation.invars if not isinstance(v, Literal))
        wait = max((waits.get(v, 0) for v in inputs), default=0)
        axes = equation.params["axes"] if equation.primitive is lax.psum_p else ()
        groups[wait, axes].append(equation)
        waits |= dict.fromkeys(equation.outvars, wait + bool(axes))
    return groups
