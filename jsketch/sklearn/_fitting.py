"""From an estimator's settings and validated data to the solver, and back."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from jsketch import problems
from jsketch._core import Status, checks, status
from jsketch._matrix import Rows
from jsketch._model import Classes
from jsketch._solver import Solution, multinomial, program, staging
from jsketch.sklearn._padding import Padded, pad_features, zero_pad

_DEFAULT_MAX_ITER = 1000
_DIAGONAL_STEPS_PER_ITERATION = 20
_LARGEST_INT32 = 2**31 - 1
_TIGHTEST_TOL = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-4}


class Fit(NamedTuple):
    """Coefficients [k, d] and intercepts [k], in the type of the features."""

    coef: np.ndarray
    intercept: np.ndarray
    n_iter: int
    status: Status

    def warn_unless_converged(self, estimator: Any, detail: str = "") -> None:
        if self.status == Status.OK:
            return
        cause = status.explain(self.status)
        if self.status == Status.MAX_STEPS:
            cause = f"{self.status}: It ran out of iterations before reaching tol. Raise max_iter."
        name = type(estimator).__name__
        message = f"{name} did not converge after {self.n_iter} iterations. {cause}{detail}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Fits linear models to `features`. `start` is coefficients and intercepts, as in `Fit`."""

    features: Any
    weights: np.ndarray
    intercept: bool
    tol: float
    max_iter: int
    seed: int
    start: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, estimator: Any, features: Any, weights: np.ndarray) -> "Fitter":
        max_iter = _DEFAULT_MAX_ITER if estimator.max_iter is None else int(estimator.max_iter)
        # The seed changes only the path to the answer, so the default need not be random.
        state = check_random_state(0 if estimator.random_state is None else estimator.random_state)
        intercept, seed = bool(estimator.fit_intercept), int(state.randint(_LARGEST_INT32))
        return cls(features, weights, intercept, estimator.tol, max_iter, seed)

    def ridge(self, targets: np.ndarray, l2: float) -> Fit:
        padded, count = self._padded(l2), targets.shape[1]
        targets = zero_pad(targets, padded.features.shape[0], padded.num_outputs(count))
        return self._fit(problems.ridge, padded, targets, l2, count)

    def binary(self, labels: np.ndarray, l2: float) -> Fit:
        padded = self._padded(l2)
        labels = zero_pad(labels, padded.features.shape[0])
        return self._fit(problems.logistic, padded, labels, l2, 1)

    def softmax(self, labels: np.ndarray, active: np.ndarray, l2: float) -> Fit:
        """Classes that are not `active` get zeros."""
        padded, count = self._padded(l2), len(active)
        labels = zero_pad(labels.astype(np.int32), padded.features.shape[0])
        classes = Classes(*jax.device_put((labels, zero_pad(active, padded.num_outputs(count)))))
        return self._fit(problems.logistic, padded, np.zeros_like(labels), l2, count, classes)

    def _padded(self, l2: float) -> Padded:
        return pad_features(self.features, l2, self.weights if self.intercept else None)

    def _fit(
        self,
        build: Callable[..., problems.Problem],
        padded: Padded,
        targets: np.ndarray,
        l2: float,
        count: int,
        classes: Classes | None = None,
    ) -> Fit:
        (rows, columns), d = padded.features.shape, self.features.shape[1]
        # A start and weights are always given, so that one program serves with and without them.
        weights = zero_pad(self.weights, rows)
        with jax.enable_x64(jax.default_backend() != "tpu"):  # TPUs have no float64.
            dtype = checks.working_dtype(padded.features.dtype)
            x = np.zeros((columns + self.intercept, padded.num_outputs(count)), dtype)
            if self.start is not None:
                x[:d, :count], x[columns:, :count] = self.start[0].T, self.start[1]
            problem = build(
                padded.features, targets, l2=l2, weights=weights, intercept=self.intercept
            )
            x, n_iter, code = self._solve(problem, classes, x)
        if code in status.BAD_INPUT:
            raise ValueError(status.explain(code))
        x = x[:, :count].astype(self.features.dtype)
        intercept = x[-1].copy() if self.intercept else np.zeros(count, x.dtype)
        return Fit(x[:d].T.copy(), intercept, n_iter, code)

    def _solve(
        self, problem: problems.Problem, classes: Classes | None, x: np.ndarray
    ) -> tuple[np.ndarray, int, Status]:
        """Aims for tol², as exact as users of the default expect, and fails only short of tol."""
        key = jax.random.key(self.seed)
        steps_per_iteration = _steps_per_iteration(problem) if classes is None else 1
        max_steps = min(self.max_iter * steps_per_iteration, _LARGEST_INT32)

        def attempt(x: np.ndarray, tol: float, steps: int) -> Solution:
            tol = max(tol, _TIGHTEST_TOL[x.dtype])
            values: Any = {"tol": x.dtype.type(tol), "x0": x, "step_limit": np.int32(steps)}
            settings = program.Settings(max_steps=0, **values)
            if classes is None:
                return staging.run_in_stages(program.minimize, key, problem, settings)
            return staging.run_in_stages(multinomial.minimize, key, problem, settings, classes)

        found = jax.device_get(attempt(x, min(self.tol, 1) ** 2, max_steps))
        x, code = np.asarray(found.x).reshape(x.shape), Status(int(found.status))
        fell_short = code in (Status.MAX_STEPS, Status.ILL_CONDITIONED)
        if fell_short and int(attempt(x, self.tol, 0).status) == Status.OK:
            code = Status.OK
        return x, math.ceil(found.num_steps / steps_per_iteration), code


def _steps_per_iteration(problem: problems.Problem) -> int:
    """Steps without a factor are cheap and many: `max_iter` of them would rarely converge."""
    rows = jax.eval_shape(lambda features: Rows.of(features, problem._intercept), problem._features)
    has_factor = program.can_factor(rows) and not program.steps_before_factor(rows)
    return 1 if has_factor else _DIAGONAL_STEPS_PER_ITERATION
