"""Surrogate sketches: a DPP sample, then a Poisson number of the base sketch's own rows."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import dpp
from jsketch._linalg import RowDistribution, Rows, ops, sampling
from jsketch._runtime import Status, checks, fail_if, first_failure, ok, reprs, static
from jsketch.sketches import _projection
from jsketch.sketches._base import (
    Derived,
    Prepared,
    Shortcut,
    Sketch,
    Workload,
    projection_key,
    require_sketch,
)
from jsketch.sketches._operator import Operator
from jsketch.sketches._row_sampling import (
    BYTES_PER_DRAWN_ROW,
    RowSampling,
    picking,
    repays_kernel,
)

# An estimated d_λ may fall short by this share, which raises the mean size above m.
_ESTIMATE_MARGIN = 0.25
# The size has a standard deviation of at most √m.
_USUAL_DEVIATIONS = 2
# The fourth moment of a row's part along any direction, at most; for a row sampling it is l/p.
_PROJECTION_KURTOSIS = 3


def surrogate(base: Sketch, *, method: str = "auto") -> Sketch:
    """The surrogate of `base`, whose local estimates are unbiased with λ′ = λ(1 − d_λ/m).

    Its number of rows is random, with mean `base.size`, which must exceed d_λ.

    Args:
        base: Any row sampling, `gaussian` or `rademacher`.
        method: The DPP sampler for a row sampling, as in `jsketch.dpp.sample`.
    """
    checks.choice("method", method, dpp.METHODS)
    require_sketch("base", base)
    if isinstance(base, RowSampling):
        return RowSurrogate(base, method)
    if not isinstance(base, _projection.Projection):
        raise ValueError(
            f"base has no surrogate: it must be gaussian, rademacher, or a row sampling with "
            f"independent draws such as leverage, got {base}."
        )
    if method == "intermediate":
        raise ValueError(f"method='intermediate' samples rows, and cannot serve {base.family}.")
    return ProjectionSurrogate(base)


class Reach(NamedTuple):
    """How a surrogate's rows cover the data.

    Attributes:
        coherence: The most rows of its base that it takes, on average, to meet any direction.
        by_dpp: For each column, the DPP's mean number of rows in which it is not zero.
        by_base: The same for one row of the base.
    """

    coherence: Array
    by_dpp: Array
    by_base: Array


class _State(NamedTuple):
    process: dpp.Process
    distribution: RowDistribution | None = None


class Surrogate(Derived):
    """The two parts of a draw: a DPP sample, and Poisson(γ) rows of the base, with γ = m − d_λ."""

    _is_surrogate = _finds_dimension = True

    def __repr__(self) -> str:
        method = getattr(self, "method", "auto")
        return reprs.call("surrogate", self.base, method=None if method == "auto" else repr(method))

    @abc.abstractmethod
    def reach(self, prepared: Prepared, rows: Rows) -> Reach: ...

    @abc.abstractmethod
    def _joined(
        self, state: _State, rows: Rows, key: Array, items: Array, from_dpp: Array, from_base: Array
    ) -> Operator:
        """With the DPP's `items`, and new rows of the base, in the places that are marked."""

    def _prepared(
        self, state: _State, capacity: int, scratch_bytes: int, status: Array
    ) -> Prepared:
        process = state.process
        # The same d_λ sets γ here and λ′ later, so an estimated one adds no bias.
        dimension = process.leverage.dimension
        too_small = fail_if(dimension >= self.size, Status.SKETCH_TOO_SMALL)
        return Prepared(
            state,
            capacity,
            scratch_bytes + process.draw_bytes,
            first_failure(process.leverage.status, status, too_small),
            dimension,
            presample_size=process.draws_per_callback,
            spare_presamples=process.spare_draws,
        )

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        presampled = self.presample(prepared, rows, jnp.stack([key[None]] * 2))
        return self.complete(prepared, rows, key, jax.tree.map(lambda leaf: leaf[0], presampled))

    def presample(
        self, prepared: Prepared, rows: Rows, keys: Array, counts: Array | None = None
    ) -> tuple[dpp.Draws, Array]:
        parts = jax.vmap(jax.vmap(lambda key: jax.random.split(key, 3)))(keys)
        return prepared.state.process.draw(rows, parts[:, :, 0], counts), parts[0]

    def complete(self, prepared: Prepared, rows: Rows, key: Array, presampled: Any) -> Operator:
        (sample, (_, count_key, base_key)), capacity = presampled, prepared.capacity
        gamma = self.size - prepared.state.process.leverage.dimension
        num_rows = sample.sizes + sampling.poisson_count(count_key, gamma, capacity)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        from_dpp = slots < sample.sizes
        from_base = ~from_dpp & (slots < num_rows)
        operator = self._joined(prepared.state, rows, base_key, sample.items, from_dpp, from_base)
        status = first_failure(sample.status, fail_if(num_rows > capacity, Status.SKETCH_OVERFLOW))
        return dataclasses.replace(operator, _num_rows=num_rows, _status=status)


class RowSurrogate(Surrogate):
    base: RowSampling
    method: str = static()

    def for_workers(self, rows: Rows, num_workers: int) -> "RowSurrogate":
        method = dpp.resolve_method(self.method, rows, self._dimension_bound(rows), num_workers)
        return dataclasses.replace(self, method=method)

    def _dimension_bound(self, rows: Rows) -> int:
        return min(rows.rank_bound, self.size)

    def _capacity(self, rows: Rows) -> int:
        is_estimated = self.method == "intermediate"
        margin = _ESTIMATE_MARGIN * self._dimension_bound(rows) if is_estimated else 0
        return sampling.capacity(self.size + margin)

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        if self.method == "auto":
            return self.for_workers(rows, 1).prepare(rows, l2)
        capacity, bound = self._capacity(rows), self._dimension_bound(rows)
        width = min(rows.rank_bound, capacity)
        process = dpp.prepare_indices(self.method, projection_key(), rows, l2, width, bound)
        distribution, status = self.base._distribution(rows, process.leverage)
        state = _State(process, distribution)
        return self._prepared(state, capacity, BYTES_PER_DRAWN_ROW * capacity, status)

    def _joined(
        self, state: Any, rows: Rows, key: Array, items: Array, from_dpp: Array, from_base: Array
    ) -> Operator:
        capacity = len(from_dpp)
        dpp_indices, dpp_is_local = rows.locate(jnp.pad(items, (0, capacity - len(items))))
        indices, is_local = state.distribution.draw(key, capacity)
        used = (from_dpp & dpp_is_local) | (from_base & is_local)
        indices = jnp.where(from_dpp, dpp_indices, indices)
        return picking(state.distribution, self.size, indices, used)

    def reach(self, prepared: Prepared, rows: Rows) -> Reach:
        process, distribution = prepared.state
        scores, chances = process.leverage.scores, distribution.probabilities
        support = rows.matrix.column_support(jnp.column_stack([scores, chances]))
        return Reach(rows.largest(ops.divide(scores, chances).max()), *rows.total(support).T)

    def repays_shortcut(self, rows: Rows, workload: Workload) -> bool:
        return repays_kernel(rows, self._capacity(rows), workload)

    def shortcut(self, rows: Rows, capacity: int, columns: Array) -> Shortcut:
        # Where a kernel matrix pays, factoring dominates, and the zero rows would nearly double it.
        usual_rows = self.size + math.ceil(_USUAL_DEVIATIONS * self.size**0.5)
        found = self.base.shortcut(rows, capacity, columns)
        return dataclasses.replace(found, usual_rows=usual_rows)


class ProjectionSurrogate(Surrogate):
    base: _projection.Projection
    _reads_every_row = True

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        capacity = sampling.capacity(self.size)
        process = dpp.prepare_spectral(rows, l2, min(rows.rank_bound, capacity), self.base.family)
        scratch_bytes = _projection.scratch_bytes(rows, capacity)
        return self._prepared(_State(process), capacity, scratch_bytes, ok())

    def _joined(
        self, state: Any, rows: Rows, key: Array, items: Array, from_dpp: Array, from_base: Array
    ) -> Operator:
        unit = self.size**-0.5
        scale = from_base.astype(rows.dtype) * unit
        return _projection.ProjectionOperator(key, scale, items * unit, self.base.family)

    def reach(self, prepared: Prepared, rows: Rows) -> Reach:
        always = jnp.ones(1, rows.dtype)
        return Reach(_PROJECTION_KURTOSIS * always[0], always, always)
