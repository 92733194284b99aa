"""The paper's iteration: a fresh averaged Newton sketch at each step, searched or of fixed size."""

import jax.numpy as jnp
from jax import Array

from jsketch._runtime import Status, fail_if
from jsketch._solver import line_search, lookahead
from jsketch._solver.descent import Iterate, Method, Proposal
from jsketch._solver.pools import Pools
from jsketch._workers import System
from jsketch.estimators import mean_solution


class NewtonSketch(Method):
    """Step t is `newton_step` with the key `fold_in(key, t)`."""

    def __init__(self, pools: Pools, step_size: Array | None) -> None:
        self.pools, self.step_size, self.descends = pools, step_size, step_size is None

    @property
    def status(self) -> Array:
        return self.pools.status

    @property
    def looks_ahead(self) -> bool:
        return self.pools.ensemble.sketch._is_partition and self.step_size is None

    @property
    def copies(self) -> tuple[str, ...]:
        return self.pools.copies

    def start_from(self, x: Array) -> None:
        return None

    def init(self) -> None:
        return None

    def propose(self, state: None, iterate: Iterate) -> Proposal:
        step = mean_solution(
            *self.pools.at(iterate.step, iterate.curvature),
            System(iterate.point.gradient),
            fail_if(iterate.search_failed, Status.LINE_SEARCH_FAILED),
        )
        return Proposal(
            state=None,
            point=iterate.point,
            direction=-step.value,
            error=step.regularizer.unshrunk(step.value),
            reliable=jnp.array(True),
            passes=jnp.zeros((), step.value.dtype),
            effective_dimension=step.regularizer.effective_dimension,
            status=step.status,
        )

    def search(self, line: line_search.Line, newton_size: Array, guess: Array | None) -> Array:
        if self.step_size is not None:
            return line_search.fixed(line, self.step_size)
        return line_search.backtrack(line) if guess is None else lookahead.backtrack(line)
