"""Result codes for failures that show only at run time."""

import dataclasses
import enum
import functools
import math
import operator
import warnings
from collections.abc import Iterable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsketch._runtime import checks, reprs


class Status(enum.IntEnum):
    """How a computation ended. `message` gives the cause and the remedy."""

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)

    def __str__(self) -> str:
        return self.name

    OK = 0, "The computation succeeded."
    NONFINITE_INPUT = (
        1,
        "An input has NaN or inf, or values so large that their squares overflow. "
        "Clean or rescale the features, targets, weights, l2 and x. With sketches.custom, a "
        "subclass of Sketch or a function as local_l2, check what it returns, and that indices are "
        "within the rows.",
    )
    NEGATIVE_INPUT = 2, "l2, local_l2, weights and probabilities must not be negative."
    INVALID_TARGETS = (
        3,
        "The targets are outside the loss's domain: logistic labels are 0/1 or ±1, softmax "
        "labels are 0 to num_classes − 1, Poisson counts are not negative, and a barrier's bound "
        "is positive.",
    )
    ZERO_PROBABILITY = (
        4,
        "probabilities is zero on a non-zero row, which then could never be sampled. "
        "Give every such row a positive probability.",
    )
    SKETCH_TOO_SMALL = (
        5,
        "The sketch is too small: its size m must exceed the effective dimension d_λ, or no "
        "positive local regularizer λ(1 − d_λ/m) exists. Use a larger sketch or a larger l2. "
        "With sketches.reweighted, m times each row's probability must exceed its leverage, which "
        "for any base but leverage can take far more rows.",
    )
    SINGULAR_SKETCH = (
        6,
        "A worker's sketched Hessian is singular at this precision. Use a larger sketch (for "
        "a partition, more rows for each worker), leverage sampling, a positive l2 and local_l2, "
        "scaled columns, or float64.",
    )
    SKETCH_OVERFLOW = (
        7,
        "A draw had more rows than its fixed capacity, which happens with probability below "
        "1e-12. Run again with another key.",
    )
    SAMPLER_FAILED = (
        8,
        "The DPP sampler could not finish a draw. With method='intermediate' a draw holds about "
        "d_λ² rows, which may be over the memory limit: use method='spectral' or a larger l2. "
        "Otherwise check that the host has free memory, or try another key.",
    )
    SCORE_BOUND_BROKEN = (
        9,
        "A drawn row's leverage score broke its estimated bound, so the sample would not be "
        "exact. Use method='spectral', or put the rows in another order.",
    )
    INFEASIBLE_START = (
        10,
        "The start is infeasible: the objective is not finite there. Start inside the loss's "
        "domain (for a barrier, with every |aᵢᵀx| below the bound). A Poisson model's offset is "
        "the logarithm of exposure, not exposure itself.",
    )
    LINE_SEARCH_FAILED = (
        11,
        "The line search found no step that lowers the objective. Check that the loss is "
        "convex and smooth, or use a larger sketch, more workers or a looser tol. With a fixed "
        "step_size, the step left the loss's domain or diverged: lower it.",
    )
    MAX_STEPS = (
        12,
        "The solver ran out of steps before it reached tol. Raise max_steps, or continue from "
        "the returned point with x0.",
    )
    NO_MINIMIZER = (
        13,
        "No minimiser exists: the objective keeps falling along an unpenalised direction, as "
        "with separable labels and l2 = 0, or an intercept and a class that has no rows. Use a "
        "positive l2, or check the targets.",
    )
    ILL_CONDITIONED = (
        14,
        "The problem is too ill-conditioned to reach the requested accuracy at this precision. "
        "Use float64, a larger l2, a looser tol, or drop nearly dependent columns.",
    )
    NOT_CONVEX = (
        15,
        "The loss has negative or undefined curvature here. It must be convex and twice "
        "differentiable, and written so that its derivatives do not overflow.",
    )
    UNRELIABLE_STDERR = (
        16,
        "The standard error is not to be trusted: part of the mean rests on draws that are too "
        "rare for this many workers, as where a column is set in only a few rows. Use a larger "
        "sketch or more workers; the surrogate of leverage sampling needs the fewest rows.",
    )
    DIVERGING = (
        17,
        "The objective is far above its value at the parameters that training began with. Check "
        "that grads is the gradient of the mean loss on this batch, scale the updates by at most "
        "1, and shuffle the examples. On minibatches, use newton_sketch or "
        "scale_by_newton_sketch, and leave damping adaptive.",
    )
    EXAMPLES_INTERACT = (
        18,
        "An example's outputs depend on the other examples, as with batch norm in training mode, "
        "so rows of the Jacobian cannot be drawn one by one. Use layer or group norm, or batch "
        "norm's running statistics.",
    )


class StatusWarning(RuntimeWarning):
    """Issued when a call outside `jit` returns a failed result."""


# Known outside jit, these are the caller's mistakes and raise at once.
BAD_INPUT = frozenset(
    {
        Status.NONFINITE_INPUT,
        Status.NEGATIVE_INPUT,
        Status.INVALID_TARGETS,
        Status.ZERO_PROBABILITY,
    }
)


_WITHOUT_FALLBACKS = (
    Status.SKETCH_TOO_SMALL,
    Status.SINGULAR_SKETCH,
    Status.SAMPLER_FAILED,
    Status.ILL_CONDITIONED,
)


def ok() -> Array:
    return jnp.zeros((), jnp.int32)


def is_among(code: Any, statuses: Iterable[Status]) -> Any:
    """For NumPy's arrays and JAX's alike."""
    return functools.reduce(operator.or_, (code == int(status) for status in sorted(statuses)))


def earliest(codes: Array) -> Array:
    """The lowest code that is not OK: causes are numbered before their consequences."""
    return jnp.where(codes.any(), jnp.min(jnp.where(codes == 0, codes.max(), codes)), ok())


def may_need_fallback(code: Any) -> Any:
    """Whether this is how a failure shows where a `control.fallback` was left out."""
    return is_among(code, _WITHOUT_FALLBACKS)


def fail_if(condition: ArrayLike, status: Status) -> Array:
    return jnp.where(condition, np.int32(status), np.int32(Status.OK))


def first_failure(*codes: Array) -> Array:
    """The first code that is not OK; list causes before their consequences."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, code, result)
    return result


def explain(status: Status, effective_dimension: Any = None) -> str:
    """The cause and the remedy; for a sketch that is too small, d_λ and a size that would do."""
    text = f"{status.name}: {status.message}"
    dimensions = np.asarray(effective_dimension, float)
    if status != Status.SKETCH_TOO_SMALL or not (dimensions > 0).any():
        return text
    dimension = np.nanmax(dimensions)
    smallest, ample = math.floor(round(dimension, 4)) + 1, max(math.ceil(2 * dimension), 2)
    return (
        f"{text} Here d_λ = {dimension:.3f}: the size must be at least {smallest}, and {ample} "
        "or more works well."
    )


class Result:
    """Gives a result that has a `status` its `ok` and `check`."""

    status: Any

    @property
    def ok(self) -> Array:
        """Whether the result can be trusted, as a boolean array."""
        is_ok = self.status == Status.OK
        return is_ok if isinstance(is_ok, Array) else jax.device_put(np.asarray(is_ok))

    def check(self) -> Self:
        """Returns the result, or raises `RuntimeError` with the cause and the remedy."""
        codes = checks.known(self.status)
        if codes is None:
            raise TypeError("check() needs a finished result: call it outside jit, or use `ok`.")
        if codes.any():
            raise RuntimeError(self._explain(Status(int(codes[codes != 0][0]))))
        return self

    def _explain(self, status: Status) -> str:
        return explain(status)

    def _summary(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return reprs.call(type(self).__name__, **self._summary(), status=reprs.number(self.status))


R = TypeVar("R", bound=Result)


def report(result: R, raising: frozenset[Status] = BAD_INPUT) -> R:
    """Outside `jit`, raises for bad input, warns of any other failure, and names the status."""
    code = checks.known(result.status)
    if code is None:
        return result
    failures = np.flatnonzero(code)
    for status in map(Status, np.unique(code.ravel()[failures]).tolist()):
        message = result._explain(status)
        if status in raising:
            raise ValueError(message)
        where = f" This is at the points {np.flatnonzero(code == status).tolist()}." * code.ndim
        warnings.warn(message + where, StatusWarning, stacklevel=3)
    return result if code.ndim else dataclasses.replace(result, status=Status(int(code)))  # type: ignore[type-var]


def unwrap(value: Array, code: Array, marker: float = np.nan) -> Array:
    """For a bare array, which has no status: raises outside `jit`, and is `marker` inside."""
    if isinstance(code, jax.core.Tracer):
        return jnp.where(code == 0, value, marker)
    if (status := Status(int(code))) != Status.OK:
        error = ValueError if status in BAD_INPUT else RuntimeError
        raise error(explain(status))
    return value
