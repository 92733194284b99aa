"""Compares the answers to a case with the exact ones."""

from typing import NamedTuple

import jax
import numpy as np

from jsketch import sketches
from tests.sweep import cases, exact, solvers

TOL = {"float32": 1e-4, "float64": 1e-7}
# `tol` bounds an estimate of the error, so an answer is wrong only past this multiple of it.
SLACK = 10
PEER = "scikit-learn"
RIGHT, WRONG, FALSE_ALARM, REFUSED = OUTCOMES = ("right", "wrong", "false alarm", "refused")


class Verdict(NamedTuple):
    subject: str
    outcome: str
    detail: str


def _ratio(error, size):
    return 0.0 if error == 0 else error / size if size > 0 else np.inf


def solution_error(case, x, truth):
    """In the norms of the manual: plain, and with each column weighed by its spread."""
    features, d = case.features.astype(float), case.features.shape[1]
    shares, error = case.weights / case.weights.sum(dtype=float), np.asarray(x, float) - truth
    offsets = features - features[0] * case.layout.intercept
    means = shares @ offsets * case.layout.intercept
    spreads = np.sqrt(shares @ (offsets - means) ** 2)
    level = np.append(means + features[0], 1) if case.layout.intercept else 0 * truth
    # The intercept is rounded at the size of the terms that it cancels, and of the slopes.
    rounding = np.finfo(case.layout.dtype).eps * (np.abs(level) @ np.abs(truth) + 1)
    level_error = max(abs(level @ error) - rounding, 0)
    scaled = (
        np.append(spreads * error[:d], level_error),
        np.append(spreads * truth[:d], level @ truth),
    )
    pairs = (error[:d], truth[:d]), scaled
    return max(_ratio(*map(np.linalg.norm, pair)) for pair in pairs)


def judge(subject, case, x, ok, truth, detail=""):
    """`x` may hold several answers, of which the worst counts."""
    if truth is None:
        return Verdict(subject, WRONG if ok else RIGHT, f"no minimiser {detail}")
    error = max(solution_error(case, one, truth) for one in np.atleast_2d(x))
    error /= TOL[case.layout.dtype]
    claimed, denied = RIGHT if error <= SLACK else WRONG, FALSE_ALARM if error <= 1 else REFUSED
    outcome = claimed if ok else denied
    return Verdict(subject, outcome, f"{error:.2g} tol {detail}")


def _judge_derivative(case, name, got, jacobian, contract, least):
    """`contract` turns the Jacobian into what was computed, which is compared with its usual size.

    That size is what `contract` gives for independent signs, and no less than `least`.
    """
    with np.errstate(invalid="ignore"):
        sizes, epsilon = np.abs(jacobian), np.finfo(case.layout.dtype).eps
        if case.layout.intercept:  # It is rounded at the size of the terms that it cancels.
            means = np.average(case.features.astype(float), axis=0, weights=case.weights)
            sizes[-1] += (
                np.tensordot(np.abs(means), sizes[:-1], 1) * epsilon / TOL[case.layout.dtype]
            )
        truth, usual = contract(jacobian, 1), np.sqrt(contract(sizes, 2))
    got, exists = np.asarray(got, float), np.isfinite(truth)
    if np.isfinite(got[~exists]).any():
        return Verdict("derivatives", WRONG, f"{name} does not exist")
    known = exists & np.isfinite(got)
    size = max(np.linalg.norm(usual[known]), least)
    error = _ratio(np.linalg.norm((got - truth)[known]), size) / TOL[case.layout.dtype]
    outcome = WRONG if error > SLACK else RIGHT if (known == exists).all() else REFUSED
    return Verdict("derivatives", outcome, f"{name} {error:.2g} tol")


def _derivatives(case, found, probe, moves, gradients, tangents):
    for name, gradient in gradients.items():
        jacobian, move = found.jacobians[name], np.asarray(moves[name], float)
        if name == "targets" and case.layout.loss == "logistic":
            continue
        # Doubling a weight may move x by no more than rounding does, and then so may the error.
        least = found.rounding / TOL[case.layout.dtype] * (name == "weights")

        def pulled(jacobian, power):
            return np.tensordot(probe.astype(float) ** power, jacobian**power, 1)

        def pushed(jacobian, power, move=move):
            return np.tensordot(jacobian**power, move**power, move.ndim)

        yield _judge_derivative(case, f"gradient in {name}", gradient, jacobian, pulled, least)
        yield _judge_derivative(case, f"tangent in {name}", tangents[name], jacobian, pushed, least)


def _variants(case, found, random):
    """Other ways to pose the same problem, each with its exact solution."""
    d, truth = case.features.shape[1], found.x
    order = random.permutation(d)
    yield "permuted", cases.permuted(case, order), np.append(truth[order], truth[d:])
    if merged := cases.merged(case):
        yield "merged", merged, truth
    if case.layout.intercept and (pair := cases.shifted(case))[1].any():
        yield "shifted", pair[0], found.after(pair[1])


def examine(layout, seed, with_estimators=True):
    """The verdicts on one case."""
    case, random = cases.draw(layout, seed), np.random.default_rng(seed)
    n, d = case.features.shape
    probe = random.normal(size=d + layout.intercept).astype(layout.dtype)
    shapes = {"features": (n, d), "targets": (n,), "weights": (n,), "l2": ()}
    moves = {name: random.normal(size=shape).astype(layout.dtype) for name, shape in shapes.items()}

    x, status, gradients, tangents = solvers.with_derivatives(case, probe, moves)
    found = exact.solve(case, x if status == 0 else None)
    truth = found and found.x
    verdicts = [judge("solve", case, x, status == 0, truth, status.name)]
    if found and status == 0:
        verdicts += _derivatives(case, found, probe, moves, gradients, tangents)
    for name, variant, expected in _variants(case, found, random) if found else ():
        x, status, *_ = solvers.with_derivatives(variant, probe, moves)
        detail = f"{status.name} {name}"
        verdicts.append(judge("invariances", variant, x, status == 0, expected, detail))
    estimators = {
        "solve outside jit": solvers.outside_jit,
        "solve_path": solvers.on_path,
        "softmax": solvers.as_softmax,
        "jsketch.sklearn": solvers.adapter,
        PEER: solvers.peer,
    }
    for subject, fit in estimators.items() if with_estimators else ():
        if answer := fit(case):
            verdicts.append(judge(subject, case, *answer, truth))
    where = f"{layout} seed {seed}, l2={case.l2:.0e}, {', '.join(case.traits)}"
    return [verdict._replace(detail=f"{where}: {verdict.detail}") for verdict in verdicts]


def examine_partition(layout, seed):
    """On the default solver, and on workers that were asked for and so have nothing to turn to."""
    case = cases.draw(layout, seed)
    answers = {
        "solve": solvers.outside_jit(case),
        "partition": solvers.outside_jit(case, sketch=sketches.partition(), num_workers=2),
    }
    found = exact.solve(case, next((x for x, ok in answers.values() if ok), None))
    where = f"{layout} seed {seed}, l2={case.l2:.0e}, {', '.join(case.traits)}"
    return [
        judge(name, case, *answer, found and found.x, where) for name, answer in answers.items()
    ]


def examine_all(layout, seeds):
    found = [verdict for seed in seeds for verdict in examine(layout, seed)]
    jax.clear_caches()
    return found
