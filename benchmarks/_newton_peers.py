"""Distributed Newton methods, run in NumPy on one machine with their messages counted.

A broadcast and the reduction that answers it count as one round, like an all-reduce. Each method
is told the minimiser, and so stops for free.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.special import expit

Solve = Callable[[np.ndarray], np.ndarray]

# A line search tries all of these in one round, and takes the best.
_STEP_SIZES = (2.0 ** np.arange(1, -14, -0.5)).tolist()
# DiSCO's inner solves stop at this share of the gradient's norm, as its authors' do.
_FORCING = 0.1


class OutOfRounds(Exception):
    pass


@dataclasses.dataclass
class Run:
    """One method on one problem, whose labels are ±1 and whose rows are in equal blocks."""

    features: np.ndarray
    labels: np.ndarray
    loss: str
    l2: float
    minimizer: np.ndarray
    target: float
    num_shards: int
    most_rounds: int
    steps: int = 0
    rounds: int = 0
    numbers: int = 0
    error: float = 1.0

    def send(self, numbers: int) -> None:
        if self.rounds == self.most_rounds:
            raise OutOfRounds
        self.rounds, self.numbers = self.rounds + 1, self.numbers + numbers

    def is_done(self, x: np.ndarray) -> bool:
        self.error = float(np.linalg.norm(x - self.minimizer) / np.linalg.norm(self.minimizer))
        return self.error <= self.target

    def derivatives(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.loss == "ridge":
            return margins - self.labels, np.ones_like(margins)
        wrong = expit(-self.labels * margins)
        return -self.labels * wrong, wrong * (1 - wrong)

    def local_inverse(self, shard: int, curvature: np.ndarray, l2: float) -> Solve:
        """Of one shard's estimate of the Hessian."""
        rows = np.array_split(self.features, self.num_shards)[shard]
        weights = self.num_shards * np.array_split(curvature, self.num_shards)[shard]
        return _inverse(np.sqrt(weights)[:, None] * rows, l2)


def exact_newton(run: Run) -> None:
    """The gradient and the upper triangle of the Gram matrix travel together."""
    d = run.features.shape[1]

    def direction(x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        run.numbers += d * (d + 1) // 2
        return _inverse(np.sqrt(curvature)[:, None] * run.features, run.l2)(gradient)

    _descend(run, direction)


def giant(run: Run) -> None:
    """Wang, Roosta-Khorasani, Xu and Mahoney (2018), with exact local solves."""
    inverses: list[Solve] = []

    def direction(x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        if run.loss != "ridge" or not inverses:
            inverses[:] = [run.local_inverse(s, curvature, run.l2) for s in range(run.num_shards)]
        run.send(len(x))
        return np.mean([inverse(gradient) for inverse in inverses], axis=0)

    _descend(run, direction)


def disco(run: Run, damping: float) -> None:
    """Zhang and Xiao (2015): conjugate gradients on the first shard's Hessian, plus `damping` · λ.

    A line search replaces their damped step, which is far shorter. Ridge is a single solve.
    """

    def direction(x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        precondition = run.local_inverse(0, curvature, (1 + damping) * run.l2)
        return _krylov_step(run, x, gradient, curvature, precondition)

    _descend(run, direction)


def conjugate_gradients(run: Run) -> None:
    """With no preconditioner. On ridge these are the iterates of L-BFGS with exact searches."""
    _descend(run, functools.partial(_krylov_step, run, precondition=np.copy))


def _krylov_step(
    run: Run, x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, precondition: Solve
) -> np.ndarray:
    step, along, residual, last = np.zeros_like(x), np.zeros_like(x), gradient, 1.0
    enough = 0 if run.loss == "ridge" else _FORCING * np.linalg.norm(gradient)
    while np.linalg.norm(residual) > enough and not run.is_done(x - step):
        scaled = precondition(residual)
        size = residual @ scaled
        along, last = scaled + size / last * along, size
        run.send(len(x))
        image = (curvature * (run.features @ along)) @ run.features + run.l2 * along
        length = size / (along @ image)
        step, residual = step + length * along, residual - length * image
    return step


def _descend(run: Run, direction: Callable[..., np.ndarray]) -> None:
    x, margins = np.zeros_like(run.minimizer, run.features.dtype), np.zeros_like(run.labels)
    while not run.is_done(x):
        slopes, curvature = run.derivatives(margins)
        run.send(len(x))
        step = direction(x, slopes @ run.features + run.l2 * x, curvature)
        run.steps += 1
        if run.is_done(x - step):
            return
        run.send(len(_STEP_SIZES))
        change = run.features @ step
        # The last rung before the slope turns, since near the end the values differ by rounding.
        slopes_along = [
            -run.derivatives(margins - size * change)[0] @ change
            - run.l2 * (x - size * step) @ step
            for size in _STEP_SIZES
        ]
        size = _STEP_SIZES[np.argmax(np.less_equal(slopes_along, 0))]
        x, margins = x - size * step, margins - size * change


def _inverse(rows: np.ndarray, l2: float) -> Solve:
    """Of rowsᵀ rows + l2·I, by the smaller system."""
    is_dual = len(rows) < rows.shape[1]
    gram = rows @ rows.T if is_dual else rows.T @ rows
    factor = scipy.linalg.cho_factor(
        gram + l2 * np.eye(len(gram), dtype=gram.dtype), check_finite=False
    )

    def solve(v: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve(factor, v, check_finite=False)

    return (lambda v: (v - solve(rows @ v) @ rows) / l2) if is_dual else solve
