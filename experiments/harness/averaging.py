"""Measures the error of an average of workers against their number."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import norm
from scipy.special import softmax
from scipy.stats import sem, ttest_1samp

import jsketch
from experiments.harness import device, plotting, progress, sketches
from experiments.harness.errors import InputError
from experiments.harness.results import Record
from experiments.harness.ridge import ExactRidge

XLABEL = "workers averaged, $q$"
YLABEL = r"relative error, $\|\bar x - x^*\| \,/\, \|x^*\|$"
_POINTS_PER_DECADE = 6
# With fewer, their covariance is mostly noise.
_WORKERS_PER_COORDINATE = 5


class Pool(NamedTuple):
    """Independent workers: their estimates `[workers, d]` and their log weights in an average."""

    estimates: np.ndarray
    log_weights: np.ndarray

    def averages(self, groups: np.ndarray) -> np.ndarray:
        """The average of each row of worker numbers."""
        weights = softmax(self.log_weights[groups].astype(float), axis=1)
        return np.einsum("tq,tq...->t...", weights, self.estimates[groups])


def run_workers(
    key: jax.Array,
    problem: Any,
    sketch: Any,
    local_l2s: Sequence[float],
    num_workers: int,
    average: str = "uniform",
    estimator: Callable[..., jsketch.Estimate] = jsketch.sketch_and_solve,
) -> list[Pool]:
    """Returns a pool for each λ′. A worker uses its one sketch in all of them."""
    estimates, log_weights, codes = jax.device_get(
        _run_workers(key, problem, sketch, np.array(local_l2s), num_workers, average, estimator)
    )
    jax.effects_barrier()  # The last workers are counted before the next task begins.
    require_success(codes)
    return [Pool(*parts) for parts in zip(estimates.astype(float), log_weights, strict=True)]


def require_success(codes: Any, *harmless: jsketch.Status) -> None:
    for status in map(jsketch.Status, np.ravel(codes)):
        if status not in (jsketch.Status.OK, *harmless):
            raise InputError(f"the workers failed with {status.name}: {status.message}")


@partial(device.jit, static_argnames=("num_workers", "average", "estimator"))
def _run_workers(
    key: jax.Array,
    problem: Any,
    sketch: Any,
    local_l2s: jax.Array,
    num_workers: int,
    average: str,
    estimator: Callable[..., jsketch.Estimate],
) -> Any:
    def with_local_l2(local_l2: jax.Array) -> Any:
        options = {"local_l2": local_l2, "average": average, "keep_workers": True}
        options |= {"num_workers": num_workers, "progress": progress.count_workers}
        estimate = estimator(key, problem, sketch=sketch, **options)
        # Leaving out the other fields halves the time to compile.
        return estimate.per_worker, estimate.log_weights, estimate.status

    return jax.vmap(with_local_l2)(local_l2s)


def error_curve(
    pool: Pool,
    error: Callable[[np.ndarray], np.ndarray],
    most_workers: int,
    max_trials: int = 100,
    regroup: bool = False,
) -> Record:
    """Measures the mean `error` of an average of q workers, for q up to `most_workers`.

    Each trial averages its own q workers of the pool, so a larger q may get fewer trials.

    Args:
        regroup: Makes those up to `max_trials`, by dealing the pool out again in other orders.
            The mean is then smoother. Its standard error is the first deal's, and so too large.
    """
    exponents = np.arange(np.log10(most_workers) * _POINTS_PER_DECADE) / _POINTS_PER_DECADE
    counts = np.unique([*np.rint(10**exponents).astype(int), most_workers])
    random, size = np.random.default_rng(0), len(pool.estimates)
    errors, means = [], []
    for q in counts:
        trials = min(size // q, max_trials)
        others = (random.permutation(size) for _ in range(regroup * (max_trials // trials - 1)))
        deals = [
            error(pool.averages(order[: trials * q].reshape(trials, q)))
            for order in itertools.chain([np.arange(size)], others)
        ]
        errors.append(deals[0])
        means.append(np.mean(deals))
    return {
        "workers": counts,
        "trials": [len(trials) for trials in errors],
        "error": means,
        "error_stderr": [sem(trials) if len(trials) > 1 else None for trials in errors],
        "last_errors": errors[-1],
    }


def bias_p_value(errors: np.ndarray) -> float:
    """Tests whether independent workers' errors `[workers, d]` have mean zero.

    Half of them choose the direction in which a bias would stand out most from their spread, and
    the other half take a t-test along it. A norm would see only the noisiest coordinates.
    With no spread there is no test, and the result is 1.
    """
    first, second = np.array_split(errors[:, errors.std(axis=0) > 0], 2)
    if len(second) < 2 or not first.std(axis=0).any():
        return 1.0
    (count, d), spread = first.shape, first.std(axis=0)
    units = np.divide(1, spread, out=np.zeros(d), where=spread > 0)
    direction = units * first.mean(axis=0)
    if count > _WORKERS_PER_COORDINATE * d:
        correlation = np.atleast_2d(np.cov(first * units, rowvar=False))
        direction = np.linalg.solve(correlation + d / count * np.eye(d), direction)
    return float(ttest_1samp(second @ (units * direction), 0, alternative="greater").pvalue)


def ridge_problem(ridge: ExactRidge, l2: float, dtype: type = float) -> Any:
    return jsketch.problems.ridge(*(part.astype(dtype) for part in ridge.data), l2=l2)


def compare_rules(
    key: jax.Array,
    *,
    dataset: str,
    ridge: ExactRidge,
    l2s: Sequence[float],
    sketch_name: str,
    size: int,
    num_workers: int,
    dtype: type = float,
    trials: int = 1,
) -> list[Record]:
    """Measures one sketch with the global and the scaled regularizer, on the same draws.

    Several `l2s` share those draws too, which is right only for a sketch that ignores λ.
    There are `trials` disjoint groups of `num_workers`.
    """
    cases = [
        (l2, rule, local_l2)
        for l2 in l2s
        for rule, local_l2 in (("global", l2), ("scaled", ridge.scaled_l2(l2, size)))
    ]
    problem = ridge_problem(ridge, l2s[0], dtype)
    sketch = sketches.BY_NAME[sketch_name](size)
    local_l2s = [local_l2 for _, _, local_l2 in cases]
    pools = run_workers(key, problem, sketch, local_l2s, trials * num_workers)

    records = []
    for (l2, rule, local_l2), pool in zip(cases, pools, strict=True):
        deviation = norm(pool.estimates.std(axis=0, ddof=1)) / norm(ridge.solution(l2))
        records.append(
            {
                "dataset": dataset,
                "sketch": sketch_name,
                "rule": rule,
                "l2": l2,
                "local_l2": local_l2,
                "effective_dimension": ridge.effective_dimension(l2),
                "sampling_error": deviation / np.sqrt(num_workers),
                "bias_p_value": bias_p_value(pool.estimates - ridge.solution(l2)),
                **error_curve(pool, ridge.relative_error(l2), num_workers, 400, trials > 1),
            }
        )
    return records


def summarize_rules(records: Sequence[Record]) -> list[Record]:
    """Returns a row for each pair of curves from `compare_rules`, at the last worker count."""
    return [
        {
            "data": scaled["dataset"],
            "sketch": scaled["sketch"],
            "λ": scaled["l2"],
            "d_λ": scaled["effective_dimension"],
            "λ′": scaled["local_l2"],
            "workers": scaled["workers"][-1],
            "error (global)": unscaled["error"][-1],
            "error (scaled)": scaled["error"][-1],
            "sampling error (scaled)": scaled["sampling_error"],
        }
        for unscaled, scaled in zip(records[::2], records[1::2], strict=True)
    ]


def draw_rules(panels: dict[str, list[Record]]) -> plotting.Figure:
    """Draws the curves from `compare_rules`, a colour for each sketch, under each title."""
    figure, row = plotting.panels(list(panels), XLABEL, YLABEL)
    for axes, records in zip(row, panels.values(), strict=True):
        for record in records:
            style = sketches.style(record["sketch"], record["rule"])
            plotting.error_curve(axes, record, band=False, **style)
    plotting.legend(figure, ["global", "scaled"])
    return figure
