"""Does debiasing help on your data? Ridge regression on a CSV, Excel, Parquet or other table.

Prints the effective dimension d_λ, a suggested sketch size and a verdict, and draws the error of
the averaged estimate against the number of workers.
"""

import argparse
import hashlib
import math
import re
from functools import partial

import numpy as np

from experiments.harness import averaging, datasets, plotting, runner, user_files
from experiments.harness.errors import InputError
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

SKETCHES = ("Gaussian", "uniform", "surrogate leverage")
SIGNIFICANCE = 1e-3
_MOST_LISTED_FEATURES = 200
_OPERATIONS_PER_CURVE = 1e11


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    user_files.add_arguments(parser)
    group = parser.add_argument_group("the regression")
    group.add_argument("--l2", type=_positive, default=1.0, help="the regularizer λ (default: 1)")
    group.add_argument(
        "--standardize",
        action="store_true",
        help="centre and scale the features and centre the target (default: raw, no intercept)",
    )
    group.add_argument(
        "--size",
        type=runner.integer_between(1, 10_000),
        help="rows in a sketch, m (default: the suggested size)",
    )
    group.add_argument(
        "--workers",
        type=runner.integer_between(2, 100_000),
        help="workers a curve (default: up to 20,000, fewer for wide data)",
    )


def suggested_size(effective_dimension: float) -> int:
    """Returns about 2·d_λ, which gives λ′ ≈ λ/2. Variance grows without bound as m nears d_λ."""
    return math.ceil(max(2 * effective_dimension, effective_dimension + 5))


def plan(options: argparse.Namespace) -> runner.Plan:
    selection = user_files.read(options)
    for note in selection.notes:
        print(f"Note: {note}.")
    names, rest = selection.feature_names, len(selection.feature_names) - _MOST_LISTED_FEATURES
    listing = ", ".join(names[:_MOST_LISTED_FEATURES]) + f" and {rest:,} more" * (rest > 0)
    print(f"Features: {listing}.")
    data = datasets.Dataset(selection.features, selection.targets)
    if options.standardize:
        data = datasets.Dataset(datasets.standardized(data).features, _centered(data.targets))
    ridge = ExactRidge(data)
    if not np.linalg.norm(ridge.solution(options.l2)) > 0:
        raise InputError(
            "the exact solution is zero, so there is no relative error to measure. Check that "
            f"the target {selection.target_name!r} and the features vary."
        )

    effective_dimension = ridge.effective_dimension(options.l2)
    suggested = suggested_size(effective_dimension)
    size = options.size or suggested
    if size <= effective_dimension:
        raise InputError(
            f"--size {size} must exceed d_λ = {effective_dimension:.2f}: try {suggested}."
        )
    affordable = _OPERATIONS_PER_CURVE / (size * data.features.shape[1] ** 2)
    num_workers = int(np.clip(affordable, 100, 1_000 if options.quick else 20_000))
    num_workers = options.workers or num_workers

    measure = partial(
        averaging.compare_rules,
        dataset=options.file.name,
        ridge=ridge,
        l2s=[options.l2],
        size=size,
        num_workers=num_workers,
    )
    settings = {
        "file": options.file.name,
        "target": selection.target_name,
        "shape": data.features.shape,
        # Keeps an interrupted run from resuming on a file that has changed since.
        "fingerprint": hashlib.sha256(np.column_stack(data).tobytes()).hexdigest()[:12],
        "standardize": options.standardize,
        "l2": options.l2,
        "size": size,
        "suggested_size": suggested,
        "num_workers": num_workers,
    }
    tasks = {name: partial(measure, sketch_name=name) for name in SKETCHES}
    variant = re.sub(r"\W+", "_", f"{options.file.stem[:30]} {selection.target_name[:30]}")
    return runner.Plan(settings, tasks, variant, task_workers=num_workers, keeps_other_runs=True)


def _centered(targets: np.ndarray) -> np.ndarray:
    # A constant must give exact zeros, not the rounding error of its mean.
    shifted = targets - targets[0]
    return shifted - shifted.mean()


def summarize(result: Result) -> list[Record]:
    return averaging.summarize_rules(result.records)


def _p_value(record: Record) -> float:
    """A result that was stored without one gets a cautious one, from the size of its error."""
    if record.get("bias_p_value") is not None:
        return record["bias_p_value"]
    return math.erfc(record["error"][-1] / record["sampling_error"] / math.sqrt(2))


def conclude(result: Result) -> str:
    (plain,) = result.select(sketch="uniform", rule="global")
    (debiased,) = result.select(sketch="surrogate leverage", rule="scaled")
    plain_error, debiased_error = plain["error"][-1], debiased["error"][-1]
    if (p_value := _p_value(plain)) > SIGNIFICANCE:
        verdict = "Not at this scale: this many workers show no bias in plain averaging."
    elif plain_error <= debiased_error:
        verdict = "Not yet: plain averaging is biased, but the debiased average needs more workers."
    else:
        verdict = "Yes: plain averaging is biased, and the debiased average is already closer."
    settings = result.settings
    lines = [
        f"d_λ = {plain['effective_dimension']:.3f} of {settings['shape'][1]} features. "
        f"Suggested sketch size: {settings['suggested_size']}.",
        f"Does debiasing help? {verdict}",
        f"The test for bias gives p = {p_value:.2g} for plain averaging, and "
        f"{_p_value(debiased):.2g} for the debiased average; below {SIGNIFICANCE:g} is bias.",
        f"With {settings['num_workers']:,} workers the error is {plain_error:.3g} for uniform "
        f"sampling with λ, and {debiased_error:.3g} for the surrogate with λ′.",
    ]
    if settings["size"] >= settings["shape"][0]:
        lines.append("The sketch has as many rows as the data: an exact solve is cheaper here.")
    return "\n".join(lines)


def draw(result: Result) -> plotting.Figure:
    title = "{target:.40} in {file:.40}\nλ = {l2:g}, m = {size}".format(**result.settings)
    return averaging.draw_rules({title: result.records})


EXPERIMENT = runner.Experiment(
    "own_data", __doc__, plan, summarize, draw, add_arguments, conclude, needs_arguments=True
)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
