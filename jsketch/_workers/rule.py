"""The caller's own function as `local_l2`."""

from collections.abc import Callable, Hashable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsketch._runtime import pytree, static


@pytree
class Rule:
    """A callable pytree, whose numbers are inputs of the program and whose other leaves key it."""

    numbers: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[[Array, Array], ArrayLike]) -> "Rule":
        leaves, structure = jax.tree.flatten(function)
        numbers = [x if isinstance(x, Array | np.ndarray | Number) else None for x in leaves]
        others = tuple(x if n is None else None for x, n in zip(leaves, numbers, strict=True))
        for other in others:
            if not isinstance(other, Hashable):  # Changed later, it would get its old program.
                raise TypeError(
                    f"local_l2 must be hashable or a pytree, but {type(other).__name__} is "
                    "neither. Bind a function's parameters with jax.tree_util.Partial."
                )
        return cls(numbers, others, structure)

    def __call__(self, sketch: Array, l2: Array) -> Array:
        """λ′, from one worker's sketched rows."""
        # A tracer that is no input would be cached with the program, and get no derivative.
        hidden = jax.make_jaxpr(Rule._evaluate)(self, sketch, l2).consts
        if any(isinstance(value, jax.core.Tracer) for value in hidden):
            raise TypeError(
                "local_l2 closes over a value that jit, grad or vmap is tracing. Make it the "
                "function's first argument, and pass jax.tree_util.Partial(function, value)."
            )
        return self._evaluate(sketch, l2)

    def _evaluate(self, sketch: Array, l2: Array) -> Array:
        leaves = [x if n is None else n for x, n in zip(self.others, self.numbers, strict=True)]
        found = self.structure.unflatten(leaves)(sketch, l2)
        if not jnp.isscalar(found) or isinstance(found, str) or jnp.iscomplexobj(found):
            what = jax.typeof(found) if isinstance(found, Array) else type(found).__name__
            raise TypeError(f"local_l2(B, l2) must return one real number, got {what}.")
        return jnp.asarray(found, l2.dtype)
