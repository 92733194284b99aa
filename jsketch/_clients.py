"""Sketch-and-solve for clients that hold their own rows, and send one message each."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsketch._runtime import checks, compilation, earliest, status
from jsketch._workers import Estimate, LocalL2, checked_ensemble, driver, pooled, raising
from jsketch.estimators import NEXT_ITERATE
from jsketch.problems import Limits, Problem, checked_point, padded, refuse_softmax
from jsketch.sketches import Partition


def local_solve(
    problem: Problem, *, total_rows: int, x: ArrayLike | None = None, local_l2: LocalL2 = None
) -> Estimate:
    """One client's estimate of the next Newton iterate from `x`; for ridge, of the minimiser.

    Its m rows, of n in all, are the sketch B = √(n/m)·A, and for ridge it returns
    argmin (n/2m)‖Ax − b‖² + (λ′/2)‖x‖². Send the result to `average`. It is a pytree of O(d)
    numbers, and can be pickled.

    Args:
        problem: The client's own rows, which are a random share of all, with the global `l2`.
        total_rows: n, the number of rows that all the clients have together.
        x: The current iterate, the same for every client; zero by default.
        local_l2: As in `sketch_and_solve`. By default it is `"adaptive"`, the root of
            λ′ = λ(1 − d_λ′(B)·(1/m − 1/n)), which needs only the client's rows.

    Examples:
        >>> from jsketch import problems
        >>> own = [problems.ridge([[1.0], [1.0]], [y, y], l2=4.0) for y in (1.0, 3.0)]
        >>> messages = [local_solve(p, total_rows=4, local_l2="global") for p in own]
        >>> round(float(average(messages).value[0]), 4)
        1.0
    """
    x = checked_point(refuse_softmax(problem, "local_solve"), "x", x)
    if problem._split:
        raise ValueError(
            "local_solve takes one client's rows, on one device, but these are sharded. Use "
            "jsketch.sketch_and_solve with sketches.partition(), which makes each shard a client."
        )
    m = problem._features.shape[0]
    if (n := checks.count("total_rows", total_rows)) < m:
        raise ValueError(
            f"total_rows counts the rows of all the clients, so it must be at least this one's "
            f"{m:,}, got {n:,}."
        )
    weights: Any = np.ones(m, x.dtype) if problem._weights is None else problem._weights
    problem = dataclasses.replace(problem, _weights=weights * (n / m))
    if not (compilation.is_traced(problem) or callable(local_l2)):
        # A simulation has clients of many sizes, which then share a few programs.
        problem = padded(problem, Limits(may_double=False))
    ensemble = checked_ensemble(Partition(None, x.dtype.type(m / n)), 1, x.dtype, local_l2)
    found = driver.estimate(NEXT_ITERATE, jax.random.key(0), problem, x, ensemble)
    found = dataclasses.replace(found, _weights=found._weights.times(math.log(m), "rows"))
    return status.report(found, raising(ensemble))


def average(estimates: Iterable[Estimate] | Estimate) -> Estimate:
    """Merges the clients' messages from `local_solve`, or the estimates of separate runs.

    A message counts by its rows, and a run by its workers, as if one run had had them all. Runs
    must have different keys. If any estimate has failed, so has the result.

    Args:
        estimates: Of the same quantity. A batch from `vmap` will do for a list.
    """
    return status.report(_merged(_stacked(estimates)))


def _stacked(estimates: Iterable[Estimate] | Estimate) -> Estimate:
    if isinstance(estimates, Estimate) and jnp.ndim(estimates.status) == 1:
        return _bare(estimates)
    if not isinstance(estimates, Iterable):
        raise TypeError(f"estimates must be a list, or one batch from vmap, got {estimates!r}.")
    if not (estimates := list(estimates)):
        raise ValueError("estimates is empty: there is nothing to average.")
    first = estimates[0]
    for index, one in enumerate(estimates):
        if not isinstance(one, Estimate) or np.ndim(one.status):
            found = "a batch of them" if isinstance(one, Estimate) else type(one).__name__
            raise TypeError(f"estimates[{index}] must be one Estimate, got {found}.")
        if one.value.shape != first.value.shape:
            raise ValueError(
                f"estimates[{index}] has shape {one.value.shape}, but the first has "
                f"{first.value.shape}. They must have the same columns, intercept and targets."
            )
        if one._weights.kind != first._weights.kind:
            raise ValueError(
                f"estimates[{index}] counts by its {one._weights.kind}, but the first by its "
                f"{first._weights.kind}. Average each kind apart."
            )
    # The host can take them from any device, and compiles nothing to join them.
    stack: Any = jnp.stack if compilation.is_traced(estimates) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *map(_bare, estimates))


def _bare(estimate: Estimate) -> Estimate:
    """With the same leaves, whatever the sketch and the number of workers."""
    size: Any = estimate._sufficient_size
    size = np.zeros(estimate.local_l2.shape, estimate.local_l2.dtype) if size is None else size
    return dataclasses.replace(estimate, per_worker=None, log_weights=None, _sufficient_size=size)


@compilation.jit
def _merged(stacked: Estimate) -> Estimate:
    value, stderr, weights = pooled(stacked.value, stacked.stderr, stacked._weights)

    def mean(numbers: Array) -> Array:
        return jnp.sum(stacked._weights.shares * numbers)

    return Estimate(
        value,
        stderr,
        mean(stacked.effective_dimension),
        mean(stacked.local_l2),
        earliest(stacked.status.astype(jnp.int32)),
        _sufficient_size=jnp.nanmax(jnp.asarray(stacked._sufficient_size)),
        _weights=weights,
    )
