"""From the workers' direction to a step, by the exact Gauss-Newton model and the objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core import linalg
from jsketch._matrix import Rows
from jsketch._solver import line_search
from jsketch.optimizers._magnitudes import Magnitudes
from jsketch.optimizers._objective import BatchObjective

_ROUNDINGS = 8
_DAMPING_DECAY = 4


def best_combination(rows: Rows, l2: Array, gradient: Array, candidates: Array) -> Array:
    """The quadratic model's Newton step within the span of `candidates`.

    Where the model is flat along them all, it is the first candidate.
    """
    basis = linalg.divide(candidates, linalg.norm(candidates)[None])
    images = rows.matvec(basis)
    model = images.T @ images + l2 * (basis.T @ basis)
    scale = linalg.divide(1, jnp.sqrt(jnp.diagonal(model)))
    # The candidates may be zero, or depend on each other.
    ridge = linalg.epsilon(rows.dtype) ** 0.5 * jnp.eye(len(model), dtype=rows.dtype)
    upper = linalg.cholesky(model * jnp.outer(scale, scale) + ridge)
    weights = scale * linalg.cholesky_solve(upper, (scale * (gradient @ basis))[:, None])[:, 0]
    best = basis @ weights
    return jnp.where(best.any() & jnp.isfinite(best).all(), best, candidates[:, 0])


class _Ray:
    """The objective at x + size · direction."""

    def __init__(self, objective: BatchObjective, direction: Array, noise: Array) -> None:
        self.objective, self.direction, self.noise = objective, direction, noise
        # The caller's gradient may be clipped or accumulated, so it cannot give this slope.
        self.losses, self.slope = self._evaluate(objective.x)

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        objective = self.objective
        outputs, moved = jax.jvp(objective.outputs, (x,), (self.direction,))
        losses, slopes = jax.jvp(objective.losses, (outputs,), (moved,))
        return losses, slopes.sum() + objective.l2 * (x @ self.direction)

    def trial(self, size: Array) -> line_search.Trial:
        x, step = self.objective.x, size * self.direction
        losses, slope = self._evaluate(x + step)
        change = jnp.sum(losses - self.losses) + self.objective.l2 * (step @ (x + step / 2))
        return line_search.Trial(change, self.noise, slope, jnp.full_like(slope, jnp.nan))


class Search(NamedTuple):
    """The step size, whether a real decrease was missed, and the next update's damping."""

    size: Array
    failed: Array
    damping: Array


def search(sizes: Magnitudes, gradient: Array, trace: Array, step: Array, damping: Array) -> Search:
    """Backtracks along `step`. Where the model overreached, damps it to about the length taken."""
    objective = sizes.objective
    ray = _Ray(objective, step, sizes.noise)
    size = line_search.backtrack(ray)
    promised, length = -(gradient @ step), linalg.norm(step)
    # At the minimiser no step lowers the objective, and nothing is wrong.
    is_settled = (promised <= ray.noise) | (
        length <= _ROUNDINGS * objective.epsilon * linalg.norm(objective.x)
    )
    raised = damping + linalg.divide(promised, length**2) * linalg.divide(1 - size, size)
    overreached = (size > 0) & (size < 1) & ~is_settled & jnp.isfinite(raised)
    has_failed = (size == 0) & ~is_settled & (promised > sizes.gradient_noise(trace) * length)
    return Search(size, has_failed, jnp.where(overreached, raised, damping / _DAMPING_DECAY))
