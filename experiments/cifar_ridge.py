"""Figure 2: averaged ridge estimates on CIFAR-10, for several λ and three sketches.

The data is looked for in the folder that JSKETCH_DATA names, then in the user's cache, and is
otherwise downloaded (170 MB). An interrupted run resumes from its finished curves.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.harness import averaging, datasets, plotting, runner, sketches
from experiments.harness.errors import InputError
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge


class Images(NamedTuple):
    """An image set, with sizes at which d_λ is about 0.8, 0.6 and 0.4 of the sketch size."""

    title: str
    load: Callable[[], datasets.Dataset]
    l2s: list[float]
    size: int
    quick_size: int


IMAGE_SETS = {
    "cifar10": Images("CIFAR-10", datasets.cifar10, [50.0, 100.0, 300.0], 1000, 330),
    "mnist": Images(
        "MNIST",
        lambda: datasets.even_against_odd(datasets.mnist_5k()),
        [50.0, 100.0, 300.0],
        330,
        120,
    ),
    "digits": Images(
        "Digits", lambda: datasets.even_against_odd(datasets.digits()), [10.0, 30.0, 100.0], 50, 25
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dataset",
        choices=IMAGE_SETS,
        default="cifar10",
        help="mnist and digits come with installed packages and need no download "
        "(default: cifar10)",
    )
    parser.add_argument(
        "--workers",
        type=runner.integer_between(2, 10_000),
        help="workers a curve (default: 400, or 40 with --quick, which keeps every tenth image)",
    )


def plan(options: argparse.Namespace) -> runner.Plan:
    try:
        data = IMAGE_SETS[options.dataset].load()
    except InputError as error:
        raise InputError(
            f"{error} To run on images that an installed package ships instead, pass "
            "--dataset mnist or --dataset digits."
        ) from error
    return plan_on(data, options)


def plan_on(data: datasets.Dataset, options: argparse.Namespace) -> runner.Plan:
    images = IMAGE_SETS[options.dataset]
    if options.quick:
        data = datasets.Dataset(data.features[::10].copy(), data.targets[::10])
    l2s = images.l2s[:2] if options.quick else images.l2s
    size = images.quick_size if options.quick else images.size
    num_workers = options.workers or (40 if options.quick else 400)

    # Rounding in float32 is far below a worker's sampling error; the reference is float64.
    measure = partial(
        averaging.compare_rules,
        dataset=options.dataset,
        ridge=ExactRidge(data),
        size=size,
        num_workers=num_workers,
        dtype=np.float32,
    )
    tasks = {name: partial(measure, sketch_name=name, l2s=l2s) for name in ("Gaussian", "uniform")}
    for l2 in l2s:
        tasks[f"surrogate, λ = {l2:g}"] = partial(
            measure, sketch_name="surrogate uniform", l2s=[l2]
        )
    settings = {
        "dataset": options.dataset,
        "shape": data.features.shape,
        "l2": l2s,
        "size": size,
        "num_workers": num_workers,
    }
    variant = "" if options.dataset == "cifar10" else options.dataset
    return runner.Plan(settings, tasks, variant, task_workers=num_workers)


def summarize(result: Result) -> list[Record]:
    return averaging.summarize_rules(result.records)


def draw(result: Result) -> plotting.Figure:
    names = result.distinct("sketch")
    figure, row = plotting.panels(
        list(map(sketches.title, names)), averaging.XLABEL, averaging.YLABEL
    )
    sizes = "n = {shape[0]:,}, d = {shape[1]:,}, m = {size:,}".format(**result.settings)
    figure.suptitle(f"{IMAGE_SETS[result.settings['dataset']].title}, {sizes}")
    for axes, name in zip(row, names, strict=True):
        for record in result.select(sketch=name):
            plotting.error_curve(
                axes,
                record,
                band=False,
                label=f"λ = {record['l2']:g}" if record["rule"] == "global" else None,
                **plotting.series(result.settings["l2"].index(record["l2"])),
                **plotting.rule_style(record["rule"]),
            )
    plotting.legend(figure, ["global", "scaled"])
    return figure


EXPERIMENT = runner.Experiment("cifar_ridge", __doc__, plan, summarize, draw, add_arguments)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
