"""Minimisers and their derivatives in 140-digit arithmetic, by textbook formulas alone."""

import decimal
from decimal import Decimal
from typing import NamedTuple

import numpy as np

_DIGITS = 140
# It stands for l2 = 0, and gives the solution of least norm. What grows as its reciprocal, or as
# its logarithm, has no limit.
_TRACE = Decimal("1e-50")
_UNBOUNDED, _LONGEST_MARGIN = 1e30, 70


class Exact(NamedTuple):
    """The minimiser, and its Jacobian in each input along the last axes; inf where it has none.

    Attributes:
        rounding: How far x moves when each term of each margin is rounded to the case's precision.
    """

    digits: np.ndarray
    jacobians: dict
    rounding: float

    @property
    def x(self):
        return self.digits.astype(float)

    def after(self, shift):
        """The minimiser once `shift` has been taken off the columns."""
        with decimal.localcontext(prec=_DIGITS):
            return np.append(
                self.x[:-1], float(self.digits @ _decimals(np.array([*shift, 1], float)))
            )


def _decimals(array):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def _solve(matrix, rhs):
    """Gaussian elimination, which needs no pivots on a definite matrix."""
    work, size = np.column_stack([matrix, rhs]), len(matrix)
    for i in range(size):
        work[i, i:] /= work[i, i]
        work[i + 1 :, i:] -= np.outer(work[i + 1 :, i], work[i, i:])
    solution = work[:, size:]
    for i in reversed(range(size - 1)):
        solution[i] -= work[i, i + 1 : size] @ solution[i + 1 :]
    return solution.reshape(np.shape(rhs))


def _values(name, z, y):
    if name == "ridge":
        return (z - y) ** 2 / 2
    if name == "huber":
        return np.hypot(1, z - y)
    if name == "logistic":
        return np.logaddexp(0, (1 - 2 * y) * z)
    with np.errstate(over="ignore"):
        return np.exp(z) - y * z


def _derivatives(name, z, y):
    """The loss's slope and curvature, and the slope's derivative in the target."""
    ones = z * 0 + 1
    if name == "ridge":
        return z - y, ones, -ones
    if name == "huber":
        root = np.sqrt(1 + (z - y) ** 2)
        return (z - y) / root, root**-3, -(root**-3)
    odds = np.exp(np.clip(z, Decimal(-(10**5)), Decimal(10**5)))
    if name == "poisson":
        return odds - y, odds, -ones
    return odds / (1 + odds) - y, odds / (1 + odds) ** 2, 0 * ones


def solve(case, start=None):
    """An `Exact`, or None if there is no minimiser. A `start` only saves Newton steps."""
    with decimal.localcontext(prec=_DIGITS):
        return _solve_case(case, start)


def _solve_case(case, start):
    (n, d), name = case.features.shape, case.layout.loss
    design = _decimals(np.column_stack([case.features, np.ones((n, int(case.layout.intercept)))]))
    targets, weights = _decimals(case.targets), _decimals(case.weights)
    penalized = _decimals(np.arange(design.shape[1]) < d)
    penalty = penalized * (Decimal(case.l2) or _TRACE)

    def objective(x):
        values = _values(name, (design @ x).astype(float), case.targets)
        return case.weights[case.weights > 0] @ values[case.weights > 0] + float(penalty @ x**2) / 2

    x = 0 * penalized
    if start is not None and objective(_decimals(start)) < objective(x):
        x = _decimals(start)
    for _ in range(500):
        margins = design @ x
        slope, curvature, cross = _derivatives(name, margins, targets)
        hessian = design.T @ ((weights * curvature)[:, None] * design) + np.diag(penalty)
        gradient = (weights * slope) @ design + penalty * x
        step = _solve(hessian, gradient)
        if gradient @ step < 1e-130:
            break
        is_exponential = name in ("logistic", "poisson")
        if is_exponential and not case.l2 and max(abs(margins[weights > 0])) > _LONGEST_MARGIN:
            return None
        value, gain = objective(x), float(gradient @ step)
        while gain > 1e-12 * max(abs(value), 1e-6) and not objective(x - step) < value - gain / 4:
            step, gain = step / 2, gain / 2
        x = x - step
    else:
        raise AssertionError("the reference did not converge")

    inverse = _solve(hessian, _decimals(np.eye(len(x))))
    response = -inverse @ design.T
    by_features = (response * (weights * curvature)[None, :])[:, :, None] * x[None, None, :d]
    by_features -= inverse[:, None, :d] * (weights * slope)[None, :, None]
    # At an exact fit the residuals are of the size of the trace, and hide a direction that a
    # dependent row would open. Then the solution jumps, as it does for any other targets.
    rank = np.sum(-response.T * design * (weights * curvature)[:, None])
    jumps = not case.l2 and round(rank) < min(len(x), np.count_nonzero(case.weights))
    jacobians = {
        "features": by_features + (Decimal("inf") if jumps else 0),
        "targets": response * (weights * cross)[None, :],
        "weights": response * slope[None, :],
        "l2": -inverse @ (penalized * x),
    }
    jacobians = {name: part.astype(float) for name, part in jacobians.items()}
    finite = {k: np.where(np.abs(part) < _UNBOUNDED, part, np.inf) for k, part in jacobians.items()}
    terms = (design - np.median(design, axis=0) * case.layout.intercept * penalized)[:, :d] * x[:d]
    moves = response * weights * curvature * np.sqrt(np.sum(terms**2, axis=1))
    rounding = np.finfo(case.layout.dtype).eps * np.linalg.norm(moves.astype(float))
    return Exact(x, finite, float(rounding))
