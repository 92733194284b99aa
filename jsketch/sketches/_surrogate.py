"""Surrogate sketches: a DPP sample, then a Poisson number of the base sketch's own rows."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import dpp
from jsketch._core import Status, checks, fail_if, first_failure, linalg, ok, pytree, reprs, static
from jsketch._matrix import Rows, sampling
from jsketch.sketches import _projection
from jsketch.sketches._base import (
    Derived,
    Drawn,
    Operator,
    Plan,
    Reach,
    Sampler,
    Setting,
    Shortcut,
    Sketch,
    require_sketch,
)
from jsketch.sketches._row_sampling import (
    BYTES_PER_DRAWN_ROW,
    RowOperator,
    RowSampling,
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


def _compose(
    size: Array | int,
    capacity: int,
    process: dpp.Process,
    operator: Callable[[Array, Array, Array, Array], Operator],
    status: Array,
    scratch_bytes: int,
    reach: Callable[[], Reach],
) -> Sampler:
    """Joins the two parts. `operator(key, items, from_dpp, from_base)` fills the marked rows."""
    # The same d_λ sets γ here and λ′ later, so an estimated one adds no bias.
    dimension = process.leverage.dimension
    gamma = size - dimension

    def presample(keys: Array, counts: Array | None = None) -> tuple[dpp.Draws, Array]:
        parts = jax.vmap(jax.vmap(lambda key: jax.random.split(key, 3)))(keys)
        return process.draw(parts[:, :, 0], counts), parts[0]

    def draw(_: Array, presampled: tuple[dpp.Draws, Array]) -> Drawn:
        sample, (_, count_key, base_key) = presampled
        num_rows = sample.sizes + sampling.poisson_count(count_key, gamma, capacity)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        from_dpp = slots < sample.sizes
        matrix = operator(base_key, sample.items, from_dpp, ~from_dpp & (slots < num_rows))
        overflow = fail_if(num_rows > capacity, Status.SKETCH_OVERFLOW)
        return Drawn(matrix, num_rows, first_failure(sample.status, overflow))

    too_small = fail_if(gamma <= 0, Status.SKETCH_TOO_SMALL)
    return Sampler(
        draw,
        capacity,
        first_failure(process.leverage.status, status, too_small),
        scratch_bytes + process.draw_bytes,
        dimension,
        presample,
        process.draws_per_crossing,
        process.spare_draws,
        reach,
    )


class _Surrogate(Derived):
    _is_surrogate = _finds_dimension = True

    def __repr__(self) -> str:
        method = getattr(self, "method", "auto")
        return reprs.call("surrogate", self.base, method=None if method == "auto" else repr(method))


@pytree
class RowSurrogate(_Surrogate):
    base: RowSampling
    method: str = static()

    def _plan(self, setting: Setting, num_columns: int) -> Plan:
        rows = setting.rows
        method = dpp.resolve_method(
            self.method, rows, self._dimension_bound(rows), setting.num_draws
        )
        return Plan(method, repays_kernel(setting, self._capacity(rows, method)))

    def _dimension_bound(self, rows: Rows) -> int:
        return min(rows.rank_bound, self.size)

    def _capacity(self, rows: Rows, method: str) -> int:
        margin = _ESTIMATE_MARGIN * self._dimension_bound(rows) if method == "intermediate" else 0
        return sampling.capacity(self.size + margin)

    def _prepare(self, setting: Setting) -> Sampler:
        rows, size = setting.rows, self.size
        method = (setting.plan or self._plan(setting, 0)).dpp_method
        assert method is not None
        capacity, bound = self._capacity(rows, method), self._dimension_bound(rows)
        width = min(rows.rank_bound, capacity)
        process = dpp.prepare_indices(
            method, setting.key, rows, setting.l2, width, bound, setting.memo
        )
        distribution, status = setting.once(
            "rows", lambda: self.base._distribution(rows, process.leverage)
        )

        def operator(key: Array, numbers: Array, from_dpp: Array, from_base: Array) -> Operator:
            dpp_indices, dpp_is_local = rows.locate(jnp.pad(numbers, (0, capacity - width)))
            indices, is_local = distribution.draw(key, capacity)
            used = (from_dpp & dpp_is_local) | (from_base & is_local)
            indices = jnp.where(from_dpp, dpp_indices, indices)
            return RowOperator.of(distribution, size, indices, used)

        scratch_bytes = BYTES_PER_DRAWN_ROW * capacity

        def reach() -> Reach:
            scores, chances = process.leverage.scores, distribution.probabilities
            support = rows.matrix.column_support(jnp.column_stack([scores, chances]))
            return Reach(rows.largest(linalg.divide(scores, chances).max()), *rows.total(support).T)

        return _compose(size, capacity, process, operator, status, scratch_bytes, reach)

    def _shortcut(self, setting: Setting, capacity: int, columns: Array) -> Shortcut:
        found = self.base._shortcut(setting, capacity, columns)
        # Where a kernel matrix pays, factoring dominates, and padding would nearly double it.
        usual_rows = self.size + math.ceil(_USUAL_DEVIATIONS * self.size**0.5)
        return found._replace(usual_rows=usual_rows)


@pytree
class ProjectionSurrogate(_Surrogate):
    base: _projection.Projection
    _reads_every_row = True

    def _prepare(self, setting: Setting) -> Sampler:
        rows, family, size = setting.rows, self.base.family, self.size
        capacity = sampling.capacity(self.size)
        width = min(rows.rank_bound, capacity)
        process = dpp.prepare_spectral(rows, setting.l2, width, family, setting.memo)

        def operator(key: Array, dpp_rows: Array, _: Array, from_base: Array) -> Operator:
            unit = size**-0.5
            scale = from_base.astype(rows.dtype) * unit
            return _projection.ProjectionOperator(key, scale, dpp_rows * unit, family)

        scratch_bytes = _projection.scratch_bytes(rows, capacity)

        def reach() -> Reach:
            always = jnp.ones(1, rows.dtype)
            return Reach(_PROJECTION_KURTOSIS * always[0], always, always)

        return _compose(size, capacity, process, operator, ok(), scratch_bytes, reach)
