"""Finds the parts of a gradient that are outer products, as those of dense layers are."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jsketch._linalg import Outer


def with_outer_products(function: Callable[..., list[Array]], *args: Any) -> list[Array | Outer]:
    """`function(*args)`, with the factors in place of each matrix that is a few outer products.

    The compiler then drops the products that nothing uses.
    """
    closed = jax.make_jaxpr(function)(*args)
    results = _evaluate(closed, [(leaf, None) for leaf in jax.tree.leaves(args)])
    return [outer if outer and _saves_work(outer) else value for value, outer in results]


def _saves_work(outer: Outer) -> bool:
    """In an inner product of two such matrices, where every pair of terms meets."""
    (terms, left), (_, right) = outer.left.shape, outer.right.shape
    return 2 * terms**2 * (left + right) <= outer.width


_Known = tuple[Any, Outer | None]


def _evaluate(closed: Any, args: Sequence[_Known]) -> list[_Known]:
    jaxpr = closed.jaxpr
    known: dict[Any, _Known] = dict(zip(jaxpr.invars, args, strict=True))
    known |= {var: (value, None) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(var: Any) -> _Known:
        return (var.val, None) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], operands)
        else:
            with equation.ctx.manager:
                params = primitive.get_bind_params(equation.params)
                result = primitive.bind(*(value for value, _ in operands), **params)
            is_several = primitive.multiple_results
            results = (
                [(r, None) for r in result]
                if is_several
                else [(result, _factors(equation, operands))]
            )
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _factors(equation: JaxprEqn, operands: list[_Known]) -> Outer | None:
    name, outers = equation.primitive.name, [outer for _, outer in operands if outer]
    if name == "dot_general":
        contracted, (batched, _) = equation.params["dimension_numbers"]
        sides = [(value, axes) for (value, _), axes in zip(operands, contracted, strict=True)]
        if batched or any(jnp.ndim(value) != len(axes) + 1 for value, axes in sides):
            return None
        return Outer(*(_terms_first(value, axes) for value, axes in sides))
    if not outers or len(outers) < len(operands):
        return None
    if name == "add_any":
        return Outer(*map(jnp.concatenate, zip(*outers, strict=True)))
    if name == "transpose" and tuple(equation.params["permutation"]) == (1, 0):
        return Outer(outers[0].right, outers[0].left)
    return outers[0] if name == "convert_element_type" else None


def _terms_first(value: Array, axes: Sequence[int]) -> Array:
    moved = jnp.moveaxis(value, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[:-1]), moved.shape[-1])
