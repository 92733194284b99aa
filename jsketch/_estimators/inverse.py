"""The Newton sketch with its factors kept: an approximate inverse Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._core import Status, checks, compilation, pytree, static, status, transforms
from jsketch._estimators.shared import Estimate, as_estimate, raising, run_at, transformable
from jsketch._matrix import sharding
from jsketch._model import Objective, Problem, as_columns, checked_point, require_problem
from jsketch._workers import Ensemble, Factors, checked_ensemble, keep_factors, prepare
from jsketch.sketches import Sketch


@pytree
class InverseHessian(status.Result):
    """Factored workers, from `inverse_hessian`. Applying them draws and factors nothing.

    Attributes:
        shape: (d, d), of the operator.
        effective_dimension: As in `Estimate`.
        local_l2: λ′; under `local_l2="adaptive"`, the workers' mean.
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
        # With no standard error there is nothing to audit.
        averager = dataclasses.replace(self._factors.averager, audit=None)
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
        return _apply(factors, sharding.unplaced(v), self._split)

    def _explain(self, code: Status) -> str:
        return status.explain(code, self.effective_dimension)

    def __repr__(self) -> str:
        workers = self._factors.averager.num_workers
        return f"InverseHessian(shape={self.shape}, num_workers={workers}, status={self.status})"


def inverse_hessian(
    key: Array,
    problem: Problem,
    x: ArrayLike | None,
    sketch: Sketch,
    *,
    num_workers: int,
    local_l2: str | ArrayLike | None = None,
    average: str = "uniform",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    keep_workers: bool = False,
    progress: Callable[[int], Any] | None = None,
) -> InverseHessian:
    """Draws and factors the workers of `newton_step` at `x`, or at zero for None, and keeps them.

    `inverse @ problem.gradient(x)` is that step. Each worker holds its m × d sketch and a
    triangular factor of side min(m, d). See `sketch_and_solve` for the arguments.

    Raises:
        ValueError: Also if the factors would be over the memory limit.

    Example:
        >>> from jsketch import problems, sketches
        >>> problem = problems.ridge([[2.0], [2.0]], [0.0, 0.0], l2=2.0)
        >>> inverse = inverse_hessian(
        ...     jax.random.key(0), problem, None, sketches.uniform(3), num_workers=2, local_l2=2.0
        ... )
        >>> round(float((inverse @ jnp.array([5.0]))[0]), 4)
        0.5
    """
    x = checked_point(require_problem(problem), "x", x)
    ensemble = checked_ensemble(
        sketch, num_workers, x.dtype, local_l2, average, batch_size, mesh, keep_workers, progress
    )
    factors = _factor(checks.key(key), problem, x, ensemble)
    devices = mesh or (problem._split and problem._split.mesh)
    split = sharding.split_evenly(devices, devices.axis_names, devices.size) if devices else None
    inverse = InverseHessian(factors.status, factors, (len(x),) * 2, split)
    return status.report(inverse, raising(ensemble))


@compilation.jit
def _factor(key: Array, problem: Problem, x: Array, ensemble: Ensemble) -> Factors:
    def on_device(
        key: Array, objective: Objective, _: Array, margins: Array, ensemble: Ensemble, code: Array
    ) -> Factors:
        rows = objective.rows.weighted(objective.curvature(margins))
        return keep_factors(key, prepare(rows, objective.l2, ensemble), code)

    returns: Any = sharding.BY_DEVICE, sharding.SAME, sharding.SAME
    function = functools.partial(run_at, on_device, returns=Factors(*returns))
    return transformable(function)(key, problem, x, ensemble)


@functools.partial(jax.jit, static_argnums=2)
def _apply(factors: Factors, v: Array, split: sharding.RowSplit | None) -> Estimate:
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
