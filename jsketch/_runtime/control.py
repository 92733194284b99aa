"""Control flow that also type-checks inside a caller's `shard_map`.

There, a loop's carry and a branch's result must vary over the same mesh axes on every path,
which a constant such as `zeros` does not. These wrappers mark them as varying over the axes
that the library's inputs vary over, and are the plain `lax` functions anywhere else.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jsketch._runtime import device

T = TypeVar("T")

_input_axes: ContextVar[frozenset[str]] = ContextVar("input_axes", default=frozenset())
_left_out: ContextVar[list[str] | None] = ContextVar("left_out", default=None)


def _axes_of(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def vary(tree: T) -> T:
    """Marks every leaf as varying over the same mesh axes as the library's inputs."""
    axes = _input_axes.get()

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - _axes_of(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def call(function: Callable[..., T], *args: Any) -> T:
    """Traces library code, with every product at full precision on GPU and TPU too."""
    token = _input_axes.set(frozenset().union(*map(_axes_of, jax.tree.leaves(args))))
    try:
        with jax.default_matmul_precision("highest"):
            return function(*vary(args))
    finally:
        _input_axes.reset(token)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], init: T) -> T:
    return lax.while_loop(condition, lambda carry: vary(body(carry)), vary(init))


def fori_loop(count: ArrayLike, body: Callable[[Any, T], T], init: T) -> T:
    if isinstance(count, int) and count == 1:
        return body(jnp.int32(0), init)
    return lax.fori_loop(0, count, lambda i, carry: vary(body(jnp.int32(i), carry)), vary(init))


def cond(predicate: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return lax.cond(predicate, lambda: vary(if_true()), lambda: vary(if_false()))


@jax.custom_batching.custom_vmap
def in_any_lane(predicate: Array) -> Array:
    """Under `vmap`, one answer for the whole batch; for an index, the largest.

    A `cond` on a batched predicate batches all its operands, so lanes would share no work.
    """
    return predicate


@in_any_lane.def_vmap
def _any_over_lanes(size: int, is_batched: list[bool], predicate: Array) -> tuple[Array, bool]:
    return in_any_lane(predicate.max(initial=predicate.dtype.type(0))), False


@contextlib.contextmanager
def leaving_out_fallbacks(names: list[str] | None) -> Iterator[None]:
    """What is traced here has no `fallback`, and `names` gets those left out; unless it is None."""
    token = _left_out.set(names)
    try:
        yield
    finally:
        _left_out.reset(token)


def leaves_out(name: str) -> bool:
    """Whether to leave out this fallback. Where it is needed, the status must then be a failure."""
    if (names := _left_out.get()) is not None:
        names.append(name)
    return names is not None


def fallback(is_needed: Array, recover: Callable[[], T], usual: Callable[[], T]) -> T:
    """A `cond` whose first branch is rare and slow to compile, and so may be left out."""
    return usual() if leaves_out(recover.__qualname__) else cond(is_needed, recover, usual)


def only_if(is_needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """A `cond` whose lanes, under `vmap`, go on sharing the arrays that they have in common."""
    found = cond(in_any_lane(is_needed), compute, lambda: otherwise)
    return select(is_needed, found, otherwise)


def switch(index: ArrayLike, *branches: Callable[[], T]) -> T:
    return lax.switch(index, [lambda branch=branch: vary(branch()) for branch in branches])


def select(predicate: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)


def zeros_like_result(function: Callable[[], T]) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def map_batch(function: Callable[[Any], T], batch: Any, item_bytes: int = 1) -> T:
    """Maps over the leading axis: one by one on CPU, and as many as fit on an accelerator."""
    size = min(device.current().width, device.batch_size(item_bytes))
    return lax.map(function, batch, batch_size=size if size > 1 else None)


@jax.custom_jvp
def defines_distribution(tree: Any) -> Any:
    """Refuses derivatives through a sampling distribution, which would be silently wrong."""
    return tree


@defines_distribution.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This sketch's distribution depends on the value being differentiated. Differentiate "
        "jsketch.solve instead, or use a Gaussian, Rademacher or sparse sign sketch."
    )
