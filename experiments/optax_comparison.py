"""The optax optimizer against tuned Adam and L-BFGS, on softmax regression and a small network.

All start from the same parameters and see the whole of scikit-learn's digits at every step.
"""

import argparse
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jsketch
from experiments.harness import datasets, plotting, runner
from experiments.harness.results import Record, Result

L2 = 1e-4
# The share of the learning rate that is left at the end of a cosine decay.
ADAM_SCHEDULES = {"constant": 1.0, "cosine": 0.0}
STEPS = {"Adam": 2000, "L-BFGS": 500, "Newton sketch": 100}
QUICK_SHARE = 10
SMALLEST_GAP = 1e-10

loss = optax.softmax_cross_entropy_with_integer_labels


class Model(NamedTuple):
    """`target` is the relative gap to the lowest objective found that counts as reaching it."""

    widths: tuple[int, ...]
    target: float
    adam_rates: tuple[float, ...]


# Runs on the network end in different local minima, so only a loose target compares them.
MODELS = {
    "softmax regression": Model((64, 10), 1e-6, (0.1, 0.3, 1.0, 3.0, 10.0)),
    "network": Model((64, 16, 10), 0.1, (0.01, 0.03, 0.1, 0.3, 1.0)),
}


def predict(layers: Any, inputs: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    weights, bias = layers[-1]
    return inputs @ weights + bias


def objective(layers: Any, batch: Any) -> jax.Array:
    penalty = L2 / 2 * optax.tree.norm(layers, squared=True)
    return loss(predict(layers, batch[0]), batch[1]).mean() + penalty


def initial_layers(widths: tuple[int, ...], seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(size=(rows, columns)) / rows**0.5), jnp.asarray(np.zeros(columns)))
        for rows, columns in itertools.pairwise(widths)
    ]


def train(optimizer: Any, layers: Any, batch: Any, num_steps: int) -> Record:
    """The objective before each step, and the seconds until then, without compilation."""
    state = optimizer.init(layers)
    # L-BFGS's line search has already found the next value and gradient.
    evaluate: Callable[..., Any] = (
        optax.value_and_grad_from_state(objective)
        if optax.tree.get(state, "value") is not None
        else lambda layers, state, batch: jax.value_and_grad(objective)(layers, batch)
    )

    def step(layers: Any, state: Any, batch: Any) -> Any:
        value, grads = evaluate(layers, state=state, batch=batch)
        extras = {"value": value, "grad": grads, "value_fn": objective, "batch": batch}
        updates, state = optimizer.update(grads, state, layers, **extras)
        return optax.apply_updates(layers, updates), state, value

    start = time.perf_counter()
    compiled = jax.jit(step).lower(layers, state, batch).compile()
    compile_seconds = time.perf_counter() - start
    values, seconds, start = [], [], time.perf_counter()
    for _ in range(num_steps + 1):
        seconds.append(time.perf_counter() - start)
        layers, state, value = jax.block_until_ready(compiled(layers, state, batch))
        values.append(float(value))
    return {"objective": values, "seconds": seconds, "compile_seconds": compile_seconds}


def adam(num_steps: int, rate: float, schedule: str, key: jax.Array) -> Any:
    return optax.adam(optax.cosine_decay_schedule(rate, num_steps, ADAM_SCHEDULES[schedule]))


def newton_sketch(key: jax.Array) -> Any:
    return jsketch.optimizers.newton_sketch(predict, loss, l2=L2, key=key)


def plan(options: argparse.Namespace) -> runner.Plan:
    batch = tuple(map(jnp.asarray, datasets.digits()))
    count = 1 if options.quick else None
    steps = {name: n // (QUICK_SHARE if options.quick else 1) for name, n in STEPS.items()}
    schedules = list(ADAM_SCHEDULES)[:count]
    rates = {model: MODELS[model].adam_rates[:count] for model in list(MODELS)[:count]}

    def task(model: str, method: str, setting: str, build: Any, key: jax.Array) -> list[Record]:
        layers = initial_layers(MODELS[model].widths, options.seed)
        curve = train(build(key), layers, batch, steps[method.removesuffix(" trial")])
        return [{"model": model, "method": method, "setting": setting, **curve}]

    build_adam = functools.partial(adam, steps["Adam"])
    runs: list[tuple[str, str, str, Any]] = [
        (model, "Adam trial", f"{schedule} {rate}", functools.partial(build_adam, rate, schedule))
        for model in rates
        for schedule, rate in itertools.product(schedules, rates[model])
    ]
    for model in rates:
        # A step costs the same at any rate, so one more run, beside the others, times Adam.
        runs.append((model, "Adam", "", functools.partial(build_adam, 0.1, "constant")))
        runs.append((model, "L-BFGS", "", lambda key: optax.lbfgs()))
        runs.append((model, "Newton sketch", "", newton_sketch))
    tasks = {" ".join(run[:3]).strip(): functools.partial(task, *run) for run in runs}
    settings = {"l2": L2, "steps": steps}
    return runner.Plan(settings | {"adam_rates": rates, "adam_schedules": schedules}, tasks)


def curves(result: Result, model: str) -> list[Record]:
    """Each method's relative `gap` and the step at which it `reached` the target, or infinity."""
    records = result.select(model=model)
    lowest = min(np.nanmin(np.array(record["objective"], float)) for record in records)
    found = []
    for record in records:
        gap = np.array(record["objective"], float) / lowest - 1
        reached = min(np.flatnonzero(gap <= MODELS[model].target), default=math.inf)
        found.append(record | {"gap": gap, "reached": reached})
    trials = [curve for curve in found if curve["method"] == "Adam trial"]
    best = min(trials, key=lambda curve: (curve["reached"], np.nanmin(curve["gap"])))
    tuned = {name: best[name] for name in ("setting", "objective", "gap", "reached")}
    return [
        curve | tuned if curve["method"] == "Adam" else curve
        for curve in found
        if curve["method"] != "Adam trial"
    ]


def summarize(result: Result) -> list[Record]:
    return [
        {
            "model": model,
            "target gap": MODELS[model].target,
            "method": f"{curve['method']} {curve['setting']}".strip(),
            "steps": step if (step := curve["reached"]) < math.inf else None,
            "seconds": curve["seconds"][step] if step < math.inf else None,
            "least gap": float(np.nanmin(curve["gap"])),
            "compile seconds": curve["compile_seconds"],
        }
        for model in result.distinct("model")
        for curve in curves(result, model)
    ]


def draw(result: Result) -> plotting.Figure:
    models = result.distinct("model")
    figure = plotting.Figure(figsize=(7.5, 0.8 + 2.7 * len(models)), layout="constrained")
    grid = figure.subplots(len(models), 2, sharey="row", squeeze=False)
    for (by_steps, by_seconds), model in zip(grid, models, strict=True):
        for index, curve in enumerate(curves(result, model)):
            label = f"{curve['method']} {curve['setting']}".strip()
            label = "tuned Adam" if curve["method"] == "Adam" else label
            style = plotting.series(index) | {"label": label, "markevery": 0.15}
            gap = np.maximum(curve["gap"][1:], SMALLEST_GAP / 10)
            by_steps.plot(np.arange(1, len(gap) + 1), gap, **style)
            by_seconds.plot(curve["seconds"][1:], gap, **style)
        bottom = max(MODELS[model].target ** 2, SMALLEST_GAP)
        for axes, unit in ((by_steps, "steps"), (by_seconds, "seconds")):
            axes.axhline(MODELS[model].target, color="0.4", linewidth=0.8, linestyle="--")
            axes.set(xlabel=unit, xscale="log", yscale="log", ylim=(bottom, 200))
            axes.set_title(f"{model.capitalize()} on the digits")
        by_steps.set_ylabel("objective / lowest found − 1")
    plotting.legend(figure)
    return figure


EXPERIMENT = runner.Experiment("optax_comparison", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
