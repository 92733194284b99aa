"""The time to fit ridge and logistic regression to a given error, against other solvers."""

from collections.abc import Iterator

from benchmarks import _comparison, _harness, _workloads


def growth(quick: bool) -> Iterator[_harness.Table]:
    yield _comparison.growth(
        "heavy tails, 200 columns, logistic",
        lambda n: _workloads.synthetic(n, 200, 3, True),
        2_000 if quick else 50_000,
        1e-3,
        "logistic",
    )


if __name__ == "__main__":
    _comparison.main("time_to_solution", __doc__, _workloads.workloads, {"growth": growth})
