"""From an estimator's settings and validated data to the solver, and back."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from jsketch import problems
from jsketch._core import Status, checks, status
from jsketch._model import Classes, Limits, point_shape, shape_of_rows
from jsketch._solver import Settings, Solution, eager, methods

# Each fold of a cross-validation has a shape of its own, so more is padded than for `solve`: up to
# 16 MiB, and for dense features an exact factor that takes hundredths of a second.
_SMALL = Limits(entries=2**21, dense_cost=2**29, sparse_cost=math.inf, makes_tall=True)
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
        return self._fit(problems.ridge, targets, l2, targets.shape[1])

    def binary(self, labels: np.ndarray, l2: float) -> Fit:
        return self._fit(problems.logistic, labels, l2, 1)

    def softmax(self, labels: np.ndarray, active: np.ndarray, l2: float) -> Fit:
        """Classes that are not `active` get zeros."""
        arrays: Any = labels.astype(np.int32), active
        return self._fit(
            problems.logistic, np.zeros_like(labels), l2, len(active), Classes(*arrays)
        )

    def _fit(
        self,
        build: Callable[..., problems.Problem],
        targets: np.ndarray,
        l2: float,
        count: int,
        classes: Classes | None = None,
    ) -> Fit:
        features, (n, d) = self.features, self.features.shape
        if _SMALL.admit((max(n, d), d)):  # Then precision is free, and one program serves all.
            is_sparse = scipy.sparse.issparse(features)
            features = np.asarray(features.toarray() if is_sparse else features, np.float64)
        with jax.enable_x64(jax.default_backend() != "tpu"):  # TPUs have no float64.
            # A start is always given, so that one program serves with and without one.
            x = np.zeros((d + self.intercept, count), checks.working_dtype(features.dtype))
            if self.start is not None:
                x[:d], x[d:] = self.start[0].T, self.start[1]
            problem = build(
                features, targets, l2=l2, weights=self.weights, intercept=self.intercept
            )
            x, n_iter, code = self._solve(problem, classes, x)
        if code in status.BAD_INPUT:
            raise ValueError(status.explain(code))
        x = x.astype(self.features.dtype)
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
            x0 = x if classes else x.reshape(point_shape(problem))
            values: Any = {"tol": x.dtype.type(tol), "x0": x0, "step_limit": np.int32(steps)}
            settings = Settings(max_steps=0, classes=classes, **values)
            return eager.minimize(key, problem, settings, _SMALL)

        found = jax.device_get(attempt(x, min(self.tol, 1) ** 2, max_steps))
        x, code = np.asarray(found.x).reshape(x.shape), Status(int(found.status))
        fell_short = code in (Status.MAX_STEPS, Status.ILL_CONDITIONED)
        if fell_short and int(attempt(x, self.tol, 0).status) == Status.OK:
            code = Status.OK
        return x, math.ceil(found.num_steps / steps_per_iteration), code


def _steps_per_iteration(problem: problems.Problem) -> int:
    """Steps without a factor are cheap and many: `max_iter` of them would rarely converge."""
    rows = shape_of_rows(problem)
    has_factor = methods.can_factor(rows) and not methods.steps_before_factor(rows)
    return 1 if has_factor else _DIAGONAL_STEPS_PER_ITERATION
