"""Inversion bias of every sketch, its error against seconds, and Lemma 8's concentration.

The bias is ‖H^½ E[Ĥ⁻¹] H^½ − I‖, on Boston housing with standardised columns. The seconds are from
a tall made-up problem, so run it with nothing else running. Needs no download.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from experiments.harness import averaging, datasets, inversion, plotting, runner
from experiments.harness.results import Record, Result
from jsketch import sketches

L2 = 10.0
TALL_L2, TALL_SIZE = 10.0, 128
FAILURE_PROBABILITY, FEWEST_TRIALS = 0.05, 100


class Entry(NamedTuple):
    """A sketch by its size, or None for a partition, and keywords that are not its defaults."""

    sketch: Callable[[int], Any] | None
    options: dict[str, str] | None = None


def _of(derive: Callable[[Any], Any], base: Callable[[int], Any], **options: str) -> Entry:
    return Entry(lambda size: derive(base(size)), options)


FAMILIES = {
    "Projections": {
        "Gaussian": Entry(sketches.gaussian),
        "Rademacher": Entry(sketches.rademacher),
        "sparse sign": Entry(sketches.sparse_sign),
        "Hadamard": Entry(sketches.hadamard),
        "LESS": Entry(sketches.less),
        "Gaussian, global λ": Entry(sketches.gaussian, {"local_l2": "global"}),
    },
    "Row samplings": {
        "uniform": Entry(sketches.uniform),
        "row norm": Entry(sketches.row_norm),
        "leverage": Entry(sketches.leverage),
        "Bernoulli leverage": _of(sketches.bernoulli, sketches.leverage),
        "partition": Entry(None),
    },
    "Corrected sketches": {
        "surrogate uniform": _of(sketches.surrogate, sketches.uniform),
        "surrogate leverage": _of(sketches.surrogate, sketches.leverage),
        "surrogate Gaussian": _of(sketches.surrogate, sketches.gaussian),
        "surrogate Rademacher": _of(sketches.surrogate, sketches.rademacher),
        "reweighted leverage": _of(sketches.reweighted, sketches.leverage),
        "determinantal leverage": _of(
            sketches.bernoulli, sketches.leverage, average="determinantal"
        ),
    },
}
ENTRIES = {name: entry for family in FAMILIES.values() for name, entry in family.items()}
# These draw all m × n entries, and get a tenth of the workers.
SLOW = ("surrogate Gaussian", "surrogate Rademacher")
LEMMA_8 = "surrogate leverage"


def tall_features(n: int, d: int, seed: int) -> np.ndarray:
    """Rows with t₃ lengths, and singular values over three decades."""
    random = np.random.default_rng(seed)
    lengths = np.sqrt(3 / random.chisquare(3, (n, 1)))
    rotation = np.linalg.qr(random.standard_normal((d, d)))[0]
    return lengths * random.standard_normal((n, d)) * np.logspace(0, -3, d) @ rotation


def concentration(pool: averaging.Pool, alpha: float) -> Record:
    """The error that averages of q workers exceed only with `FAILURE_PROBABILITY`."""
    counts = [q for q in (1, 4, 16, 64, 256) if q * FEWEST_TRIALS <= len(pool.estimates)]
    groups = (np.arange(min(len(pool.estimates) // q, 1000) * q).reshape(-1, q) for q in counts)
    errors = [inversion.norm(pool.averages(numbers)) for numbers in groups]
    quantiles = [np.quantile(trials, 1 - FAILURE_PROBABILITY) for trials in errors]
    return {"alpha": alpha, "workers": counts, "error": quantiles}


def plan(options: argparse.Namespace) -> runner.Plan:
    names = ["leverage", LEMMA_8] if options.quick else list(ENTRIES)
    sizes, num_workers = ([24, 32], 4_000) if options.quick else ([24, 48, 96, 192], 40_000)
    shape, seconds = ((2_000, 8), 0.02) if options.quick else ((50_000, 40), 1.0)
    boston = inversion.Inversion(datasets.standardized(datasets.boston()).features, L2)
    tall = inversion.Inversion(tall_features(*shape, options.seed), TALL_L2)

    def measure_bias(key: jax.Array, name: str) -> list[Record]:
        (sketch, keywords), records = ENTRIES[name], []
        count = num_workers // 10 if name in SLOW else num_workers
        for size, own_key in zip(sizes, jax.random.split(key, len(sizes)), strict=True):
            if sketch is None:
                pool = boston.partitions(own_key, size, count)
            else:
                pool = boston.workers(own_key, sketch(size), count, **keywords or {})
            bias, floor = inversion.bias_and_floor(pool)
            labels = {"sketch": name, "size": size}
            records.append({"measure": "bias", **labels, "bias": bias, "noise_floor": floor})
            if name == LEMMA_8:
                curve = concentration(pool, size / boston.effective_dimension)
                records.append({"measure": "concentration", **labels, **curve})
        return records

    def measure_time(key: jax.Array, name: str) -> list[Record]:
        sketch, keywords = ENTRIES[name]
        assert sketch is not None
        curve = tall.against_seconds(key, sketch(TALL_SIZE), seconds, **keywords or {})
        return [{"measure": "time", "sketch": name, **curve}]

    tasks: dict[str, runner.Task] = {f"bias, {n}": partial(measure_bias, name=n) for n in names}
    # A partition has only as many workers as the rows allow.
    tasks |= {f"time, {n}": partial(measure_time, name=n) for n in names if ENTRIES[n].sketch}
    tasks["exact"] = lambda _: [{"measure": "exact", "seconds": tall.exact_seconds()}]
    settings = {
        "l2": L2,
        "size": sizes,
        "num_workers": num_workers,
        "tall_shape": shape,
        "tall_l2": TALL_L2,
        "tall_size": TALL_SIZE,
        "tall_effective_dimension": tall.effective_dimension,
        "seconds": seconds,
    }
    return runner.Plan(settings, tasks)


def error_within(record: Record, seconds: float) -> float | None:
    """Interpolated on logarithmic scales; None if one worker takes longer."""
    times = np.log(record["seconds"])
    error = np.exp(np.interp(np.log(seconds), times, np.log(record["error"]), left=np.nan))
    return None if np.isnan(error) else float(error)


def summarize(result: Result) -> list[Record]:
    rows: dict[str, Record] = {}
    for r in result.select(measure="bias"):
        row = rows.setdefault(r["sketch"], {"sketch": r["sketch"]})
        row[f"bias (floor), m = {r['size']}"] = f"{r['bias']:.3f} ({r['noise_floor']:.3f})"
    seconds = result.settings["seconds"]
    for name, row in rows.items():
        timed = result.select(measure="time", sketch=name)
        row[f"error in {seconds:g} s"] = error_within(timed[0], seconds) if timed else None
    return list(rows.values())


def lemma_constants(record: Record) -> np.ndarray:
    """The error over 1/√(αq), at each q."""
    return np.array(record["error"]) * np.sqrt(record["alpha"] * np.array(record["workers"]))


def conclude(result: Result) -> str:
    ranges = [
        f"{lemma_constants(r).min():.1f} to {lemma_constants(r).max():.1f} at α = {r['alpha']:.1f}"
        for r in result.select(measure="concentration")
    ]
    return (
        f"A bias near its floor is noise. NumPy inverts the tall problem's Hessian exactly in "
        f"{result.select(measure='exact')[0]['seconds']:.2g} s.\nLemma 8: with probability "
        f"{1 - FAILURE_PROBABILITY:.0%} the error is below C/√(αq), for C from {', '.join(ranges)}."
    )


def draw(result: Result) -> plotting.Figure:
    figure = plotting.Figure(figsize=(10, 12), layout="constrained")
    *rows, last = figure.subplots(len(FAMILIES) + 1, 2)
    tall = "{tall_shape[0]:,} × {tall_shape[1]}, m = {tall_size}".format(**result.settings)
    for (title, family), (by_size, by_time) in zip(FAMILIES.items(), rows, strict=True):
        by_size.sharey(rows[0][0])
        by_time.sharex(rows[0][1])
        by_time.sharey(rows[0][1])
        by_size.set(title=f"{title} on Boston housing", xlabel="sketch size, $m$", yscale="log")
        by_size.set_ylabel("bias, and its noise floor (dashed)")
        by_time.set(title=f"{title} on {tall}", xlabel="seconds, as workers are added")
        by_time.set(ylabel="error of the average", xscale="log", yscale="log")
        for index, name in enumerate(family):
            _draw_sketch(by_size, by_time, result, name, plotting.series(index))
        plotting.sizes_on_x(by_size, result.settings["size"])
        if lines := by_size.get_legend_handles_labels()[0]:
            by_time.legend(handles=lines, loc="center left", bbox_to_anchor=(1, 0.5))
    _draw_concentration(last[0], last[1], result.select(measure="concentration"))
    return figure


def _draw_sketch(by_size: Axes, by_time: Axes, result: Result, name: str, style: Record) -> None:
    if records := result.select(measure="bias", sketch=name):
        sizes, floors = [r["size"] for r in records], [r["noise_floor"] for r in records]
        by_size.plot(sizes, [r["bias"] for r in records], label=name, **style)
        by_size.plot(sizes, floors, "--", color=style["color"], linewidth=0.7)
    for record in result.select(measure="time", sketch=name):
        by_time.plot(record["seconds"], record["error"], **style)


def _draw_concentration(errors: Axes, constants: Axes, records: list[Record]) -> None:
    for index, record in enumerate(records):
        style = {"label": f"α = {record['alpha']:.0f}", **plotting.series(index)}
        errors.plot(record["workers"], record["error"], **style)
        constants.plot(record["workers"], lemma_constants(record), **style)
    for axes in errors, constants:
        axes.set(xlabel=averaging.XLABEL, xscale="log")
    errors.set(title="Lemma 8 on Boston housing, $m = αd_λ$", yscale="log")
    errors.set_ylabel(f"{1 - FAILURE_PROBABILITY:.0%} quantile of the error")
    constants.set(title="The same, times $\\sqrt{αq}$", ylim=0)
    constants.legend(loc="center left", bbox_to_anchor=(1, 0.5))


EXPERIMENT = runner.Experiment("inversion_bias", __doc__, plan, summarize, draw, conclude=conclude)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
