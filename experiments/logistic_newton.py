"""Figure 3: the distributed Newton sketch for logistic regression on three UCI data sets."""

import argparse

import jsketch
from experiments.harness import datasets, newton, runner

L2 = 1e-4
NUM_WORKERS = 100
LOADERS_AND_SIZES = {
    "Australian credit": (datasets.australian, 50),
    "Wisconsin breast cancer": (datasets.breast_cancer, 50),
    "Ionosphere": (datasets.ionosphere, 100),
}


def plan(options: argparse.Namespace) -> runner.Plan:
    names = list(LOADERS_AND_SIZES)[: 1 if options.quick else None]
    max_steps, num_seeds = (20, 2) if options.quick else (40, 10)
    tasks: dict[str, runner.Task] = {}
    sizes = {}
    for name in names:
        load, sizes[name] = LOADERS_AND_SIZES[name]
        features, labels = datasets.standardized(load())
        tasks |= newton.tasks(
            f"{name}, m = {sizes[name]}",
            jsketch.problems.logistic(features, labels, l2=L2),
            features.shape[1],
            sketch_names=["surrogate leverage"] if options.quick else newton.SKETCHES,
            size=sizes[name],
            num_workers=NUM_WORKERS,
            max_steps=max_steps,
            num_seeds=num_seeds,
        )
    settings = {"l2": L2, "size": sizes, "num_workers": NUM_WORKERS, "max_steps": max_steps}
    return runner.Plan(settings | {"num_seeds": num_seeds}, tasks)


EXPERIMENT = runner.Experiment("logistic_newton", __doc__, plan, newton.summarize, newton.draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
