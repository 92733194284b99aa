"""A slice of the sweep, and the checks on its own reference and verdicts."""

import dataclasses

import numpy as np
import pytest

from tests import reference
from tests.precision import in_float64
from tests.sweep import cases, exact, solvers, verdicts

SLICE = [
    cases.Layout("wide", "float32", True, "ridge", "dense"),
    cases.Layout("square", "float32", False, "ridge", "sharded"),
    in_float64(
        cases.Layout("tall", "float64", True, "poisson", "sparse"), marks=[pytest.mark.slow]
    ),
]


@pytest.mark.parametrize("layout", SLICE, ids=str)
def test_no_answer_is_wrong_and_most_are_given(layout):
    found = [v for seed in range(12) for v in verdicts.examine(layout, seed, with_estimators=False)]
    assert [v.detail for v in found if v.outcome in (verdicts.WRONG, verdicts.FALSE_ALARM)] == []
    assert sum(v.outcome == verdicts.RIGHT for v in found) > 0.9 * len(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "seed"),
    [
        in_float64(("wide", "float64", True, "logistic", "sparse"), 27, id="level of 1e13"),
        in_float64(("wide", "float64", False, "poisson", "dense"), 5, id="dropped row overflows"),
        pytest.param(("tall", "float32", False, "ridge", "sharded"), 21, id="targets swamp l2"),
    ],
)
@pytest.mark.longest
def test_no_derivative_is_wrong_in_the_hardest_cases(layout, seed):
    found = verdicts.examine(cases.Layout(*layout), seed, with_estimators=False)
    assert [v.detail for v in found if v.outcome == verdicts.WRONG] == []
    assert sum(v.subject == "derivatives" and v.outcome == verdicts.RIGHT for v in found) >= 3


@pytest.mark.slow
def test_a_derivative_in_l2_that_rounding_decides_is_refused_however_the_rounding_falls():
    case = cases.draw(cases.Layout("tall", "float32", False, "ridge", "sharded"), 21)
    names, random = ("features", "targets", "weights", "l2"), np.random.default_rng(0)
    moves = {name: np.ones_like(getattr(case, name), np.float32) for name in names}
    variants = (cases.permuted(case, random.permutation(10)) for _ in range(60))
    answers = [solvers.with_derivatives(v, np.ones(10, np.float32), moves) for v in variants]
    gradients = [gradients["l2"] for _, status, gradients, _ in answers if status == 0]
    assert len(gradients) > 30 and np.isnan(gradients).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", in_float64("float64")])
@pytest.mark.longest
def test_softmax_whose_residuals_cancel_is_right_or_says_so(dtype):
    layout, outcomes = cases.Layout("square", dtype, True, "logistic", "dense"), []
    for case in (cases.draw(layout, seed) for seed in range(12)):
        x, ok = solvers.as_softmax(case, parts=2)
        found = exact.solve(case, x[-1] if ok else None)
        outcomes.append(verdicts.judge("softmax", case, x, ok, found and found.x).outcome)
    assert verdicts.WRONG not in outcomes and outcomes.count(verdicts.RIGHT) > len(outcomes) / 2


@pytest.mark.parametrize("loss", ["ridge", "poisson"])
def test_the_reference_agrees_with_differences_of_a_float64_solver(loss):
    random = np.random.default_rng(0)
    inputs = {
        "features": random.normal(size=(9, 3)),
        "targets": random.poisson(3, size=9) + 1.0,
        "weights": random.uniform(1, 2, size=9),
        "l2": 0.7,
    }
    layout = cases.Layout("tall", "float64", True, loss, "dense")
    found = exact.solve(cases.Case(layout, stored=None, traits=(), **inputs))
    np.testing.assert_allclose(found.x, reference.minimizer(loss, **inputs, intercept=True))
    for name, value in inputs.items():
        step = 1e-5 * random.normal(size=np.shape(value))
        ahead, behind = (
            reference.minimizer(loss, **inputs | {name: value + s}, intercept=True)
            for s in (step, -step)
        )
        moved = np.tensordot(found.jacobians[name], step, np.ndim(step))
        np.testing.assert_allclose(moved, (ahead - behind) / 2, rtol=1e-5)


def test_a_dropped_column_and_a_bent_derivative_are_called_wrong(monkeypatch):
    answer = solvers.with_derivatives

    def spoiled(case, probe, moves):
        blind = dataclasses.replace(case, features=case.features * (np.arange(40) != 7))
        return answer(blind, probe, moves)

    monkeypatch.setattr(solvers, "with_derivatives", spoiled)
    found = verdicts.examine(SLICE[0], 1, with_estimators=False)
    assert {v.subject for v in found if v.outcome == verdicts.WRONG} == {v.subject for v in found}
