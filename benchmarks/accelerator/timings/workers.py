"""Workers a second on CIFAR-10, for each kind of sketch, against a plain `jit(vmap(...))`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsketch
from benchmarks import _harness
from benchmarks.accelerator.parts import Jobs, Row, Settings, judged
from benchmarks.accelerator.timings import _data, _plain_workers, _timing
from experiments.harness.datasets import Dataset
from experiments.harness.ridge import ExactRidge
from jsketch import sketches

AIM = 2
L2 = 100.0
# Two errors count as equal within this many standard errors of their difference.
_STANDARD_ERRORS = 4.0
_KINDS = ("uniform", "leverage", "gaussian", "rademacher", "hadamard", "less", "sparse_sign")


def jobs(settings: Settings) -> Jobs:
    (title, data), size, count = _data.images(), 1000, 400
    if settings.quick:
        data, size, count = Dataset(data.features[::20, ::32], data.targets[::20]), 64, 40
    ridge = ExactRidge(data)
    exact, local_l2 = ridge.solution(L2), ridge.scaled_l2(L2, size)
    features, targets = map(jnp.asarray, data)

    def job(name: str, sketch: Any, kind: str) -> Iterator[Row]:
        def call() -> jax.Array | None:
            options: dict[str, Any] = {"local_l2": local_l2, "keep_workers": True}
            key, problem = jax.random.key(0), jsketch.problems.ridge(features, targets, l2=L2)
            result = jsketch.sketch_and_solve(key, problem, sketch, num_workers=count, **options)
            return result.check().per_worker

        ours, estimates = _timing.measure(call, settings.traces and settings.traces / name)
        ours["device peak (MB)"] = _harness.device_peak_mb()
        error, stderr = _error(estimates, exact)
        plain = partial(_plain_workers.solve, kind, size, count, features, targets, L2, local_l2)
        for precision in _timing.precisions():
            with jax.default_matmul_precision(precision):
                peer, estimates = _timing.measure(plain, None)
            peer["error"], theirs = _error(estimates, exact)
            margin = _STANDARD_ERRORS * np.hypot(stderr, theirs)
            # No precision makes a plain sketch as accurate as a surrogate.
            allowed = error + margin if sketch is found[kind] else np.inf
            peer["what"] = f"plain {kind}, at {precision} precision"
            peer["outcome"] = _timing.REACHED if peer["error"] <= allowed else _timing.INACCURATE
            if peer["outcome"] == _timing.REACHED:
                break
        ours |= judged(error, peer["error"] + margin)
        for row in ours, peer:
            yield row | {"workers a second": count / row["warm (s)"]}
        yield _timing.against(AIM, ours, [peer])

    found = {kind: getattr(sketches, kind)(size) for kind in _KINDS}
    cases = {"surrogate of uniform": (sketches.surrogate(found["uniform"]), "uniform")}
    cases |= {kind: (sketch, kind) for kind, sketch in found.items()}
    return {
        f"{count} workers on {title}, {name}": partial(job, name, *c) for name, c in cases.items()
    }


def _error(estimates: Any, exact: np.ndarray) -> tuple[float, float]:
    """The relative error of the workers' mean, and its standard error."""
    errors = (np.asarray(estimates, float) - exact) / np.linalg.norm(exact)
    error = float(np.linalg.norm(errors.mean(axis=0)))
    along = errors @ errors.mean(axis=0) / error
    return error, float(along.std(ddof=1) / np.sqrt(len(errors)))
