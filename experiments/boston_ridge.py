"""Figure 1: averaged ridge estimates on Boston housing, with and without scaled regularization.

With the global λ every sketch stalls at its bias. With λ′ = λ(1 − d_λ/m) the surrogate and the
dense sketches keep falling. Needs no download.
"""

import argparse
from functools import partial

from experiments.harness import averaging, datasets, plotting, runner, sketches
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2 = 10.0
SIZE = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trials",
        type=runner.integer_between(1, 100),
        help="independent runs, of which more give smoother curves (default: 10, or 1 if quick)",
    )


def plan(options: argparse.Namespace) -> runner.Plan:
    trials, num_workers = (1, 1_000) if options.quick else (10, 20_000)
    trials = options.trials or trials
    names = ["uniform", "surrogate uniform"] if options.quick else list(sketches.BY_NAME)
    measure = partial(
        averaging.compare_rules,
        dataset="Boston",
        ridge=ExactRidge(datasets.boston()),
        l2s=[L2],
        size=SIZE,
        num_workers=num_workers,
        trials=trials,
    )
    settings = {"l2": L2, "size": SIZE, "trials": trials, "num_workers": num_workers}
    tasks = {name: partial(measure, sketch_name=name) for name in names}
    return runner.Plan(settings, tasks, task_workers=trials * num_workers)


def summarize(result: Result) -> list[Record]:
    return averaging.summarize_rules(result.records)


def draw(result: Result) -> plotting.Figure:
    title = "Boston housing, λ = {l2:g}, m = {size}".format(**result.settings)
    return averaging.draw_rules({title: result.records})


EXPERIMENT = runner.Experiment("boston_ridge", __doc__, plan, summarize, draw, add_arguments)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
