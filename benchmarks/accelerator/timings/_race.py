"""Times a fit to a relative coefficient error of `TARGET`, by jsketch and then by each peer.

jsketch gets that as its `tol`. A peer in JAX is told the minimiser, and so stops for free.
"""

import dataclasses
import inspect
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsketch
from benchmarks import _harness, _jax_peers
from benchmarks.accelerator.parts import FAILED, SKIPPED, Row, judged, one_line
from benchmarks.accelerator.timings import _reference, _timing
from benchmarks.accelerator.timings._timing import BROKE, INACCURATE, REACHED

TARGET = 1e-3
# At the memory's speed, about five seconds of an H100 on the largest data.
_MOST_PASSES = 3000


@dataclasses.dataclass
class Race:
    """Features `[lanes, n, d]` are separate fits, under `vmap`."""

    loss: str
    features: jax.Array
    targets: jax.Array
    l2: float
    exact: np.ndarray = dataclasses.field(init=False)

    def run(
        self, aim: float, peers: dict[str, Callable[["Race"], Row]], traces: Path | None
    ) -> Iterator[Row]:
        # First, so that the peak of memory is jsketch's own.
        ours, x = self._time_ours(traces)
        ours["device peak (MB)"] = _harness.device_peak_mb()
        try:
            self.exact = self._minimizer(x)
            ours |= {} if x is None else judged(self.error(x), TARGET)
        finally:
            yield ours  # Even if there is no reference.
        rows = []
        for name, peer in peers.items():
            try:
                rows.append({"what": name} | peer(self))
            except Exception as error:
                rows.append({"what": name, "outcome": BROKE, "note": one_line(error)})
            yield rows[-1]
        yield _timing.against(aim, ours, rows)

    def error(self, x: Any) -> float:
        """Of the worst lane."""
        lanes = len(self.features) if self.features.ndim == 3 else 1
        found, exact = np.reshape(x, (lanes, -1)), self.exact.reshape(lanes, -1)
        return float(np.max(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)))

    def _time_ours(self, traces: Path | None) -> tuple[Row, np.ndarray | None]:
        def fit(features: jax.Array, targets: jax.Array) -> jsketch.Solution:
            problem = getattr(jsketch.problems, self.loss)(features, targets, l2=self.l2)
            return jsketch.solve(jax.random.key(0), problem, tol=TARGET)

        call = jax.jit(jax.vmap(fit)) if self.features.ndim == 3 else fit
        try:
            row, found = _timing.measure(partial(call, self.features, self.targets), traces)
        except Exception as error:
            traceback.print_exc()
            return {"what": "jsketch", "outcome": FAILED, "note": one_line(error)}, None
        statuses = (jsketch.Status(code).name for code in np.unique(found.status))
        row |= _counts(found.num_steps, found.num_passes) | {"note": ", ".join(statuses)}
        return row, np.nan_to_num(np.asarray(found.x), posinf=0, neginf=0)

    def _minimizer(self, start: np.ndarray | None) -> np.ndarray:
        if self.features.ndim == 3:
            return _reference.of_lanes(self.loss, self.features, self.targets, self.l2)
        classes = [int(self.targets.max()) + 1] if self.loss == "softmax" else []
        start = np.zeros((self.features.shape[1], *classes)) if start is None else start
        return _reference.minimizer(self.loss, self.features, self.targets, self.l2, start)


def _counts(steps: Any, passes: Any) -> Row:
    return {"steps": int(np.max(steps)), "passes": float(np.max(passes))}


def in_jax(minimize: Callable[..., Any], precision: str = "highest", **options: Any) -> Any:
    """A peer like those of `_jax_peers`, with its products at this precision."""

    def peer(race: Race) -> Row:
        def fit(features: jax.Array, targets: jax.Array, exact: jax.Array) -> Any:
            def is_far(x: jax.Array, _: jax.Array, passes: jax.Array) -> jax.Array:
                # Just inside, since this distance is rounded.
                is_near = jnp.linalg.norm(x - exact) <= 0.999 * TARGET * jnp.linalg.norm(exact)
                return ~is_near & jnp.isfinite(x).all() & (passes < _MOST_PASSES)

            targets = jax.nn.one_hot(targets, exact.shape[1]) if exact.ndim == 2 else targets
            return minimize(race.loss, features, targets, race.l2, is_far, **options)

        arguments = race.features, race.targets, jnp.asarray(race.exact)
        with jax.default_matmul_precision(precision):
            program = jax.jit(jax.vmap(fit) if race.features.ndim == 3 else fit)
            compiling, compiled = _harness.timed(lambda: program.lower(*arguments).compile())
        seconds, (x, steps, passes) = _harness.timed(partial(compiled, *arguments))
        row = _judged(race.error(x), seconds, partial(compiled, *arguments))
        return row | {"cold (s)": compiling + seconds} | _counts(steps, passes)

    return peer


def cuml(race: Race) -> Row:
    """At the loosest power of ten as its tolerance that reaches the target."""
    if not find_spec("cuml"):
        return {"outcome": SKIPPED, "note": "cuML is not installed"}
    import cupy
    from cuml.linear_model import LogisticRegression

    most_steps = _MOST_PASSES // 2
    options = {"C": 1 / race.l2, "fit_intercept": False, "max_iter": most_steps}
    if "lbfgs_memory" in inspect.signature(LogisticRegression).parameters:
        options["lbfgs_memory"] = _jax_peers.MEMORY
    features, labels = cupy.from_dlpack(race.features), cupy.from_dlpack(race.targets.astype(int))

    def fit(tol: float) -> tuple[np.ndarray, int]:
        model = LogisticRegression(tol=tol, output_type="numpy", **options).fit(features, labels)
        return np.squeeze(model.coef_.T), int(np.max(model.n_iter_))

    fit(1.0)  # Loads its kernels.
    last_steps = None
    for tol in 10.0 ** -np.arange(4, 11):
        seconds, (x, steps) = _harness.timed(partial(fit, tol))
        if race.error(x) <= TARGET or steps in (last_steps, most_steps):
            break
        last_steps = steps
    row = _judged(race.error(x), seconds, partial(fit, tol))
    return row | {"steps": steps, "note": f"tol {tol:g}"}


def _judged(error: float, seconds: float, call: Callable[[], Any]) -> Row:
    """A peer that fell short has taken long, and is not run again."""
    if error <= TARGET:
        return {"outcome": REACHED, "error": error, "warm (s)": _timing.warm(call)}
    return {"outcome": INACCURATE, "error": error, "warm (s)": seconds}
