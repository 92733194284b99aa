"""From an estimator's settings and validated data to the solver, and back."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from jsketch import problems
from jsketch._linalg import Loan
from jsketch._runtime import Status, status
from jsketch._solver import Settings, costs, eager, follow_now
from jsketch.problems import Limits, point_shape, shape_of_rows

# Each fold of a cross-validation has a shape of its own, so more is padded than for `solve`: up to
# 16 MiB, and for dense features an exact factor that takes hundredths of a second.
_SMALL = Limits(entries=2**21, dense_cost=2**29, sparse_cost=math.inf, makes_tall=True)
# The seed changes only the path to the answer, so the default need not be random.
_DEFAULTS: dict[str, Any] = {"tol": 1e-4, "max_iter": 1000, "random_state": 0}
_DIAGONAL_STEPS_PER_ITERATION = 20
_LARGEST_INT32 = 2**31 - 1
_TIGHTEST_TOL = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-4}


class Fit(NamedTuple):
    """Coefficients [k, d] and intercepts [k], in the type of the features.

    Attributes:
        held_out: What leaving one row out gave, if that was asked for.
        is_rough: A final fit would aim for more digits than it has.
    """

    coef: np.ndarray
    intercept: np.ndarray
    n_iter: int
    status: Status
    held_out: Any = None
    is_rough: bool = False

    def warn_unless_converged(self, estimator: Any, detail: str = "", depth: int = 0) -> None:
        """`depth` counts the calls between `fit` and this one."""
        if self.status == Status.OK:
            return
        cause = status.explain(self.status)
        if self.status == Status.MAX_STEPS:
            cause = f"{self.status}: It ran out of iterations before reaching tol. Raise max_iter."
        name = type(estimator).__name__
        message = f"{name} did not converge after {self.n_iter} iterations. {cause}{detail}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3 + depth)


class _Point(NamedTuple):
    x: Any
    num_steps: Any
    status: Any
    met_tol: Any
    held_out: Any = None


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Fits linear models to `features`, one for each l2.

    Attributes:
        start: Coefficients and intercepts as in `Fit`, for a single l2.
        is_trial: The fits are for their scores, so on large data they aim no higher than `tol`.
    """

    features: Any
    weights: np.ndarray
    intercept: bool
    tol: float
    max_iter: int
    seed: int
    start: tuple[np.ndarray, np.ndarray] | None = None
    is_trial: bool = False
    leave_one_out: bool = False
    keeps_residuals: bool = False

    @classmethod
    def of(cls, estimator: Any, features: Any, weights: np.ndarray) -> "Fitter":
        given = {name: getattr(estimator, name, None) for name in _DEFAULTS}
        tol, max_iter, state = (_DEFAULTS[k] if v is None else v for k, v in given.items())
        seed = int(check_random_state(state).randint(_LARGEST_INT32))
        return cls(features, weights, bool(estimator.fit_intercept), tol, int(max_iter), seed)

    def on_fold(self, train: np.ndarray) -> "Fitter":
        """The other rows get no weight, so that every fold has one shape and one program."""
        counts = np.bincount(np.arange(len(self.weights))[train], minlength=len(self.weights))
        return dataclasses.replace(self, weights=counts * self.weights, is_trial=True)

    def ridge(self, targets: np.ndarray, l2s: Sequence[float]) -> list[Fit]:
        return self._fit(problems.ridge, targets, l2s, targets.shape[1])

    def binary(self, labels: np.ndarray, l2s: Sequence[float]) -> list[Fit]:
        return self._fit(problems.logistic, labels, l2s, 1)

    def softmax(self, labels: np.ndarray, active: np.ndarray, l2s: Sequence[float]) -> list[Fit]:
        """Classes that are not `active` get zeros. Their rows must have no weight."""

        def expanded(fit: Fit) -> Fit:
            coef = np.zeros((len(active), fit.coef.shape[1]), fit.coef.dtype)
            intercept = np.zeros(len(active), coef.dtype)
            coef[active], intercept[active] = fit.coef, fit.intercept
            return fit._replace(coef=coef, intercept=intercept)

        count, numbers = int(active.sum()), np.maximum(np.cumsum(active) - 1, 0)[labels]
        build = functools.partial(problems.softmax, num_classes=count)
        start = self.start and (self.start[0][active], self.start[1][active])
        fits = dataclasses.replace(self, start=start)._fit(build, numbers, l2s, count)
        return list(map(expanded, fits))

    def _fit(
        self,
        build: Callable[..., problems.Problem],
        targets: np.ndarray,
        l2s: Sequence[float],
        count: int,
    ) -> list[Fit]:
        features, (n, d) = self.features, self.features.shape
        is_small = _SMALL.admit((max(n, d), d))
        if is_small:  # Then precision is free, and one program serves all.
            is_sparse = scipy.sparse.issparse(features)
            features = np.asarray(features.toarray() if is_sparse else features, np.float64)
        elif isinstance(features, np.ndarray):
            features = np.asarray(Loan(features))
        # Users of the default expect more than four digits.
        final_aim = min(self.tol, 1) ** 2
        aim = min(self.tol, 1) if self.is_trial and not is_small else final_aim
        with jax.enable_x64(jax.default_backend() != "tpu"):  # TPUs have no float64.
            problem = build(
                features, targets, l2=l2s[0], weights=self.weights, intercept=self.intercept
            )
            values = np.asarray(l2s, problem.l2.dtype)
            if len(values) > 1 or self.leave_one_out:
                points = self._path(problem, values, aim)
            else:
                # A start is always given, so that one program serves with and without one.
                x = np.zeros((d + self.intercept, count), values.dtype)
                if self.start is not None:
                    x[:d], x[d:] = self.start[0].T, self.start[1]
                points = [self._solve(problem, x, aim, self.max_iter)]
            final_tol = self._settings(problem, final_aim, 0).tol
            return [
                self._checked(problem, l2, point)._replace(is_rough=point.met_tol > final_tol)
                for l2, point in zip(values, points, strict=True)
            ]

    def _settings(self, problem: problems.Problem, tol: float, max_iter: int) -> Settings:
        dtype, steps = problem.l2.dtype, max_iter * _steps_per_iteration(problem)
        aim: Any = dtype.type(max(tol, _TIGHTEST_TOL[dtype]))
        limit: Any = np.int32(min(steps, _LARGEST_INT32))
        return Settings(aim, max_steps=0, step_limit=limit)

    def _solve(self, problem: problems.Problem, x: np.ndarray, tol: float, max_iter: int) -> _Point:
        x0: Any = x.reshape(point_shape(problem))
        settings = dataclasses.replace(self._settings(problem, tol, max_iter), x0=x0)
        found = eager.minimize(jax.random.key(self.seed), problem, settings, _SMALL)
        return jax.device_get(_Point(found.x, found.num_steps, found.status, settings.tol))

    def _path(self, problem: problems.Problem, l2s: np.ndarray, tol: float) -> list[_Point]:
        settings = dataclasses.replace(
            self._settings(problem, tol, self.max_iter),
            leave_one_out=self.leave_one_out,
            keeps_residuals=self.keeps_residuals,
        )
        # Leverages near one keep their digits only while wide features stay wide.
        key, limits = jax.random.key(self.seed), _SMALL._replace(makes_tall=not self.leave_one_out)
        found, held_out, met_tol = jax.device_get(follow_now(key, problem, settings, l2s, limits))
        points = _Point(found.x, found.num_steps, found.status, met_tol, held_out)
        return [jax.tree.map(operator.itemgetter(i), points) for i in range(len(l2s))]

    def _checked(self, problem: problems.Problem, l2: Any, point: _Point) -> Fit:
        """A fit that missed its aim fails only if it is short of `tol` too."""
        x, code = point.x.reshape(len(point.x), -1), Status(int(point.status))
        if code in status.BAD_INPUT:
            raise ValueError(status.explain(code))
        is_reliable = point.held_out is None or point.held_out.is_reliable
        if code in (Status.MAX_STEPS, Status.ILL_CONDITIONED) and is_reliable:
            again = self._solve(dataclasses.replace(problem, l2=l2), x, self.tol, 0)
            code = Status.OK if int(again.status) == Status.OK else code
        x, d = x.astype(self.features.dtype, copy=False), self.features.shape[1]
        intercept = x[-1].copy() if self.intercept else np.zeros(x.shape[1], x.dtype)
        n_iter = math.ceil(point.num_steps / _steps_per_iteration(problem))
        return Fit(x[:d].T.copy(), intercept, n_iter, code, point.held_out)


def _steps_per_iteration(problem: problems.Problem) -> int:
    """Steps without a factor are cheap and many: `max_iter` of them would rarely converge."""
    rows = shape_of_rows(problem)
    has_factor = costs.factors_at_once(rows)
    return 1 if has_factor or problem._classes is not None else _DIAGONAL_STEPS_PER_ITERATION
