"""The optax optimizer with its defaults, against tuned Adam and L-BFGS.

Each peer's settings are the best of a grid on the first seed. Its tuning is not counted, and nor
is anyone's compilation. All but the digits are in float32 even without --float32.
"""

import functools
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from benchmarks import _harness, _models, _optimizers
from benchmarks._models import Task
from benchmarks._optimizers import Method, Run, on_minibatches, on_whole_data

BATCH_SIZE = 128


class Effort(NamedTuple):
    """`seconds` is what a peer gets on least squares, and a tenth of it for each trial."""

    seeds: Sequence[int] = range(3)
    seconds: float = 60.0
    epochs: int = 5
    trials: int | None = None


Build = Callable[[int], Task]


def least_squares(build: Build, effort: Effort) -> Iterator[dict[str, Any]]:
    first = build(0)
    grid = itertools.product((None, 256), (0.003, 0.01, 0.03))
    adams = [_optimizers.adam(first, rate, batch_size) for batch_size, rate in grid]
    lbfgs = [_optimizers.lbfgs(first, memory) for memory in (30, 100, 300)]

    @functools.cache
    def least(method: Method, seed: int) -> float:
        return on_whole_data(method, build(seed), effort.seconds).least

    def tuned(trials: Sequence[Method]) -> Method:
        """Short trials favour a high rate, so the better half of them runs in full."""
        ranked = sorted(trials, key=lambda m: on_whole_data(m, first, effort.seconds / 10).least)
        return min(ranked[: (len(ranked) + 1) // 2], key=lambda method: least(method, 0))

    peers = [tuned(trials[: effort.trials]) for trials in (adams, lbfgs)]
    ours = _optimizers.newton_sketch(first)
    for seed in effort.seeds:
        losses = {peer.name: least(peer, seed) for peer in peers}
        run = on_whole_data(ours, build(seed), effort.seconds, min(losses.values()))
        yield (
            {"seed": seed}
            | losses
            | {
                "updates": run.turns,
                "not OK": run.failures,
                "seconds": run.seconds,
                "times sooner": effort.seconds / run.seconds,
            }
        )


def digits(effort: Effort) -> Iterator[dict[str, Any]]:
    first = _models.digits(0)
    lbfgs = [_optimizers.lbfgs(first, memory) for memory in (10, 30, 100, 200)]
    grid = itertools.product((0.3, 1.0, 3.0), (False, True))
    adams = [_optimizers.adam(first, rate, None, decays) for rate, decays in grid]
    target = on_whole_data(lbfgs[0], first, 2).least * (1 + _harness.target_error())

    def seconds(methods: Sequence[Method], task: Task, repeats: int) -> list[float]:
        """In turns, since these runs are short and the machine's speed drifts."""
        runs = [
            [on_whole_data(m, task, 1, target).seconds for m in methods] for _ in range(repeats)
        ]
        return [statistics.median(column) for column in zip(*runs, strict=True)]

    methods = [
        trials[np.argmin(seconds(trials[: effort.trials], first, repeats))]
        for trials, repeats in ((adams, 1), (lbfgs, 9))
    ]
    methods.append(_optimizers.newton_sketch(first))
    for seed in effort.seeds:
        *peers, ours = found = seconds(methods, _models.digits(seed), 15)
        row = {f"{method.name} (s)": value for method, value in zip(methods, found, strict=True)}
        yield {"seed": seed} | row | {"times sooner": min(peers) / ours}


def minibatches(
    title: str, build: Build, rates: Sequence[float], effort: Effort
) -> Iterator[dict[str, Any]]:
    first = build(0)
    steps = effort.epochs * (len(first.data[1]) // BATCH_SIZE)

    def adam(rate: float) -> Method:
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))
        return _optimizers.plain(f"Adam, cosine {rate:g}", first, optimizer)

    @functools.cache
    def run(method: Method, seed: int) -> Run:
        return on_minibatches(method, build(seed), BATCH_SIZE, effort.epochs, seed)

    def accuracy(params: Any) -> float:
        assert first.held_out is not None
        inputs, labels = first.held_out
        return 100 * float(np.mean(first.predict(params, inputs).argmax(axis=1) == labels))

    tuned = min(map(adam, rates[: effort.trials]), key=lambda method: run(method, 0).least)
    for method in tuned, _optimizers.newton_sketch(first):
        runs = [run(method, seed) for seed in effort.seeds]
        yield {
            "model": title,
            "method": method.name,
            "objective": ", ".join(f"{run.least:.4f}" for run in runs),
            "held-out accuracy (%)": ", ".join(f"{accuracy(run.params):.1f}" for run in runs),
            "not OK": sum(run.failures for run in runs),
            "seconds": statistics.median(run.seconds for run in runs),
        }


def compilation(title: str, task: Task) -> dict[str, Any]:
    methods = {
        "Adam": _optimizers.plain("Adam", task, optax.adam(0.01)),
        "L-BFGS": _optimizers.lbfgs(task, 10),
        "Newton sketch": _optimizers.newton_sketch(task),
    }
    return {"model": title} | {
        name: min(_optimizers.seconds_to_compile(method, task, task.data) for _ in range(2))
        for name, method in methods.items()
    }


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_compilation_cache", False)
    effort = Effort([0], 1.0, 1, 1) if quick else Effort()
    networks = {"Regression": _models.regression, "Poisson's equation": _models.poisson}
    networks = dict(list(networks.items())[: effort.trials])
    for title, build in networks.items():
        heading = f"{title}: the time to the least loss that a peer has after {effort.seconds:g} s"
        yield _harness.Table(heading, list(least_squares(build, effort)))
    with jax.enable_x64(_harness.dtype() is np.float64):
        rows = list(digits(effort))
    aim = f"to {_harness.target_error():g}, in {_harness.dtype().__name__}"
    yield _harness.Table(f"Softmax regression on the digits, {aim}", rows)
    classifiers: dict[str, tuple[Build, Sequence[float]]] = {
        "Softmax regression": (_models.fashion_softmax, (0.005, 0.01, 0.02, 0.04, 0.08)),
        "MLP": (_models.fashion_mlp, (0.002, 0.004, 0.008, 0.016)),
        "CNN": (functools.partial(_models.fashion_cnn, size=20_000), (0.005, 0.01, 0.02, 0.04)),
    }
    rows = [
        row
        for title, (build, rates) in list(classifiers.items())[: effort.trials]
        for row in minibatches(title, build, rates, effort)
    ]
    yield _harness.Table(f"Fashion-MNIST, {effort.epochs} epochs in batches of {BATCH_SIZE}", rows)
    rows = [compilation(title, build(0)) for title, build in networks.items()]
    yield _harness.Table("Seconds to compile a step", rows)


if __name__ == "__main__":
    _harness.main(measure)
