"""The one road for every method: prepare once, draw per worker, solve locally, average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jsketch._core import checks, linalg, memory
from jsketch._core.pytree import pytree, static
from jsketch._core.status import Status, fail_if, first_failure, ok
from jsketch._matrix import sampling, sharding
from jsketch._matrix.rows import Rows
from jsketch._model.objective import Objective
from jsketch._spectrum import leverage, regularization
from jsketch._workers import averaging, local_solve
from jsketch.sketches._base import Sampler, Setting, Sketch, require_memory, require_sketch

_RULES = ("scaled", "global", "adaptive")
_AVERAGES = ("uniform", "determinantal")
# Arrays the size of a sketch, of its system, and of its result that a worker keeps alive.
_SKETCH_COPIES, _SYSTEM_COPIES, _RESULT_COPIES = 3, 4, 6


@pytree
class Ensemble:
    """The workers' settings. `rule` is one of `_RULES`, or "given" for the number `given_l2`."""

    sketch: Sketch
    given_l2: Array | None
    rule: str = static()
    num_workers: int = static()
    determinantal: bool = static()
    batch_size: int | None = static()
    mesh: Mesh | None = static()
    keep_workers: bool = static(default=False)
    reports_dimension: bool = static(default=False)


def checked_ensemble(
    sketch: Any,
    num_workers: Any,
    local_l2: Any,
    average: Any,
    batch_size: Any,
    mesh: Any,
    dtype: np.dtype,
    default_rule: str = "scaled",
) -> Ensemble:
    determinantal = checks.choice("average", average, _AVERAGES) == "determinantal"
    if local_l2 is None:
        # Determinantal weights do the correcting themselves, and aim at the solution for λ′.
        local_l2 = "global" if determinantal else default_rule
    if isinstance(local_l2, str):
        rule, given_l2 = checks.choice("local_l2, if not a number,", local_l2, _RULES), None
    else:
        rule, given_l2 = "given", checks.nonnegative("local_l2", local_l2, dtype)
    return Ensemble(
        require_sketch("sketch", sketch),
        given_l2,
        rule,
        checks.count("num_workers", num_workers),
        determinantal,
        None if batch_size is None else checks.count("batch_size", batch_size),
        sharding.require_mesh("mesh", mesh),
    )


class System(NamedTuple):
    """Each worker solves (AᵀSᵀSA + λ′P) v = AᵀSᵀS targets + λ′ offset + (λ′/λ) exact.

    For a surrogate with the scaled λ′, the mean of v is (AᵀA + λP)⁻¹(Aᵀtargets + λ offset + exact).
    """

    rows: Rows
    l2: Array
    exact: Array
    targets: Array | None = None
    offset: Array | None = None


class Averaged(NamedTuple):
    value: Array
    stderr: Array
    effective_dimension: Array
    local_l2: Array
    shrink: Array
    status: Array
    per_worker: Array | None
    log_weights: Array | None


def prepare(key: Array, rows: Rows, l2: Array, ensemble: Ensemble) -> Sampler:
    """The work on one matrix that all workers share."""
    replicas = len(ensemble.mesh.local_devices) if ensemble.mesh else 1
    setting = Setting(sampling.preparation_key(key), rows, l2, ensemble.num_workers, replicas)
    sampler = ensemble.sketch._prepare(setting)
    if sampler.effective_dimension is not None or ensemble.rule != "scaled":
        return sampler
    _, dimension, status = leverage.exact_leverage(rows, l2)
    return sampler._replace(
        effective_dimension=dimension, status=first_failure(sampler.status, status)
    )


def prepare_if_constant(key: Array, objective: Objective, ensemble: Ensemble) -> Sampler | None:
    """Where the curvature never changes, one preparation serves every step of a solver."""
    if not objective.loss.is_quadratic:
        return None
    rows = objective.rows.weighted(objective.weights)
    return prepare(jax.random.fold_in(key, 0), rows, objective.l2, ensemble)


def average_solutions(
    key: Array, system: System, ensemble: Ensemble, status: Array, prepared: Sampler | None = None
) -> Averaged:
    """Runs the workers, unless `status` or the preparation has already failed.

    Args:
        prepared: From `prepare`, where the same rows serve several calls.
    """
    rows, l2, size = system.rows, system.l2, ensemble.sketch.size
    row_axes = rows.split.axes if rows.split else ()
    mesh_axes = ensemble.mesh.axis_names if ensemble.mesh else ()
    worker_axes = tuple(axis for axis in mesh_axes if axis not in row_axes)
    sampler = prepared or prepare(key, rows, l2, ensemble)
    batch_size = _batch_size(system, sampler, ensemble)
    dimension, shrink, local_l2, rule_status = _shared_regularizer(system, sampler, ensemble)
    status = first_failure(status, sampler.status, rule_status)
    columns = (
        jnp.zeros((rows.num_local, 0), rows.dtype) if system.targets is None else system.targets
    )

    def sketch(key: Array, presampled: Any) -> tuple[Array, Array]:
        drawn = sampler.draw(key, presampled)
        return drawn.operator.apply(rows, columns), drawn.status

    def solve(sketched: Array) -> averaging.Outcome:
        matrix, targets = jnp.split(sketched, [rows.num_columns], axis=1)
        own_shrink, own_l2, too_small = shrink, local_l2, ok()
        if ensemble.rule == "adaptive":
            penalized = local_solve.penalized_part(matrix, rows.intercept)
            own_shrink = regularization.adaptive_shrink(penalized, l2, size, rows.intercept)
            own_l2, too_small = own_shrink * l2, fail_if(own_shrink <= 0, Status.SKETCH_TOO_SMALL)
        rhs = own_shrink * system.exact
        if system.offset is not None:
            rhs += own_l2 * system.offset
        found = local_solve.solve(
            matrix, targets if targets.size else None, rhs, own_l2, rows.intercept
        )
        return averaging.Outcome(
            jnp.append(found.value, own_shrink),
            found.log_determinant if ensemble.determinantal else jnp.zeros((), rows.dtype),
            first_failure(too_small, fail_if(~found.solved, Status.SINGULAR_SKETCH)),
        )

    workers = averaging.Workers(
        sampler.presample,
        sketch,
        solve,
        jax.ShapeDtypeStruct((system.exact.size + 1,), rows.dtype),
        sampler.presample_size,
        worker_axes,
        row_axes,
        ensemble.determinantal,
    )
    total = averaging.average(
        key, workers, ensemble.num_workers, batch_size, ensemble.keep_workers, status
    )
    if ensemble.rule == "adaptive":
        shrink = jnp.where(total.status == 0, total.moments.mean[-1], jnp.nan)
        dimension, local_l2 = size * (1 - shrink), shrink * l2
    shape = system.exact.shape
    return Averaged(
        total.moments.mean[:-1].reshape(shape),
        total.moments.stderr[:-1].reshape(shape),
        dimension,
        local_l2,
        shrink,
        total.status,
        total.kept[0][:, :-1].reshape(-1, *shape) if total.kept else None,
        total.kept[1] if total.kept else None,
    )


def _shared_regularizer(
    system: System, sampler: Sampler, ensemble: Ensemble
) -> tuple[Array, Array, Array, Array]:
    """d_λ, λ′/λ, λ′ and a status. Under the adaptive rule each worker replaces them."""
    rows, l2, rule = system.rows, system.l2, ensemble.rule
    dimension = sampler.effective_dimension
    if dimension is None:
        dimension = jnp.full((), jnp.nan, rows.dtype)
        if ensemble.reports_dimension and rule != "adaptive" and leverage.is_affordable(rows):
            found = leverage.exact_leverage(rows, l2)
            dimension = jnp.where(found.status == 0, found.dimension, dimension)

    if rule == "scaled":
        shrink = regularization.scaled_shrink(dimension, ensemble.sketch.size)
        too_small = shrink <= linalg.epsilon(rows.dtype) * ensemble.sketch.size
        return dimension, shrink, shrink * l2, fail_if(too_small, Status.SKETCH_TOO_SMALL)
    if (given := ensemble.given_l2) is None:
        return dimension, jnp.ones_like(l2), l2, ok()
    shrink = jnp.where(l2 > 0, linalg.divide(given, l2), 1)
    # With λ′ = 0 the Newton sketch's factor λ/λ′ is infinite, and the step would vanish.
    vanishes = (shrink == 0) & system.exact.any()
    status = first_failure(
        fail_if(~jnp.isfinite(given), Status.NONFINITE_INPUT),
        fail_if(given < 0, Status.NEGATIVE_INPUT),
        fail_if(vanishes, Status.SINGULAR_SKETCH),
    )
    return dimension, shrink, given, status


def _batch_size(system: System, sampler: Sampler, ensemble: Ensemble) -> int:
    (d, k), m, itemsize = system.exact.shape, sampler.capacity, system.rows.dtype.itemsize
    entries = (
        _SKETCH_COPIES * m * (d + k) + _SYSTEM_COPIES * min(m, d) ** 2 + _RESULT_COPIES * d * k
    )
    worker_bytes = entries * itemsize + sampler.scratch_bytes
    require_memory(m, worker_bytes)
    if ensemble.keep_workers:
        memory.require(
            2 * ensemble.num_workers * (d * k + 2) * itemsize,
            f"Keeping {ensemble.num_workers:,} workers",
            "Leave keep_workers off, or use fewer workers.",
        )
    if ensemble.batch_size is None:
        return memory.batch_size(worker_bytes)
    batch_size = min(ensemble.batch_size, ensemble.num_workers)
    memory.require(batch_size * worker_bytes, f"batch_size={batch_size}", "Lower batch_size.")
    return batch_size
