"""The prepare stage, which all workers share, and each worker's draw and factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core import Memo, Status, control, device, fail_if, first_failure, linalg, ok, once
from jsketch._matrix import Rows
from jsketch._model import Objective
from jsketch._spectrum import leverage, regularization
from jsketch._workers.ensemble import Ensemble, status_of_l2
from jsketch._workers.factor import Factor, SketchedSystem
from jsketch.sketches import (
    Portion,
    Sampler,
    Setting,
    Shortcut,
    require_memory,
    system_entries,
)

# Arrays the size of its result that a worker keeps alive.
RESULT_COPIES = 6


class Regularizer(NamedTuple):
    """d_λ, λ′/λ and λ′. Under the adaptive rule or a function, each worker finds its own."""

    effective_dimension: Array
    shrink: Array
    local_l2: Array

    @classmethod
    def given(cls, dimension: Array, local_l2: Array, l2: Array) -> "Regularizer":
        return cls(dimension, jnp.where(l2 > 0, linalg.divide(local_l2, l2), 1), local_l2)

    def unshrunk(self, step: Array) -> Array:
        """A small λ′/λ shortens a Newton step, whatever the distance to the minimiser."""
        return step / jnp.minimum(self.shrink, 1)


class Share(NamedTuple):
    """This device's share of one worker's S [rows, targets], and S K Sᵀ if a shortcut has it."""

    sketch: Array
    kernel: Array | None
    portion: Portion | None


class Worker(NamedTuple):
    """One worker, ready for any right-hand side. Padding has a number past the last worker's."""

    number: Array
    factor: Factor
    targets: Array | None
    shrink: Array
    log_weight: Array
    status: Array


class Pool(NamedTuple):
    """Workers for the Hessian rowsᵀ rows + l2·P, before any is drawn."""

    ensemble: Ensemble
    rows: Rows
    l2: Array
    targets: Array
    sampler: Sampler
    shortcut: Shortcut
    regularizer: Regularizer
    status: Array
    memo: Memo | None

    @property
    def row_axes(self) -> tuple[str, ...]:
        """Mesh axes over which the shares of a sketch are summed."""
        is_whole = self.shortcut.apply or self.ensemble.sketch._is_partition
        return self.rows.split.axes if self.rows.split and not is_whole else ()

    @property
    def worker_axes(self) -> tuple[str, ...]:
        """Mesh axes whose devices each draw their own workers."""
        mesh, split = self.ensemble.mesh, self.rows.split
        axes = mesh.axis_names if mesh else split.axes if split else ()
        # With the row axes last, worker k falls to shard k mod their number.
        last = split.axes if split and self.ensemble.sketch._is_partition else ()
        return tuple(axis for axis in axes if axis not in self.row_axes + last) + last

    def share(self, operator: Any) -> Share:
        apply, kernel = self.shortcut.apply, self.shortcut.kernel
        sketch = apply(operator) if apply else operator.apply(self.rows, self.targets)
        portion = operator.portion if self.ensemble.sketch._is_partition else None
        return Share(sketch, kernel(operator) if kernel else None, portion)

    def factor(self, number: Array, whole: Share, status: Array) -> Worker:
        """From the sum of a worker's shares, and the status of its draw."""
        ensemble, portion = self.ensemble, whole.portion
        dimension, shrink, local_l2 = self.regularizer
        status = ensemble.sketch._status_after(status, whole.sketch)
        matrix, targets = jnp.split(whole.sketch, [self.rows.num_columns], axis=1)
        sketched = SketchedSystem.of(matrix, self.rows.intercept, whole.kernel)
        if ensemble.rule == "adaptive":
            size = portion.size if portion else ensemble.size
            shrink = regularization.adaptive_shrink(
                sketched.effective_dimension, self.l2, size, self.sampler.correction
            )
            shrink = jnp.fmax(shrink, portion.least_shrink) if portion else shrink
            local_l2 = shrink * self.l2
            status = first_failure(status, fail_if(shrink <= 0, Status.SKETCH_TOO_SMALL))
        elif ensemble.function:
            chosen = ensemble.function(self._uncentered(matrix), self.l2)
            chosen = jnp.where(portion.weight > 0, chosen, self.l2) if portion else chosen
            _, shrink, local_l2 = Regularizer.given(dimension, chosen, self.l2)
            status = first_failure(status, status_of_l2(chosen))
        log_weight = jnp.log(portion.weight) if portion else jnp.zeros_like(shrink)
        if portion:  # A worker with no rows has no weight, and nothing to report.
            is_empty = portion.weight == 0
            sketched, local_l2 = (
                sketched.solvable(is_empty),
                local_l2 + (is_empty & (local_l2 == 0)),
            )
        factor, is_definite = sketched.factor(local_l2)
        return Worker(
            number,
            factor,
            targets if targets.size else None,
            shrink,
            log_weight + factor.log_determinant if ensemble.determinantal else log_weight,
            first_failure(status, fail_if(~is_definite, Status.SINGULAR_SKETCH)),
        )

    def _uncentered(self, sketch: Array) -> Array:
        """S [A 1], from the sketch of the centred rows."""
        if (shift := self.rows.shift) is None:
            return sketch
        return sketch + jnp.outer(sketch[:, -1], jnp.append(shift, 0))

    @property
    def adaptive_size(self) -> Array | None:
        """The m in λ′ = λ(1 − d_λ/m), if each worker finds its own; NaN if one has every row."""
        if self.ensemble.rule != "adaptive":
            return None
        if (size := self.sampler.dealt_size) is None:
            return jnp.asarray(self.ensemble.size, self.l2.dtype)
        return jnp.where(jnp.isinf(size), jnp.nan, size)

    @property
    def factor_bytes(self) -> int:
        """What one worker keeps."""
        return factor_bytes(self.sampler.capacity, self.rows)

    def worker_bytes(self, num_sides: int) -> int:
        """What it takes to draw and factor one, and solve for so many right-hand sides."""
        m, d, k = self.sampler.capacity, self.rows.num_columns, num_sides
        entries = system_entries(m, d, k) + RESULT_COPIES * d * k
        return entries * self.rows.dtype.itemsize + self.sampler.scratch_bytes

    def batch_size(self, num_sides: int) -> int:
        """How many workers to hold at once, at most."""
        ensemble, worker_bytes = self.ensemble, self.worker_bytes(num_sides)
        require_memory(self.sampler.capacity, worker_bytes)
        usual = device.batch_size(worker_bytes, ensemble.lanes)
        if ensemble.batch_size is None or ensemble.live:
            return min(usual, ensemble.batch_size or usual)
        size = min(ensemble.batch_size, ensemble.num_workers)
        device.require(size * worker_bytes, f"batch_size={size}", "Lower batch_size.")
        return size


def factor_bytes(capacity: int, rows: Rows) -> int:
    m, d = capacity, rows.num_columns
    return (m * d + min(m, d) ** 2 + m + d) * rows.dtype.itemsize


def prepare(
    rows: Rows,
    l2: Array,
    ensemble: Ensemble,
    targets: Array | None = None,
    memo: Memo | None = None,
) -> Pool:
    """With `targets`, [n, k], the workers sketch those too."""
    ensemble.require_time(rows)
    sketch = ensemble.sketch
    targets = jnp.zeros((rows.num_local, 0), rows.dtype) if targets is None else targets
    setting = Setting(rows, l2, ensemble.num_workers, ensemble.row_lanes)
    plan = ensemble.plan or sketch._plan(setting, targets.shape[1])
    setting = setting._replace(plan=plan, memo=memo)
    sampler = sketch._prepare(setting)
    shortcut = Shortcut()
    if plan.takes_shortcut and ensemble.takes_shortcuts:
        shortcut = _shortcut(ensemble, setting, sampler.capacity, targets)
    if shortcut.apply and sketch._reads_every_row:  # Its workers then hold no block of the rows.
        sampler = sampler._replace(scratch_bytes=0)
    dimension, dimension_status = once(
        memo, "dimension", lambda: _effective_dimension(rows, l2, sampler, ensemble)
    )
    regularizer, rule_status = _regularizer(dimension, l2, sampler, ensemble)
    status = first_failure(sampler.status, dimension_status, rule_status)
    return Pool(ensemble, rows, l2, targets, sampler, shortcut, regularizer, status, memo)


class Pools:
    """For each step of a solver, its key and its pool. A constant curvature is prepared once."""

    def __init__(self, key: Array, objective: Objective, ensemble: Ensemble, memo: Memo) -> None:
        self._key, self._objective, self.ensemble = key, objective, ensemble
        # Dense work on a CPU rounds alike everywhere, and a second round would double its messages.
        rounds_alike = device.is_cpu() and not objective.rows.matrix.is_sparse
        self.copies = () if rounds_alike else ensemble.copies(objective.rows)
        self._constant: Pool | None = None
        self._memo, rows = memo, objective.rows.weighted(objective.weights)
        if objective.loss.is_quadratic:
            self._constant = prepare(rows, objective.l2, ensemble, memo=memo)
        elif ensemble.sketch._is_partition:  # Which rows a worker has does not depend on it.
            ensemble.sketch._prepare(Setting(rows, objective.l2, ensemble.num_workers, memo=memo))

    @property
    def status(self) -> Array:
        return self._constant.status if self._constant else ok()

    def at(self, step: Array | int, curvature: Array) -> tuple[Array, Pool]:
        key, objective = jax.random.fold_in(self._key, step), self._objective
        rows = objective.rows.weighted(curvature)
        return key, self._constant or prepare(
            rows, objective.l2, self.ensemble, memo={**self._memo}
        )


def _shortcut(ensemble: Ensemble, setting: Setting, capacity: int, targets: Array) -> Shortcut:
    if not ensemble.differentiates_rows:
        return ensemble.sketch._shortcut(setting, capacity, targets)
    # A singular basis has no derivative where singular values tie, and a wild one near there.
    # The identity stands in for it, since kept factors must have the same shapes either way.
    setting = setting._replace(memo=None)
    basis = jax.eval_shape(lambda: ensemble.sketch._shortcut(setting, capacity, targets).basis)
    return Shortcut(basis=None if basis is None else jnp.eye(len(basis), dtype=basis.dtype))


def _effective_dimension(
    rows: Rows, l2: Array, sampler: Sampler, ensemble: Ensemble
) -> tuple[Array, Array]:
    """d_λ, or NaN where it is both unused and costly, and a status."""
    if sampler.effective_dimension is not None:
        return sampler.effective_dimension, ok()
    sends_only_vectors = ensemble.sketch._is_partition and rows.num_shards > 1
    if ensemble.rule == "scaled":
        if sends_only_vectors:
            raise ValueError(
                "local_l2='scaled' needs d_λ, for which every shard would send a d × d matrix. "
                "With a partition of sharded rows, use 'adaptive', 'global' or a number."
            )
        found = leverage.exact_leverage(rows, l2)
        return found.dimension, found.status
    is_wanted = ensemble.is_final and ensemble.rule != "adaptive"
    if is_wanted and not sends_only_vectors and leverage.is_affordable(rows):
        found = leverage.exact_leverage(rows, l2)
        status = found.status if control.leaves_out("optional dimension") else ok()
        return jnp.where(found.status == 0, found.dimension, jnp.nan), status
    return jnp.full((), jnp.nan, rows.dtype), ok()


def _regularizer(
    dimension: Array, l2: Array, sampler: Sampler, ensemble: Ensemble
) -> tuple[Regularizer, Array]:
    if ensemble.rule == "scaled":
        size = ensemble.size if sampler.dealt_size is None else sampler.dealt_size
        shrink = regularization.scaled_shrink(dimension, size, sampler.correction)
        too_small = shrink <= linalg.epsilon(l2.dtype) * (dimension + 1)
        status = fail_if(too_small, Status.SKETCH_TOO_SMALL)
        return Regularizer(dimension, shrink, shrink * l2), status
    if (given := ensemble.given_l2) is None:
        return Regularizer(dimension, jnp.ones_like(l2), l2), ok()
    return Regularizer.given(dimension, given, l2), status_of_l2(given)
