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
BOUND = 1.0


def plan(options: argparse.Namespace) -> runner.Plan:
    rng = np.random.default_rng(options.seed)
    features, center = rng.standard_normal(SHAPE), rng.standard_normal(SHAPE[1])
    # The paper's penalty λ‖x − c‖² has no factor ½.
    l2 = 2 * PAPER_LAMBDA
    problem = jsketch.problems.log_barrier(features, center, bound=BOUND, l2=l2)
    worker_counts = [20] if options.quick else [20, 100]
    max_steps = 20
    tasks: dict[str, runner.Task] = {}
    for num_workers in worker_counts:
        tasks |= newton.tasks(
            f"q = {num_workers}",
            problem,
            SHAPE[1],
            sketch_names=["Gaussian"] if options.quick else newton.SKETCHES,
            size=SIZE,
            num_workers=num_workers,
            max_steps=max_steps,
        )
    settings = {
        "shape": SHAPE,
        "l2": l2,
        "bound": BOUND,
        "size": SIZE,
        "num_workers": worker_counts,
        "max_steps": max_steps,
    }
    return runner.Plan(settings, tasks)


EXPERIMENT = runner.Experiment("barrier_newton", __doc__, plan, newton.summarize, newton.draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
