"""Compiles a program for a call outside `jit`, where the caller waits for the compiler as well."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(*arguments: Any) -> bool:
    # Inside jit, even an operation on constants gives a tracer.
    leaves = [*jax.tree.leaves(arguments), jnp.negative(np.int32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compiled(program: Callable[..., T], *static_argnames: str) -> Any:
    """The time goes to a few library products, so optimizing the small kernels gains little."""
    options: dict[str, int | bool] = {}
    if jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 1
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(program, static_argnames=static_argnames, compiler_options=options)


def jit(program: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, or `compiled` where no transformation is around it: only there is that allowed."""
    nested = jax.jit(program)
    return lambda *args: (nested if is_traced(*args) else compiled(program))(*args)
