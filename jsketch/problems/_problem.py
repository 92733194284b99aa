"""The problem that callers hold, and how library code runs on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._linalg import Dense, Matrix, Origin, Rows, convert, sharding
from jsketch._runtime import checks, compilation, pytree, reprs, static
from jsketch.problems._losses import Loss, Squared
from jsketch.problems._objective import Objective
from jsketch.problems._softmax import Classes, Softmax

T = TypeVar("T")

_BUILDERS = {
    "Squared": "ridge",
    "Logistic": "logistic",
    "Poisson": "poisson",
    "Barrier": "log_barrier",
}


@pytree
class Problem:
    """A regularized convex problem, as a pytree. Build one with `jsketch.problems`.

    Attributes:
        l2: The regularizer λ.
    """

    _features: Matrix
    _targets: Array | None
    _weights: Array | None
    l2: Array
    _center: Array | None = None
    _loss: Loss = static(default=Squared())
    _intercept: bool = static(default=False)
    _split: sharding.RowSplit | None = static(default=None)
    _offsets: Array | None = None
    # For softmax regression, their number. The targets are then its labels.
    _classes: int | None = static(default=None)

    def value(self, x: ArrayLike) -> Array:
        """The objective at `x`."""
        return _value(self, checked_point(self, "x", x))

    def gradient(self, x: ArrayLike) -> Array:
        """The objective's gradient at `x`, in the shape of `x`."""
        return _gradient(self, checked_point(self, "x", x))

    def __repr__(self) -> str:
        flags = {
            "sparse": isinstance(self._features, Matrix) and self._features.is_sparse,
            "weighted": self._weights is not None,
            "offset": self._offsets is not None,
            "intercept": self._intercept,
            "shards": self._split and len(self._split.counts),
        }
        layout = reprs.layout(self._features)
        if self._split and layout["shape"]:
            layout["shape"] = sum(self._split.counts), layout["shape"][1]
        layout |= {"l2": reprs.number(self.l2)} | {k: v for k, v in flags.items() if v}
        if self._classes is not None:
            return reprs.call("Problem", "softmax", classes=self._classes, **layout)
        return reprs.call("Problem", _BUILDERS.get(type(self._loss).__name__, "glm"), **layout)


_BY_ROW = "_features", "_targets", "_weights", "_offsets"


def map_rows(function: Callable[[Any], Any], problem: Problem) -> Problem:
    """Applies `function` to the tuple of all that has an entry for each row."""
    moved = function(tuple(getattr(problem, name) for name in _BY_ROW))
    return dataclasses.replace(problem, **dict(zip(_BY_ROW, moved, strict=True)))


def require_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from jsketch.problems, got {type(problem).__name__}.")
    return problem


def refuse_softmax(problem: Problem, what: str, remedy: str = "Use jsketch.solve.") -> Problem:
    if require_problem(problem)._classes is not None:
        raise ValueError(f"{what} does not support problems.softmax yet. {remedy}")
    return problem


def point_shape(problem: Problem) -> tuple[int, ...]:
    outputs = () if problem._targets is None else problem._targets.shape[1:]
    outputs = outputs if problem._classes is None else (problem._classes,)
    return (problem._features.shape[1] + problem._intercept, *outputs)


def checked_point(problem: Problem, name: str, x: Any) -> Any:
    """Coefficients for the problem, zero by default."""
    shape, dtype = point_shape(problem), problem._features.dtype
    x = checks.real_array(name, np.zeros(shape) if x is None else x, dtype)
    if x.shape != shape:
        detail = " (the last entry is the intercept)" if problem._intercept else ""
        raise ValueError(f"{name} must have shape {shape}{detail}, got {x.shape}.")
    return sharding.unplaced(x)


def as_columns(array: Array) -> Array:
    return array[:, None] if array.ndim == 1 else array


def features_only(features: Any, l2: Any) -> Problem:
    """For functions of the features and `l2` alone."""
    features = convert.checked_features(features)
    l2 = checks.nonnegative("l2", l2, features.dtype)
    split = sharding.existing_split(features)
    return Problem(convert.to_matrix(features), None, None, l2, _split=split)


@compilation.jit
def split_over(problem: Problem, *, mesh: Mesh) -> Problem:
    """Shares a dense problem's rows out over the mesh."""
    matrix, n = problem._features, problem._features.shape[0]
    split = sharding.split_evenly(mesh, tuple(mesh.axis_names), n)
    dense = matrix if isinstance(matrix, Dense) else Dense(matrix.take(jnp.arange(n)))
    problem = dataclasses.replace(problem, _features=dense, _split=split)
    return map_rows(lambda rows: jax.tree.map(split.padded, rows), problem)


def run(
    function: Callable[..., T],
    problem: Problem,
    *args: Any,
    mesh: Mesh | None = None,
    by_row: tuple[Any, ...] = (),
    by_device: tuple[Any, ...] = (),
    returns: Any = sharding.SAME,
) -> T:
    """Calls `function(objective, *args, *by_row)` on every device that holds rows or is in `mesh`.

    Args:
        by_row: Arrays that an earlier call returned `BY_ROW`.
        by_device: Likewise, and passed after those.
    """

    def on_device(own: Any, shared: Any, *by_device: Any) -> T:
        (features, targets, weights, offsets, by_row), (l2, center, args) = own, shared
        rows = Rows.of(features.local(), problem._intercept, problem._split)
        weights = rows.scale if weights is None else rows.scale * weights
        targets = as_columns(jnp.zeros_like(weights) if targets is None else targets)
        zeros = jnp.zeros((rows.num_columns, targets.shape[1]), rows.dtype)
        center = zeros if center is None else as_columns(center)
        rows = dataclasses.replace(rows, present=weights > 0)
        loss, offsets = problem._loss, None if offsets is None else offsets[:, None]
        objective = Objective(rows, targets, weights, l2, center, Origin(), loss, offsets=offsets)
        if problem._classes is not None:
            binary = dataclasses.replace(objective, targets=jnp.zeros_like(targets))
            objective = Softmax.of(binary, Classes.of(targets[:, 0], problem._classes))
        return function(objective, *args, *by_row, *by_device)

    own = (*(getattr(problem, name) for name in _BY_ROW), by_row)
    shared = (problem.l2, problem._center, args)
    return sharding.on_mesh(
        on_device, own, shared, problem._split, mesh, by_device=by_device, returns=returns
    )


def _at_point(name: str, problem: Problem, x: Array) -> Array:
    def on_device(objective: Objective, x: Array) -> Array:
        x = x.reshape(objective.center.shape)
        return getattr(objective, name)(x, objective.rows.matvec(x))

    return run(on_device, problem, x)


@compilation.jit
def _value(problem: Problem, x: Array) -> Array:
    return _at_point("value", problem, x).sum()


@compilation.jit
def _gradient(problem: Problem, x: Array) -> Array:
    return _at_point("gradient", problem, x).reshape(x.shape)
