"""The sweep's problems, for workers that share out the rows."""

import pytest

from jsketch._solver import tuning
from tests.precision import in_float64
from tests.sweep import cases, verdicts

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "layout",
    [
        cases.Layout("tall", "float32", True, "logistic", "sharded"),
        in_float64(cases.Layout("wide", "float64", False, "ridge", "sharded")),
    ],
    ids=str,
)
@pytest.mark.longest
def test_no_answer_is_wrong_and_the_default_solver_gives_most(monkeypatch, layout):
    monkeypatch.setattr(tuning, "WIDEST_SENT_GRAM", 0)
    found = [v for seed in range(30) for v in verdicts.examine_partition(layout, seed)]
    assert [v.detail for v in found if v.outcome == verdicts.WRONG] == []
    by_default = [v.outcome == verdicts.RIGHT for v in found if v.subject == "solve"]
    assert sum(by_default) > 0.8 * len(by_default)
