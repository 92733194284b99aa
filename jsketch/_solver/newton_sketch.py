"""The paper's iteration: a fresh averaged Newton sketch at each step, and Armijo backtracking."""

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core.status import Status, fail_if
from jsketch._model.objective import Objective
from jsketch._solver import line_search
from jsketch._solver.descent import Proposal, Situation
from jsketch._workers.ensemble import Ensemble, System, average_solutions, prepare_if_constant


class NewtonSketch:
    """Step t is `newton_step` with the key `fold_in(key, t)`.

    For ridge, whose curvature is constant, all steps share one preparation of the sketch.
    """

    def __init__(self, key: Array, objective: Objective, ensemble: Ensemble) -> None:
        self.key, self.objective, self.ensemble = key, objective, ensemble
        self.prepared = prepare_if_constant(key, objective, ensemble)

    def init(self) -> None:
        return None

    def propose(self, state: None, situation: Situation) -> Proposal:
        point = situation.point
        rows = self.objective.rows.weighted(situation.curvature)
        step = average_solutions(
            jax.random.fold_in(self.key, situation.step),
            System(rows, self.objective.l2, point.gradient),
            self.ensemble,
            fail_if(situation.stuck, Status.LINE_SEARCH_FAILED),
            self.prepared,
        )
        return Proposal(
            state=None,
            point=point,
            direction=-step.value,
            # A small λ′/λ shortens the step whatever the distance to the minimiser.
            error=step.value / jnp.minimum(step.shrink, 1),
            reliable=jnp.array(True),
            passes=jnp.zeros_like(step.shrink),
            effective_dimension=step.effective_dimension,
            status=step.status,
        )

    def search(self, line: line_search.Line, newton_size: Array) -> Array:
        return line_search.backtrack(line)
