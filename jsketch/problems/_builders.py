"""The public constructors, which check their arguments."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._linalg import convert, lost_columns, placement, sharding
from jsketch._runtime import checks, device
from jsketch.problems import _losses as losses
from jsketch.problems._problem import Problem, checked_point


def ridge(
    features: Any,
    targets: Any,
    *,
    l2: ArrayLike,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = False,
    shard_over: Mesh | None = None,
) -> Problem:
    """Least squares, ℓ = ½(z − y)².

    Args:
        features: [n, d], as a NumPy or JAX array, a data frame or a SciPy sparse matrix. Their
            type sets the precision. A JAX array that is sharded by rows stays sharded. NumPy
            arrays are copied, except on CPU a read-only one of 128 MiB or more.
        targets: [n], or [n, k] for several targets, which makes `x` [d, k].
        l2: The regularizer λ, zero or more.
        weights: [n], zero or more. A zero weight is the same as dropping the row.
        offset: [n], added to the margins z, as the logarithm of exposure is in a Poisson model.
        intercept: Adds a last entry to `x`, which is not penalised.
        shard_over: Splits the rows over this mesh, evenly or not. With several processes, each
            passes only its own rows.

    Examples:
        >>> problem = ridge([[1.0], [2.0]], [1.0, 2.0], l2=4.0)
        >>> float(problem.value([1.0]))
        2.0
    """
    features = convert.checked_features(features)
    return _build(losses.Squared(), features, targets, l2, weights, offset, intercept, shard_over)


def logistic(
    features: Any,
    targets: Any,
    *,
    l2: ArrayLike,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = False,
    shard_over: Mesh | None = None,
) -> Problem:
    """Logistic regression, with labels 0/1, ±1 or bool. See `ridge` for the arguments."""
    features = convert.checked_features(features)
    return _build(losses.Logistic(), features, targets, l2, weights, offset, intercept, shard_over)


def softmax(
    features: Any,
    labels: Any,
    *,
    l2: ArrayLike,
    num_classes: int | None = None,
    weights: Any = None,
    intercept: bool = False,
    shard_over: Mesh | None = None,
) -> Problem:
    """Multinomial logistic regression, ℓ = log Σⱼ exp(zⱼ) − z[label], with z = xᵀa.

    `x` is [d, k], or [d + 1, k] with the intercepts last. Each row of the solution sums to zero.
    See `ridge` for the other arguments.

    Args:
        labels: [n], from 0 to k − 1. With an intercept, every class needs a row of positive weight.
        num_classes: k; by default one more than the largest label. Needed for labels that are
            traced, or that are spread over several processes.

    Examples:
        >>> problem = softmax([[1.0], [2.0], [3.0]], [0, 1, 2], l2=1.0)
        >>> round(float(problem.value(np.zeros((1, 3)))), 3)
        3.296
    """
    features = convert.checked_features(features)
    labels, count = _checked_labels(labels, num_classes, features, shard_over)
    loss = losses.OneAgainstRest()
    problem = _build(loss, features, labels, l2, weights, None, intercept, shard_over)
    return dataclasses.replace(problem, _classes=count)


def poisson(
    features: Any,
    targets: Any,
    *,
    l2: ArrayLike,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = False,
    shard_over: Mesh | None = None,
) -> Problem:
    """Poisson regression with the log link, ℓ = exp(z) − yz. See `ridge` for the arguments."""
    features = convert.checked_features(features)
    return _build(losses.Poisson(), features, targets, l2, weights, offset, intercept, shard_over)


def glm(
    loss: Callable[[Array, Array], Array],
    features: Any,
    targets: Any,
    *,
    l2: ArrayLike,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = False,
    shard_over: Mesh | None = None,
) -> Problem:
    """Any convex, twice differentiable `loss(z, y)` of two scalars, written in JAX.

    Define the loss once: a new function object is a new program. See `ridge` for the rest.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(z, y), got {type(loss).__name__}.")
    scalar = jax.ShapeDtypeStruct((), np.float32)
    if getattr(jax.eval_shape(loss, scalar, scalar), "shape", None) != ():
        raise ValueError("loss must return one number for a scalar margin and a scalar target.")
    wrapped, features = losses.Differentiated(loss), convert.checked_features(features)
    return _build(wrapped, features, targets, l2, weights, offset, intercept, shard_over)


def log_barrier(
    features: Any, center: Any, *, bound: ArrayLike, l2: ArrayLike, shard_over: Mesh | None = None
) -> Problem:
    """−Σᵢ log(bound² − (aᵢᵀx)²) + (l2/2)‖x − center‖², infinite outside |aᵢᵀx| < bound.

    The paper's λ for this problem is `l2 / 2`. See `ridge` for the other arguments.
    """
    features = convert.checked_features(features)
    bound = checks.nonnegative("bound", bound, features.dtype)
    bounds = (np if isinstance(bound, np.ndarray) else jnp).full(features.shape[0], bound)
    problem = _build(losses.Barrier(), features, bounds, l2, None, None, False, shard_over)
    center = convert.to_device(checked_point(problem, "center", center))
    return dataclasses.replace(problem, _center=center)


def _build(
    loss: losses.Loss,
    features: Any,
    targets: Any,
    l2: Any,
    weights: Any,
    offset: Any,
    intercept: bool,
    mesh: Mesh | None,
) -> Problem:
    """`features` have been checked."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}.")
    n, dtype = features.shape[0], features.dtype
    l2 = checks.nonnegative("l2", l2, dtype)
    if weights is not None:
        weights = checks.nonnegative("weights", weights, dtype, (n,))
    if offset is not None and loss.is_quadratic:
        targets, offset = _less_offset(loss, targets, offset, n), None
    targets = _checked_targets(loss, targets, n, dtype)
    offset = None if offset is None else _checked_offset(offset, n, dtype)

    mesh = sharding.require_mesh("shard_over", mesh)
    if not (mesh and mesh.is_multi_process):  # Another process may have the rows that count.
        _require_some_weight(weights)
    if intercept:
        features = convert.with_full_columns(features, weights)
    by_row = targets, weights, offset
    if mesh is None:
        split, matrix = sharding.existing_split(features), convert.to_matrix(features)
    else:
        split, matrix, by_row = placement.distribute(mesh, features, *by_row)
    targets, weights, offset, l2 = convert.to_device((*by_row, l2))
    layout = bool(intercept), split
    return Problem(matrix, targets, weights, l2, None, loss, *layout, _offsets=offset)


def _less_offset(loss: losses.Loss, targets: Any, offset: Any, n: int) -> Any:
    """They may share all their leading digits, so only their difference is to be rounded."""

    def widest(values: Any) -> Any:
        return None if any(isinstance(a, Array) for a in jax.tree.leaves(values)) else np.float64

    pair = [
        _checked_targets(loss, targets, n, widest(targets)),
        _checked_offset(offset, n, widest(offset)),
    ]
    if any(isinstance(part, np.ndarray) for part in pair):  # JAX would round that one.
        pair = [part if (values := checks.known(part)) is None else values for part in pair]
    return (pair[0].T - pair[1]).T


def _checked_offset(offset: Any, n: int, dtype: Any) -> Any:
    given, offset = offset, checks.real_array("offset", offset, dtype)
    if offset.shape != (n,):
        raise ValueError(
            f"offset must have shape ({n},) to match the rows of features, got {offset.shape}."
        )
    lost_columns.warn("offset", given, offset)
    return offset


def _require_some_weight(weights: Any) -> None:
    values = None if weights is None else checks.visible(weights)
    if values is not None and not values.any():
        raise ValueError("weights are all zero, which leaves no rows.")


def _checked_targets(loss: losses.Loss, targets: Any, n: int, dtype: Any) -> Any:
    given, targets = targets, checks.real_array("targets", targets, dtype)
    most_axes = 2 if loss.is_quadratic else 1
    if not 1 <= targets.ndim <= most_axes or len(targets) != n or targets.size == 0:
        several = f" or ({n}, k)" if loss.is_quadratic else ""
        raise ValueError(
            f"targets must have shape ({n},){several} to match the {n} rows of features, "
            f"got {targets.shape}."
        )
    lost_columns.warn("targets", given, targets)
    values = checks.visible(targets)
    breaks = [] if values is None else loss.violations(values)
    if breaks and all(broken.any() for broken in breaks):
        examples = np.unique([values[broken.argmax()] for broken in breaks]).tolist()
        has_classes = isinstance(loss, losses.Logistic) and len(np.unique(values)) > 2
        hint = " For three or more classes, use problems.softmax." if has_classes else ""
        raise ValueError(f"Invalid targets: {loss.target_domain}, but found {examples}.{hint}")
    return targets


def _checked_labels(labels: Any, num_classes: Any, features: Any, mesh: Any) -> tuple[Any, int]:
    (n, d), mesh = features.shape, sharding.require_mesh("shard_over", mesh)
    labels = checks.real_array("labels", labels, features.dtype)
    if labels.shape != (n,):
        raise ValueError(
            f"labels must have shape ({n},) to match the rows of features, got {labels.shape}. "
            "For one-hot labels, pass their argmax."
        )
    values = checks.visible(labels)
    if num_classes is None:
        if values is None or (mesh and mesh.is_multi_process):
            raise TypeError("num_classes must be given where labels are traced or distributed.")
        num_classes = max(int(values.max()) + 1, 2)
    count = checks.count("num_classes", num_classes, minimum=2)
    remedy = "Number the classes from 0, as numpy.unique(labels, return_inverse=True) does."
    if values is not None and (wrong := (values < 0) | (values >= count) | (values % 1 > 0)).any():
        first = float(values[wrong.argmax()])
        raise ValueError(f"labels must be whole, from 0 to {count - 1}, got {first:g}. {remedy}")
    scores = (n / (mesh.size if mesh else 1) + d) * count * labels.dtype.itemsize
    device.require(scores, f"A score for each of {n:,} rows and {count:,} classes", remedy)
    return labels, count
