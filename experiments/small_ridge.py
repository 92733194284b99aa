"""Figure 5: the comparison of Figure 1 on the diabetes and monks-1 data."""

import argparse
from functools import partial

from experiments.harness import averaging, datasets, plotting, runner, sketches
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2S = {"diabetes": 1.0, "monks-1": 100.0}
TITLES = {"diabetes": "Diabetes", "monks-1": "MONK's problem 1"}
SIZE = 20


def plan(options: argparse.Namespace) -> runner.Plan:
    num_workers = 20_000  # With fewer, noise hides the bias.
    trials = 1 if options.quick else 10
    names = ["surrogate uniform"] if options.quick else list(sketches.BY_NAME)
    data = {"diabetes": datasets.diabetes(), "monks-1": datasets.monks1()}
    tasks = {
        f"{dataset}, {name}": partial(
            averaging.compare_rules,
            dataset=dataset,
            ridge=ExactRidge(data[dataset]),
            l2s=[l2],
            sketch_name=name,
            size=SIZE,
            num_workers=num_workers,
            trials=trials,
        )
        for dataset, l2 in L2S.items()
        for name in names
    }
    settings = {"l2": L2S, "size": SIZE, "trials": trials, "num_workers": num_workers}
    return runner.Plan(settings, tasks, task_workers=trials * num_workers)


def summarize(result: Result) -> list[Record]:
    return averaging.summarize_rules(result.records)


def draw(result: Result) -> plotting.Figure:
    size = result.settings["size"]
    return averaging.draw_rules(
        {
            f"{TITLES[dataset]}, λ = {l2:g}, m = {size}": result.select(dataset=dataset)
            for dataset, l2 in result.settings["l2"].items()
        }
    )


EXPERIMENT = runner.Experiment("small_ridge", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
