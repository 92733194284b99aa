"""For a given sketch: the workers' debiased average of inverse sketched Hessians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core.status import Status, fail_if
from jsketch._model.objective import Objective
from jsketch._solver.conjugate import Build, Preconditioner
from jsketch._solver.descent import Situation
from jsketch._workers.ensemble import Ensemble, System, average_solutions, prepare_if_constant

_MOST_FRUITLESS_REDRAWS = 3


class _State(NamedTuple):
    inverse: Array
    shrink: Array
    fruitless_redraws: Array


class Averaged(Preconditioner):
    # A small sketch is slow by the caller's choice, and a redraw discards the momentum.
    patience = 20

    def __init__(self, key: Array, objective: Objective, ensemble: Ensemble) -> None:
        self.key, self.objective, self.ensemble = key, objective, ensemble
        self.prepared = prepare_if_constant(key, objective, ensemble)

    def blank(self) -> Build:
        d, dtype = self.objective.rows.num_columns, self.objective.rows.dtype
        return self.build(_State(jnp.zeros((d, d), dtype), jnp.ones((), dtype), jnp.int32(0)))

    def rebuild(self, old: Build, situation: Situation, escalate: Array) -> Build:
        rows = self.objective.rows.weighted(situation.curvature)
        fruitless = old.state.fruitless_redraws + (escalate & situation.stuck)
        found = average_solutions(
            jax.random.fold_in(self.key, situation.step),
            System(rows, self.objective.l2, jnp.eye(rows.num_columns, dtype=rows.dtype)),
            self.ensemble,
            fail_if(fruitless > _MOST_FRUITLESS_REDRAWS, Status.LINE_SEARCH_FAILED),
            self.prepared,
        )
        state = _State((found.value + found.value.T) / 2, found.shrink, fruitless)
        return self.build(state, status=found.status, effective_dimension=found.effective_dimension)

    def apply(self, state: _State, gradient: Array) -> Array:
        return state.inverse @ gradient

    def error(self, state: _State, situation: Situation, newton: Array) -> Array:
        return newton / jnp.minimum(state.shrink, 1)
