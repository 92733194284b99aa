"""For a given sketch: the workers' debiased average of inverse sketched Hessians."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._inverse import Factors, MeanInverse, preconditioner
from jsketch._runtime import Status, control, fail_if, ok
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.pools import Pools
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch.problems import Objective


class _State(NamedTuple):
    inverse: Factors | MeanInverse
    fruitless_draws: Array


class Sketched(Preconditioner):
    review_steps = tuning.SKETCH_REVIEW_STEPS

    def __init__(self, objective: Objective, pools: Pools) -> None:
        self.objective, self.pools, self.copies = objective, pools, pools.copies

    @property
    def status(self) -> Array:
        return self.pools.status

    def blank(self) -> Build:
        inverse = control.zeros_like_result(
            lambda: preconditioner(*self.pools.at(0, self.objective.weights), ok())
        )
        return self.build(_State(inverse, jnp.int32(0)))

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        fruitless = old.state.fruitless_draws + (escalate & iterate.search_failed)
        inverse = preconditioner(
            *self.pools.at(iterate.step, iterate.curvature),
            fail_if(fruitless > tuning.MOST_FRUITLESS, Status.LINE_SEARCH_FAILED),
        )
        return self.build(
            _State(inverse, fruitless),
            status=inverse.status,
            effective_dimension=inverse.regularizer.effective_dimension,
        )

    def apply(self, state: _State, gradient: Array) -> Array:
        return state.inverse.apply(gradient)

    def error(self, state: _State, gradient: Array, newton_step: Array) -> Array:
        return state.inverse.regularizer.unshrunk(newton_step)
