"""Multinomial logistic regression on the solver's loop, by truncated Newton steps.

The Hessian is at most twice its diagonal blocks, one for each class, and these get the usual
preconditioners. They overstate the curvature wherever similar classes move together, so they
cannot measure the error themselves. Conjugate gradients on the true Hessian do.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import Status, control, fail_if, first_failure, hashed_uniform, linalg
from jsketch._model import Softmax
from jsketch._solver import line_search, tuning
from jsketch._solver.descent import Iterate, Method, Proposal
from jsketch._solver.krylov import conjugate_gradients
from jsketch._solver.preconditioners.base import Build, Preconditioner


class _State(NamedTuple):
    """`builds` has one entry for each class; the rest tells progress from rounding noise."""

    builds: Build
    largest_decrement: Array
    least_decrement: Array
    value: Array
    fruitless_steps: Array


@dataclasses.dataclass(frozen=True)
class TruncatedNewton(Method):
    key: Array
    objective: Softmax
    block: Preconditioner
    last_step: Array

    @property
    def status(self) -> Array:
        return self.block.status

    def start_from(self, x: Array) -> Array | None:
        classes = self.objective.classes
        reachable = self.block.start_from(classes.unfold(x))
        return None if reachable is None else classes.centered(reachable)

    def init(self) -> _State:
        count, far = self.objective.classes.count, jnp.full_like(self.objective.l2, jnp.inf)
        builds = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], count, 0), self.block.blank())
        return _State(builds, jnp.zeros_like(far), far, far, jnp.int32(0))

    def propose(self, state: _State, iterate: Iterate) -> Proposal:
        objective, classes, point = self.objective, self.objective.classes, iterate.point
        curvatures = objective.class_curvatures(iterate.curvature)
        builds = self._rebuild(state.builds, iterate, curvatures)
        null_steps = self._by_class(self.block.null_step, builds, classes.unfold(point.x))
        point = objective.shifted(point, null_steps)
        gradient = point.gradient

        precondition = functools.partial(self._precondition, builds, curvatures)
        decrement = jnp.abs(jnp.vdot(*precondition(gradient)))
        largest = jnp.maximum(state.largest_decrement, decrement)
        is_tight = iterate.confirming | (iterate.step >= self.last_step)
        forcing = jnp.clip(
            linalg.divide(decrement, largest) ** 0.25, tuning.LEAST_FORCING, tuning.MOST_FORCING
        )
        found = conjugate_gradients(
            functools.partial(objective.hessian_times, iterate.curvature),
            precondition,
            control.cond(
                is_tight, lambda: gradient + self._probe(curvatures, decrement), lambda: gradient
            ),
            jnp.where(is_tight, tuning.TIGHT_FORCING, forcing) ** 2 * decrement,
        )

        value, rounding = point.value[0], tuning.VALUE_ROUNDINGS * linalg.epsilon(gradient.dtype)
        gained = (value < (1 - rounding) * state.value) | (decrement < state.least_decrement / 2)
        fruitless = jnp.where(gained, 0, state.fruitless_steps + 1)
        stalled = fail_if(fruitless > tuning.MOST_FRUITLESS, Status.ILL_CONDITIONED)
        least = jnp.minimum(state.least_decrement, decrement)
        return Proposal(
            state=_State(builds, largest, least, value, fruitless),
            point=point,
            direction=-found.solution,
            error=found.solution,
            reliable=is_tight & found.solved & jnp.all(builds.trusted),
            passes=2 * found.products + builds.passes.sum() + is_tight,
            effective_dimension=builds.effective_dimension[0],
            status=first_failure(builds.status.max(), stalled),
        )

    def search(self, line: line_search.Line, newton_size: Array, guess: Array | None) -> Array:
        return line_search.minimize(line, newton_size)

    def _rebuild(self, builds: Build, iterate: Iterate, curvatures: Array) -> Build:
        classes, point = self.objective.classes, iterate.point

        def one_class(entry: tuple[Build, Array, Array, Array]) -> Build:
            old, active, curvature, x = entry
            alone = iterate._replace(point=point._replace(x=x[:, None]), curvature=curvature)
            return control.cond(
                active, lambda: self.block.rebuild(old, alone, jnp.array(False)), lambda: old
            )

        return lax.map(one_class, (builds, classes.active, curvatures.T, classes.unfold(point.x).T))

    def _precondition(
        self, builds: Build, curvatures: Array, residual: Array
    ) -> tuple[Array, Array]:
        """The residual, made to sum to zero over the classes, and the blocks' step for it."""
        classes = self.objective.classes
        # The sum is rounding error. It comes off the class whose block amplifies it least.
        stiffest = jnp.argmax(jnp.where(classes.active, curvatures.sum(axis=0), -1))
        residual = classes.unfold(residual)
        residual = residual.at[:, stiffest].add(-residual.sum(axis=1))
        return residual.reshape(-1, 1), self._by_class(self.block.apply, builds, residual)

    def _by_class(self, method: Callable[..., Array], builds: Build, columns: Array) -> Array:
        steps = lax.map(lambda pair: method(*pair), (builds.state, columns.T[:, :, None]))
        return self.objective.classes.centered(steps[:, :, 0].T)

    def _probe(self, curvatures: Array, decrement: Array) -> Array:
        """Noise as large as what the residual or rounding could hide, in every direction.

        Added to the gradient, it gives a long step wherever the Hessian is too flat to tell.
        """
        counters = jnp.arange(curvatures.size, dtype=jnp.int32).reshape(curvatures.shape)
        noise = hashed_uniform(self.key, jnp.int32(-2), counters, curvatures.dtype) - 0.5
        hidden = tuning.PROBE_SIZE * jnp.sqrt(decrement) * jnp.sqrt(curvatures)
        size = hidden + linalg.epsilon(curvatures.dtype) * curvatures
        return self.objective.binary.rows.rmatvec(size * noise).reshape(-1, 1)
