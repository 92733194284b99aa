"""One sketching matrix in the caller's hands."""

from typing import Any

import jax.numpy as jnp
import scipy.sparse
from jax import Array

from jsketch._linalg import Matrix, Rows, convert
from jsketch._runtime import (
    Status,
    checks,
    compilation,
    control,
    device,
    pytree,
    reprs,
    static,
    status,
    transforms,
)
from jsketch.sketches._operator import Operator


def require_memory(capacity: int, num_bytes: float) -> None:
    device.require(num_bytes, f"A sketch of {capacity:,} rows", "Use a smaller sketch.")


@pytree
class SketchMatrix(status.Result):
    """One drawn sketch: `S @ M` has `num_rows` rows, then zero rows up to a fixed capacity.

    Attributes:
        num_rows: How many rows were drawn.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
    """

    _operator: Operator
    _effective_dimension: Array | None
    num_rows: Array
    status: Any
    _num_columns: int = static()
    _capacity: int = static()

    def __matmul__(self, other: Any) -> Array:
        """`S @ M`, for a vector or a dense or SciPy sparse matrix with the features' n rows."""
        if not scipy.sparse.issparse(other):
            other = checks.real_array("M", other)
        if other.ndim not in (1, 2) or other.shape[0] != self._num_columns:
            raise ValueError(
                f"S @ M needs M to have {self._num_columns} rows, got shape {other.shape}."
            )
        matrix = convert.checked_features(other.reshape(self._num_columns, -1), "M")
        require_memory(self._capacity, self._capacity * matrix.shape[1] * matrix.dtype.itemsize)
        product = _multiply(self._operator, self.status, convert.to_matrix(matrix))
        return product.reshape(self._capacity, *other.shape[1:])

    @property
    def indices(self) -> Array:
        """For a row sampling, the data row that each row of S picks."""
        return self._operator._picks()[0]

    @property
    def weights(self) -> Array:
        """For a row sampling, `S @ M` is `weights[:, None] * M[indices]`; zero for padding."""
        return jnp.where(self.ok[..., None], self._operator._picks()[1], jnp.nan)

    def _summary(self) -> dict[str, Any]:
        return {
            "shape": (self._capacity, self._num_columns),
            "num_rows": reprs.number(self.num_rows),
        }

    def _explain(self, code: Status) -> str:
        return status.explain(code, self._effective_dimension)


@compilation.jit
@transforms.sharing_memory
def _multiply(operator: Operator, code: Array, matrix: Matrix) -> Array:
    def multiply(operator: Operator, matrix: Matrix) -> Array:
        return operator.apply(Rows.of(matrix), jnp.zeros((matrix.shape[0], 0), matrix.dtype))

    return jnp.where(code == 0, control.call(multiply, operator, matrix), jnp.nan)
