"""A sampled factor for each class, built together.

It fails where a sample would need a second try, and the route's next method takes over.

One pass finds the leverage that guides all the samples, where a pass for each would cost as much
as their factors. And the Gram matrices are all summed before the first is factored, since on CPU
LAPACK's threads spin after each call, and halve the speed of the next product.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import Status, control, fail_if
from jsketch._solver import streams, tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners import sampled
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._solver.softmax.blocks import map_classes, used_columns
from jsketch._workers import single
from jsketch.problems import Objective
from jsketch.sketches import bernoulli_sample


class _State(NamedTuple):
    """`grams` are kept for a path. They were drawn for `sampled_l2`."""

    uppers: Array
    unit_leverage: Array | None
    grams: Array | None
    sampled_l2: Array


class SampledBlocks(Preconditioner):
    """Its curvature has a column for each block, as that of `ClassBlocks` has."""

    tolerated_drift = tuning.BLOCKS_DRIFT

    def __init__(
        self, key: Array, objective: Objective, needed: Array, column_squares: Array, shares: bool
    ) -> None:
        self.key, self.objective, self.needed = key, objective, needed
        self.column_squares, self.shares = column_squares, shares
        rows, d = objective.rows, objective.rows.num_columns
        self.size = sampled.sample_size(rows, False, len(needed))
        self.is_sampled = self.size < rows.num_rows
        self.cost = len(needed) * (self.size * d**2 + d**3)

    def blank(self) -> Build:
        rows, leverage = self.objective.rows, None
        zeros = jnp.zeros((len(self.needed), rows.num_columns, rows.num_columns), rows.dtype)
        if self.is_sampled:
            leverage = sampled.first_leverage(self.key, rows, self.column_squares)
        return self.build(
            _State(zeros, leverage, zeros if self.shares else None, self.objective.l2)
        )

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        rows, leverage = self.objective.rows, old.state.unit_leverage
        used, size = used_columns(rows, self.needed, iterate.curvature), jnp.int32(self.size)

        def gram(curvature: Array) -> Array:
            if leverage is None:
                return rows.weighted(curvature).gram(thinned=True)
            scores, stream = curvature * leverage, streams.sample(iterate.step)
            sample = bernoulli_sample(self.key, stream, rows, curvature, scores, size)
            return sample.gram(thinned=True)

        grams = map_classes(gram, iterate.curvature.T, rows)
        build = self._factored(grams, iterate.curvature, used)
        passes = build.passes + used.sum(dtype=rows.dtype) * (self.size / rows.num_rows)
        if leverage is not None:
            leverage, passes = self._leverage(build.state.uppers, used, iterate.step), passes + 1
        return build._replace(
            state=build.state._replace(unit_leverage=leverage),
            passes=passes,
            status=fail_if(~build.trusted, Status.ILL_CONDITIONED),
        )

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        if (old := build.state).grams is None:
            return None
        used = used_columns(self.objective.rows, self.needed, curvature)
        found = self._factored(old.grams, curvature, used)
        reaches = (not self.is_sampled) | (
            self.objective.l2 >= tuning.SAMPLE_REACH * old.sampled_l2
        )
        return found._replace(
            state=old._replace(uppers=found.state.uppers), trusted=found.trusted & reaches
        )

    def apply(self, state: _State, gradient: Array) -> Array:
        pairs = state.uppers, gradient.T[:, :, None]
        return control.map_batch(lambda pair: ops.cholesky_solve(*pair), pairs)[:, :, 0].T

    def _factored(self, grams: Array, curvature: Array, used: Array) -> Build:
        rows, l2 = self.objective.rows, self.objective.l2

        def factored(entry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gram, own, is_used = entry

            def checked() -> tuple[Array, Array, Array]:
                found = single.from_gram(gram, rows.weighted(own), l2, ops.epsilon(rows.dtype))
                return found.factor.upper, found.trusted, found.passes

            return control.only_if(is_used, checked, (gram, jnp.array(True), 0 * l2))

        uppers, trusted, passes = map_classes(factored, (grams, curvature.T, used))
        state = _State(uppers, None, grams if self.shares else None, l2)
        return self.build(state, trusted=trusted.all(), passes=passes.sum())

    def _leverage(self, uppers: Array, used: Array, step: Array) -> Array:
        """The mean over the blocks, each scaled to count alike."""
        rows, count = self.objective.rows, len(used)
        width = math.ceil(tuning.SCORE_DIRECTIONS / count)
        noise = sampled.directions(self.key, streams.scores(step), rows, count * width)
        pairs = uppers, noise.reshape(count, -1, width)
        probes = control.map_batch(lambda pair: ops.solve_upper(*pair), pairs)
        probes = jnp.where(used[:, None, None], probes, 0)
        squares = rows.matvec(probes.swapaxes(0, 1).reshape(rows.num_columns, -1)) ** 2
        squares = jnp.where(rows.present[:, None], squares, 0)
        return squares @ ops.divide(1, rows.total(ops.sums(squares)[0]))
