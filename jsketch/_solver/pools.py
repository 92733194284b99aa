"""The workers of each step."""

import jax
from jax import Array

from jsketch._runtime import Memo, device, ok, once
from jsketch._workers import Ensemble, Pool
from jsketch.estimators import prepare
from jsketch.problems import Objective


class Pools:
    """For each step of a solver, its key and its pool. What does not change is prepared once."""

    def __init__(self, key: Array, objective: Objective, ensemble: Ensemble, memo: Memo) -> None:
        self._key, self._objective, self.ensemble = key, objective, ensemble
        # Dense work on a CPU rounds alike everywhere, and a second round would double its messages.
        rounds_alike = device.is_cpu() and not objective.rows.matrix.is_sparse
        self.copies = () if rounds_alike else ensemble.copies(objective.rows)
        self._constant: Pool | None = None
        self._prepared = None
        rows, l2 = objective.rows.weighted(objective.weights), objective.l2
        if objective.loss.is_quadratic:
            pool = once(memo, "pool", lambda: prepare(rows, l2, ensemble).detached())
            self._constant = pool.attached(rows, ensemble)
        elif ensemble.sketch._is_partition:  # Which rows a worker has does not depend on it.
            sketch = ensemble.planned(rows).sketch
            self._prepared = once(memo, "partition", lambda: sketch.prepare(rows, l2))

    @property
    def status(self) -> Array:
        return self._constant.status if self._constant else ok()

    def at(self, step: Array | int, curvature: Array) -> tuple[Array, Pool]:
        key, objective = jax.random.fold_in(self._key, step), self._objective
        rows = objective.rows.weighted(curvature)
        return key, self._constant or prepare(
            rows, objective.l2, self.ensemble, None, self._prepared
        )
