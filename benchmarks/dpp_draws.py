"""Time for one exact DPP draw from a dense matrix, against DPPy, with the set-up apart."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jsketch
from benchmarks import _dppy, _harness


class Case(NamedTuple):
    shape: tuple[int, int]
    l2: float
    our_draws: int
    their_draws: int


CASES = (Case((100_000, 50), 1.0, 1_000, 2), Case((10_000, 1_000), 1e4, 40, 1))
QUICK_CASES = (Case((5_000, 20), 1.0, 1_000, 5), Case((1_000, 200), 1e3, 40, 2))
_REPEATS = 3


def measure(quick: bool) -> Iterator[_harness.Table]:
    _harness.set_precision()
    for case in QUICK_CASES if quick else CASES:
        features = _harness.cast(np.random.default_rng(0).normal(size=case.shape))
        rows = [ours(features, case), *theirs(features, case)]
        fastest_peer = min(row["a draw (ms)"] for row in rows[1:])
        for row in rows:
            row["speed-up"] = fastest_peer / row["a draw (ms)"]
        dimension = float(jsketch.effective_dimension(features, case.l2))
        title = "Gaussian {:,} × {:,}, λ = {:g}, d_λ = {:.1f}"
        yield _harness.Table(title.format(*case.shape, case.l2, dimension), rows)


def ours(features: np.ndarray, case: Case) -> dict:
    """One call both sets up and draws, so two calls of different sizes tell the two apart."""
    copies = _harness.distinct_copies(jax.device_put(features), 2 * (1 + _REPEATS))

    def sample(count: int) -> jax.Array:
        key = jax.random.key(0)
        return jsketch.dpp.sample(key, next(copies), case.l2, num_samples=count, method="spectral")

    one, many = (_harness.time_calls(partial(sample, n), _REPEATS) for n in (1, case.our_draws))
    draw = (many.warm - one.warm) / (case.our_draws - 1)
    return {
        "sampler": "jsketch",
        "draws": case.our_draws,
        "mean size": (np.asarray(many.result) >= 0).sum(axis=1).mean(),
        "set-up (s)": one.warm - draw,
        "first call, one draw (s)": one.cold,
        "a draw (ms)": 1e3 * draw,
    }


def theirs(features: np.ndarray, case: Case) -> Iterator[dict]:
    set_up = _harness.time_calls(partial(_dppy.decomposed, features, case.l2))
    for mode in _dppy.SPECTRAL_MODES:
        draw = partial(set_up.result.sample_exact, mode, random_state=np.random.RandomState(0))
        seconds, samples = zip(
            *(_harness.timed(draw) for _ in range(case.their_draws)), strict=True
        )
        yield {
            "sampler": f"DPPy, {mode}",
            "draws": case.their_draws,
            "mean size": np.mean([len(sample) for sample in samples]),
            "set-up (s)": set_up.warm,
            "first call, one draw (s)": set_up.cold + seconds[0],
            "a draw (ms)": 1e3 * min(seconds),
        }


if __name__ == "__main__":
    _harness.main(measure)
