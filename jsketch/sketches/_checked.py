"""A sketch from outside the library, with checks for the mistakes that would be silent."""

import dataclasses
import warnings
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Rows
from jsketch._runtime import Status, checks, control, fail_if, first_failure, ok
from jsketch.sketches._base import BuiltIn, Prepared, Sketch, projection_key
from jsketch.sketches._operator import Operator, RowOperator

_COPIES = 3


class Checked(BuiltIn):
    sketch: Sketch

    @classmethod
    def of(cls, sketch: Sketch) -> "Checked":
        name = type(sketch).__name__
        if not hasattr(sketch, "size"):
            raise TypeError(f"{name} must declare the field `size: int`.")
        checks.count("size", sketch.size)
        for path, leaf in jax.tree.leaves_with_path(sketch):
            if not isinstance(leaf, Array | np.ndarray | np.generic | Number):
                raise TypeError(
                    f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, and not a "
                    "number or an array. Declare it as "
                    'dataclasses.field(metadata={"static": True}).'
                )
        return cls(sketch)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.sketch.size

    @property
    def _needs_l2(self) -> bool:
        return self.sketch._needs_l2

    def __repr__(self) -> str:
        return repr(self.sketch)

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        if rows.split:
            raise ValueError(
                f"{self} needs the whole matrix on one device, but the rows are sharded. Build the "
                "problem without sharding; mesh= still spreads the workers over devices."
            )
        sketch, state = self.sketch, self.sketch.prepare(rows, l2)
        program = jax.make_jaxpr(lambda key: _product(key, sketch, state, rows))(projection_key())
        taken = [*program.consts, *jax.make_jaxpr(lambda: sketch.prepare(rows, l2))().consts]
        self._require_constants(taken, jax.tree.leaves((sketch, state, rows, l2)))
        steps, key_variable = program.eqns, program.jaxpr.invars[0]
        uses_key = any(v is key_variable for step in steps for v in step.invars)
        if self.size < rows.num_rows and not uses_key:
            warnings.warn(
                f"{self} does not use its key, so every worker gets the same S: their mean is one "
                "draw, with a stderr of zero. Draw S from the key with jax.random.",
                RuntimeWarning,
                stacklevel=1,
            )
        largest = max((getattr(v.aval, "size", 0) for e in steps for v in e.outvars), default=0)
        # It may be built on the library's sketches, whose failures must not be lost.
        parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Prepared))
        status = first_failure(ok(), *(part.status for part in parts if isinstance(part, Prepared)))
        capacity = program.out_avals[0].shape[0]
        return Prepared(state, capacity, _COPIES * largest * rows.dtype.itemsize, status)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        operator = self.sketch.sample(prepared.state, rows, key)
        if isinstance(operator, RowOperator):
            is_used = operator.weights != 0
            is_outside = (operator.indices < 0) | (operator.indices >= rows.num_rows)
            # JAX would take the nearest row.
            weights = jnp.where(is_outside & is_used, jnp.nan, operator.weights)
            operator = dataclasses.replace(operator, weights=weights)
            if hasattr(self.sketch, "capacity"):
                operator = dataclasses.replace(operator, _num_rows=is_used.sum(dtype=jnp.int32))
        return control.defines_distribution(operator)

    def status_after(self, drawn: Array, product: Any) -> Array:
        """A NaN from the caller's code would otherwise pass for a sketch that is too small."""
        is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(product)]).all()
        return first_failure(drawn, fail_if(~is_finite, Status.NONFINITE_INPUT))

    def _require_constants(self, taken: list[Any], arguments: list[Any]) -> None:
        """The estimators' rules for `grad` and `vmap` cannot see these. `jit` needs no rule."""
        of_jit = type(jnp.negative(0))  # Under `jit`, even this is traced.
        closed_over = (x for x in taken if all(x is not argument for argument in arguments))
        if any(isinstance(x, jax.core.Tracer) and type(x) is not of_jit for x in closed_over):
            raise TypeError(
                f"{self} closes over a value that grad or vmap is tracing. S must depend on its "
                "arguments and on the sketch's own fields alone."
            )


def _product(key: Array, sketch: Sketch, state: Any, rows: Rows) -> Array:
    """One worker's sketch of the rows and a column of targets."""
    operator = sketch.sample(state, rows, key)
    if not isinstance(operator, Operator):
        raise TypeError(
            f"sample of {sketch} must return a sketches.RowOperator or another sketches.Operator, "
            f"got {type(operator).__name__}."
        )
    if isinstance(operator, RowOperator):
        shapes = jnp.shape(operator.indices), jnp.shape(operator.weights)
        if len(shapes[0]) != 1 or shapes[0] != shapes[1]:
            raise ValueError(
                f"The indices and weights of {sketch} must be vectors of one length, got shapes "
                f"{shapes[0]} and {shapes[1]}."
            )
    found = operator.apply(rows, jnp.zeros((rows.num_rows, 1), rows.dtype))
    # λ′ comes from `size`, so other rows would give a wrong answer with small error bars.
    length = getattr(sketch, "capacity", sketch.size) if operator._num_rows is None else len(found)
    if jnp.shape(found) != (expected := (length, rows.num_columns + 1)):
        raise ValueError(
            f"The operator of {sketch} must give S [rows, columns], here of shape {expected}, got "
            f"{jnp.shape(found)}. For a random number of rows, declare the field `capacity`."
        )
    if found.dtype != rows.dtype:
        raise TypeError(f"The operator of {sketch} must give {rows.dtype}, got {found.dtype}.")
    return found
