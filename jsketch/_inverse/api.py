"""The Newton sketch with its factors kept: an approximate inverse Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._inverse.factors import Factors, keep_factors
from jsketch._linalg import sharding
from jsketch._runtime import (
    Status,
    checks,
    compilation,
    device,
    progress,
    pytree,
    reprs,
    static,
    status,
    transforms,
)
from jsketch._workers import (
    Ensemble,
    Estimate,
    LocalL2,
    as_estimate,
    at_point,
    checked_ensemble,
    for_any_count,
    raising,
    transformable,
)
from jsketch.estimators import prepare
from jsketch.problems import (
    Objective,
    Problem,
    as_columns,
    checked_point,
    placed,
    refuse_softmax,
    run,
)
from jsketch.sketches import Sketch


@pytree
class InverseHessian(status.Result):
    """Factored workers, from `inverse_hessian`. Applying them draws and factors nothing.

    Attributes:
        shape: (d, d), of the operator.
        effective_dimension: As in `Estimate`.
        local_l2: λ′; the workers' mean, if each finds its own.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
    """

    status: Any
    _factors: Factors
    shape: tuple[int, int] = static()
    # The workers lie on a mesh as rows would, a block on each device.
    _split: sharding.RowSplit | None = static()

    @property
    def effective_dimension(self) -> Array:
        return self._factors.regularizer.effective_dimension

    @property
    def local_l2(self) -> Array:
        return self._factors.regularizer.local_l2

    def __matmul__(self, v: ArrayLike) -> Array:
        """The workers' mean of Ĥ⁻¹v, for `v` of shape [d] or [d, k]. NaN after a failure."""
        # With no standard error there is nothing to check.
        averager = dataclasses.replace(self._factors.averager, tail_check=None, keep_workers=False)
        return status.report(self._estimate(self._factors._replace(averager=averager), v)).value

    def estimate(self, v: ArrayLike) -> Estimate:
        """`self @ v`, with its standard error and status."""
        return status.report(self._estimate(self._factors, v))

    def _estimate(self, factors: Factors, v: Any) -> Estimate:
        if lanes := jnp.shape(self.local_l2):
            raise ValueError(f"This holds a batch of inverses, of shape {lanes}: use jax.vmap.")
        v, d = checks.real_array("v", v, jnp.result_type(self.local_l2)), self.shape[0]
        if v.ndim not in (1, 2) or len(v) != d or v.size == 0:
            raise ValueError(f"v must have shape ({d},) or ({d}, k), got {v.shape}.")
        v, count = sharding.unplaced(v), factors.averager.num_workers
        if compilation.is_traced(factors, v):
            return _apply(factors, v, split=self._split)
        found = _apply(factors if self._split else factors.with_room(), v, split=self._split)
        kept = found.per_worker, found.log_weights
        per_worker, log_weights = jax.tree.map(
            lambda a: jax.device_put(device.at_hand(a)[:count]), kept
        )
        return dataclasses.replace(found, per_worker=per_worker, log_weights=log_weights)

    def _explain(self, code: Status) -> str:
        return status.explain(code, self.effective_dimension)

    def _summary(self) -> dict[str, Any]:
        return reprs.layout(self.local_l2) | {
            "shape": self.shape,
            "num_workers": self._factors.averager.num_workers,
        }


def inverse_hessian(
    key: Array,
    problem: Problem,
    x: ArrayLike | None,
    sketch: Sketch,
    *,
    num_workers: int,
    local_l2: LocalL2 = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: bool | Callable[[int], Any] | None = None,
) -> InverseHessian:
    """Draws and factors the workers of `newton_step` at `x`, or at zero for None, and keeps them.

    `inverse @ problem.gradient(x)` is that step. Each worker holds its m × d sketch and a
    triangular factor of side min(m, d). See `sketch_and_solve` for the arguments.

    Raises:
        ValueError: Also if the factors would be over the memory limit.

    Examples:
        >>> from jsketch import problems, sketches
        >>> problem = problems.ridge([[2.0], [2.0]], [0.0, 0.0], l2=2.0)
        >>> inverse = inverse_hessian(
        ...     jax.random.key(0), problem, None, sketches.uniform(3), num_workers=2, local_l2=2.0
        ... )
        >>> round(float((inverse @ jnp.array([5.0]))[0]), 4)
        0.5
    """
    x = checked_point(refuse_softmax(problem, "inverse_hessian"), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    factors = _factors(checks.key(key), problem, x, dataclasses.replace(ensemble, is_final=True))
    devices = mesh or (problem._split and problem._split.mesh)
    split = sharding.split_evenly(devices, devices.axis_names, devices.size) if devices else None
    inverse = InverseHessian(factors.status, factors, (len(x),) * 2, split)
    return status.report(inverse, raising(ensemble))


def _factors(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Factors:
    if compilation.is_traced(key, problem, x, ensemble):
        return _whole(key, problem, x, ensemble)
    count = ensemble.num_workers
    ensemble = for_any_count(problem, ensemble, is_kept=True)
    if ensemble.progress is None:
        factors = _without_fallbacks(key, problem, x, ensemble)
    elif ensemble.progress is not True:  # A second attempt would count the workers again.
        factors = _whole(key, problem, x, ensemble)
    else:
        with progress.bar("workers", count) as shown, progress.relayed(shown.update) as relay:
            factors = _whole(key, problem, x, dataclasses.replace(ensemble, progress=relay))
    return placed(factors.without_room(count), problem)


def _factor(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Factors:
    def on_device(objective: Objective, key: Array, x: Array, ensemble: Ensemble) -> Factors:
        objective, margins, code = at_point(objective, x)
        rows = objective.rows.weighted(objective.curvature(margins))
        return keep_factors(key, prepare(rows, objective.l2, ensemble), code)

    def program(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Factors:
        returns: Any = sharding.BY_DEVICE, sharding.SAME, sharding.SAME
        arguments = key, as_columns(x), ensemble
        return run(on_device, problem, *arguments, mesh=ensemble.mesh, returns=Factors(*returns))

    return transformable(program)(key, problem, x, ensemble)


_whole = compilation.jit(_factor)
_without_fallbacks = compilation.jit(
    _factor, lambda factors: status.may_need_fallback(np.asarray(factors.status))
)


@compilation.jit
def _apply(factors: Factors, v: Array, *, split: sharding.RowSplit | None) -> Estimate:
    def apply(lanes: transforms.Lanes, factors: Factors, v: Array) -> Estimate:
        def on_device(workers: Any, shared: Any) -> Estimate:
            averager, code, v = shared
            nonfinite = status.fail_if(~jnp.isfinite(v).all(), Status.NONFINITE_INPUT)
            local = Factors(workers, averager, status.first_failure(code, nonfinite))
            rhs = averager.origin.gradient_to_centered(as_columns(v))
            return as_estimate(local.average(rhs, lanes.count()), v.shape)

        shared = factors.averager, factors.status, v
        return sharding.on_mesh(on_device, factors.workers, shared, split)

    return transforms.knowing_lanes(apply)(factors, v)
