"""Newton steps, each solved by conjugate gradients only as far as it pays.

A preconditioner overstates the curvature wherever similar classes move together, so it cannot
measure the error. The regularizer bounds it, a digit or two above the truth. Where that bound is
out of reach, a tight solve with the true Hessian measures it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, krylov, ops
from jsketch._runtime import Status, control, fail_if, first_failure, hashed_uniform
from jsketch._solver import line_search, streams, tuning
from jsketch._solver.descent import Iterate, Method, Proposal
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._solver.softmax.hessian import Hessian, product_cost
from jsketch._solver.stopping import Criteria
from jsketch.problems import Classes, Point, Softmax


class _Gains(NamedTuple):
    """What tells progress from rounding noise."""

    largest_decrement: Array
    least_decrement: Array
    value: Array
    fruitless_steps: Array

    @classmethod
    def initial(cls, zero: Array) -> "_Gains":
        return cls(zero, zero + jnp.inf, zero + jnp.inf, jnp.int32(0))

    def after(self, decrement: Array, value: Array) -> "_Gains":
        rounding = tuning.VALUE_ROUNDINGS * ops.epsilon(value.dtype)
        gained = (value < (1 - rounding) * self.value) | (decrement < self.least_decrement / 2)
        return _Gains(
            jnp.maximum(self.largest_decrement, decrement),
            jnp.minimum(self.least_decrement, decrement),
            value,
            jnp.where(gained, 0, self.fruitless_steps + 1),
        )


class _State(NamedTuple):
    """
    Attributes:
        curvatures: Those that the `build` was for, and zero before the first.
        products: Taken with it so far.
    """

    build: Build
    curvatures: Array
    products: Array
    gains: _Gains


@dataclasses.dataclass(frozen=True)
class TruncatedNewton(Method):
    """`features` are those for the solves' products, and may be a narrower copy."""

    key: Array
    objective: Softmax
    preconditioner: Preconditioner
    features: Rows
    criteria: Criteria
    last_step: Array

    @property
    def status(self) -> Array:
        return self.preconditioner.status

    def start_from(self, x: Array) -> Array | None:
        classes = self.objective.classes
        reachable = self.preconditioner.start_from(classes.unfold(x))
        return None if reachable is None else classes.summing_to_zero(reachable)

    def init(self) -> _State:
        objective = self.objective
        zeros = jnp.zeros_like(objective.classes.unfold(objective.weights), self.features.dtype)
        zero = jnp.zeros_like(objective.l2)
        return _State(self.preconditioner.blank(), zeros, zero, _Gains.initial(zero))

    def resumed(self, state: _State) -> _State:
        def kept() -> _State:
            if (build := self.preconditioner.retuned(state.build, state.curvatures)) is None:
                return self.init()
            return state._replace(build=build, gains=self.init().gains)

        return control.cond(self._is_built(state) & (state.build.status == 0), kept, self.init)

    def propose(self, state: _State, iterate: Iterate) -> Proposal:
        objective, classes, point = self.objective, self.objective.classes, iterate.point
        curvatures = objective.class_curvatures(iterate.curvature)
        exact = Hessian.at(objective, iterate.curvature)
        rough = exact.on(self.features)
        bound = classes.summing_to_zero(rough.error_bound(classes.unfold(point.gradient)))
        excess = self._relative(bound, point.x) / self.criteria.tol
        may_end = iterate.confirming | (iterate.step >= self.last_step)
        is_bounded = excess <= jnp.where(may_end, 1, tuning.AIMED_ERROR_RATIO * 2)
        is_bounded &= ~iterate.search_failed
        is_tight = may_end & ~is_bounded

        state, is_new = self._refreshed(state, iterate, curvatures, is_tight)
        null_step = self.preconditioner.null_step(state.build.state, classes.unfold(point.x))
        point = objective.shifted(point, classes.summing_to_zero(null_step))
        precondition = preconditioning(self.preconditioner, state.build, classes, curvatures)
        decrement = jnp.abs(jnp.vdot(*precondition(point.gradient)))
        gains = state.gains.after(decrement, point.value[0])

        def multiply(v: Array) -> Array:
            ways = [functools.partial(h.times, classes.unfold(v)) for h in (exact, rough)]
            is_narrow = self.features.dtype != v.dtype
            image = control.cond(is_tight, *ways) if is_narrow else ways[0]()
            return image.reshape(-1, 1)

        forcing = jnp.where(is_tight, tuning.TIGHT_FORCING, _forcing(decrement, gains, excess))
        rhs = control.cond(
            is_tight,
            lambda: point.gradient + self._probe(curvatures, decrement),
            lambda: point.gradient,
        )
        target = jnp.where(is_bounded, jnp.inf, forcing**2 * decrement)
        found = krylov.conjugate_gradients(multiply, precondition, rhs, target)

        reach = tuning.LOOSEST_BOUND * self._relative(found.solution, point.x) / self.criteria.tol
        bounds = is_bounded | (~is_tight & (excess < reach) & (gains.fruitless_steps == 0))
        stalled = fail_if(gains.fruitless_steps > tuning.MOST_FRUITLESS, Status.ILL_CONDITIONED)
        products = found.products + objective.features.intercept  # One is the bound's.
        error = jnp.where(bounds, bound, found.solution)
        hidden, samples = self._hidden_by_rounding(point, error, precondition)
        return Proposal(
            state=state._replace(products=state.products + found.products, gains=gains),
            point=point,
            direction=-found.solution,
            error=jnp.abs(error) + hidden,
            reliable=bounds | (is_tight & found.solved & state.build.trusted),
            passes=2 * products + is_new * state.build.passes + is_tight + samples,
            effective_dimension=state.build.effective_dimension,
            status=first_failure(state.build.status, stalled),
        )

    def search(self, line: line_search.Line, newton_size: Array, guess: Array | None) -> Array:
        return line_search.minimize(line, newton_size)

    def _is_built(self, state: _State) -> Array:
        return self.features.total(state.curvatures.sum()) > 0

    def _relative(self, error: Array, x: Array) -> Array:
        """The probabilities sum to one, so the mean of what stands for curvature is 1/k."""
        return self.criteria.relative_error(
            self.objective, 1 / self.objective.classes.count, error, x
        )

    def _refreshed(
        self, state: _State, iterate: Iterate, curvatures: Array, is_tight: Array
    ) -> tuple[_State, Array]:
        """A tight solve needs a new build, since its probe is judged in that metric."""
        old, new = state.curvatures, curvatures.astype(state.curvatures.dtype)
        sums = jnp.abs(new - old).sum(axis=0), jnp.maximum(new, old).sum(axis=0)
        drift = ops.divide(*self.features.total(sums)).max().astype(curvatures.dtype)
        rebuilds = (drift > self.preconditioner.tolerated_drift) | state.build.provisional
        # A smaller drift is worth a build once the products have cost as much as one.
        is_repaid = state.products >= self.preconditioner.cost / product_cost(self.objective)
        rebuilds |= is_repaid & (drift > tuning.NOTICEABLE_DRIFT)
        rebuilds |= is_tight | ~self._is_built(state) | ~state.build.trusted
        iterate = iterate._replace(curvature=curvatures, drift=drift)
        build = control.cond(
            rebuilds,
            lambda: self.preconditioner.rebuild(state.build, iterate, jnp.array(False)),
            lambda: state.build,
        )
        kept = control.select(rebuilds, (new, 0 * state.products), (old, state.products))
        return _State(build, *kept, state.gains), rebuilds

    def _hidden_by_rounding(
        self, point: Point, error: Array, precondition: Callable[[Array], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """How far the rounding of the gradient's sums moves the minimiser, and the passes taken.

        The steps converge to a zero of the rounded gradient, so none of them shows it. It is
        measured, by summing the slopes again at other scales, since equal columns round alike.
        """
        objective, tol, count = self.objective, self.criteria.tol, tuning.NOISE_SAMPLES

        def measured() -> Array:
            slopes = objective.slopes(point.margins)
            scales = 1 + jnp.arange(1, count + 1, dtype=slopes.dtype) / (count + 1)
            sums = lax.map(lambda scale: objective.rows.rmatvec(scale * slopes) / scale, scales)
            steps = lax.map(lambda noise: precondition(noise)[1], sums - sums.mean(axis=0))
            return tuning.HIDDEN_SHARE * ops.norm(steps) / (count - 1) ** 0.5

        # A slope's square is about its loss at most, and only l2 is sure to hold a direction.
        mean_loss = point.value / objective.rows.num_present
        sizes = jnp.sqrt(self.criteria.column_squares * mean_loss)[:, None]
        most = ops.epsilon(sizes.dtype) * sizes / objective.l2
        matters = ~(self._relative(most, point.x) <= tol)
        matters &= self._relative(error, point.x) <= tuning.NEARLY_ACCURATE * tol
        return control.only_if(matters, measured, jnp.zeros_like(error)), count * matters

    def _probe(self, curvatures: Array, decrement: Array) -> Array:
        """Noise as large as what the residual or rounding could hide, in every direction.

        Added to the gradient, it gives a long step wherever the Hessian is too flat to tell.
        """
        rows, count = self.objective.features, self.objective.classes.count
        counters = count * rows.numbers()[:, None] + jnp.arange(count, dtype=jnp.int32)[None, :]
        stream = jnp.int32(streams.HIDDEN_ERROR_PROBE)
        noise = hashed_uniform(self.key, stream, counters, curvatures.dtype) - 0.5
        hidden = tuning.PROBE_SIZE * jnp.sqrt(decrement) * jnp.sqrt(curvatures)
        size = hidden + ops.epsilon(curvatures.dtype) * curvatures
        return rows.rmatvec(size * noise).reshape(-1, 1)


def preconditioning(
    preconditioner: Preconditioner, build: Build, classes: Classes, curvatures: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """From a residual to itself, made to sum to zero over the classes, and the step for that."""
    # The sum is rounding error. It comes off the class whose block amplifies it least.
    stiffness = preconditioner.objective.rows.total(curvatures.sum(axis=0))
    stiffest = jnp.argmax(stiffness)

    def precondition(residual: Array) -> tuple[Array, Array]:
        residual = classes.unfold(residual)
        residual = residual.at[:, stiffest].add(-residual.sum(axis=1))
        step = preconditioner.apply(build.state, residual)
        return residual.reshape(-1, 1), classes.summing_to_zero(step)

    return precondition


def _forcing(decrement: Array, gains: _Gains, excess: Array) -> Array:
    """It tightens as the decrement falls, but never past what the bound needs."""
    by_pace = ops.divide(decrement, gains.largest_decrement) ** 0.25
    forcing = jnp.fmax(by_pace, tuning.AIMED_ERROR_RATIO / excess)
    return jnp.clip(forcing, tuning.LEAST_FORCING, tuning.MOST_FORCING)
