"""Figure 7: the distributed Newton sketch on a log barrier, with 20 and 100 workers.

The problem is to find the point nearest to c with ‖Ax‖∞ ≤ t. A and c are standard Gaussian.
"""

import argparse

import numpy as np

import jsketch
from experiments.harness import newton, runner

SHAPE = (500, 50)
SIZE = 100
PAPER_LAMBDA = 10.0
BOUND = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def bound(text: str) -> float:
        if not 1e-3 <= float(text) <= 1e3:
            raise argparse.ArgumentTypeError(f"must be from 0.001 to 1,000, not {text}")
        return float(text)

    parser.add_argument("--bound", type=bound, default=BOUND, help=f"t (default: {BOUND:g})")


def plan(options: argparse.Namespace) -> runner.Plan:
    rng = np.random.default_rng(options.seed)
    features, center = rng.standard_normal(SHAPE), rng.standard_normal(SHAPE[1])
    # The paper's penalty λ‖x − c‖² has no factor ½.
    l2 = 2 * PAPER_LAMBDA
    problem = jsketch.problems.log_barrier(features, center, bound=options.bound, l2=l2)
    worker_counts = [20] if options.quick else [20, 100]
    max_steps, num_seeds = 30, 2 if options.quick else 10
    tasks: dict[str, runner.Task] = {}
    for num_workers in worker_counts:
        tasks |= newton.tasks(
            f"Log barrier, {num_workers} workers",
            problem,
            SHAPE[1],
            sketch_names=["Gaussian"] if options.quick else newton.SKETCHES,
            size=SIZE,
            num_workers=num_workers,
            max_steps=max_steps,
            num_seeds=num_seeds,
        )
    settings = {
        "shape": SHAPE,
        "l2": l2,
        "bound": options.bound,
        "size": SIZE,
        "num_workers": worker_counts,
        "max_steps": max_steps,
        "num_seeds": num_seeds,
    }
    return runner.Plan(settings, tasks, "" if options.bound == BOUND else f"{options.bound:g}")


EXPERIMENT = runner.Experiment(
    "barrier_newton", __doc__, plan, newton.summarize, newton.draw, add_arguments
)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
