"""One drawn matrix S: what every kind has, and the kind that picks rows."""

import abc
import dataclasses
import inspect
from typing import Any, dataclass_transform

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows
from jsketch._runtime import ok, pytree, static


def with_static_size(cls: Any) -> Any:
    """A field named `size` or `capacity` is a shape, and so part of the program."""
    for name in {"size", "capacity"} & set(inspect.get_annotations(cls)):
        given = vars(cls).get(name, dataclasses.MISSING)
        setattr(cls, name, static(default=getattr(given, "default", given)))
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
@pytree
class Operator(abc.ABC):
    """One random matrix S. A subclass is a frozen dataclass and a pytree, as a `Sketch` is."""

    # How many of its rows were drawn, if that is random, and whether the draw failed.
    _num_rows: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _status: Array = dataclasses.field(default_factory=ok, kw_only=True, repr=False)

    def __init_subclass__(cls) -> None:
        pytree(with_static_size(cls))

    @abc.abstractmethod
    def apply(self, rows: Rows, columns: Array) -> Array:
        """S [rows, columns], for `columns` of shape [n, k], where k may be zero.

        S must be fixed by the operator's fields: it may not look at `rows` or `columns`.
        """

    def _compact(self, rows: Rows) -> Any:
        """S rows, as an array or as `OuterRows`."""
        return self.apply(rows, jnp.zeros((rows.num_local, 0), rows.dtype))

    def _picks(self) -> tuple[Array, Array]:
        """The data row that each of its rows picks, and the weight."""
        raise AttributeError("Only a row sampling has indices and weights; use S @ numpy.eye(n).")


class RowOperator(Operator):
    """An S that picks rows: `S @ M` is `weights[:, None] * M[indices]`.

    Attributes:
        indices: [size], each from 0 to n − 1.
        weights: [size]. For independent draws with probabilities p, they are (size · p)^(−1/2).
    """

    indices: Array
    weights: Array

    def apply(self, rows: Rows, columns: Array) -> Array:
        """S [rows, columns], which reads only the chosen rows."""
        weights = self.weights.astype(rows.dtype)
        parts = [rows.take(self.indices, weights), weights[:, None] * columns[self.indices]]
        return jnp.concatenate(parts, axis=1)

    def _compact(self, rows: Rows) -> Any:
        if rows.intercept or len(self.indices) >= rows.num_columns:
            return super()._compact(rows)
        weights = self.weights.astype(rows.dtype) * rows.scale[self.indices]
        return rows.matrix.compact_rows(self.indices, weights)

    def _picks(self) -> tuple[Array, Array]:
        return self.indices, self.weights
