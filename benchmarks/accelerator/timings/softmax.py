"""Softmax regression on embeddings, against optax.lbfgs and cuML."""

from collections.abc import Iterator

from benchmarks import _jax_peers
from benchmarks.accelerator.parts import Jobs, Row, Settings
from benchmarks.accelerator.timings import _data, _race, _timing

AIM = 3


def jobs(settings: Settings) -> Jobs:
    n, d, k = (2000, 24, 10) if settings.quick else (1_000_000, 768, 100)

    def job() -> Iterator[Row]:
        peers = {
            f"optax.lbfgs at {precision} precision": _race.in_jax(_jax_peers.lbfgs, precision)
            for precision in _timing.precisions()
        }
        race = _race.Race("softmax", *_data.embeddings(n, d, k), l2=1.0)
        return race.run(AIM, peers | {"cuML": _race.cuml}, settings.traces)

    return {f"Softmax, {n:,} × {d:,}, {k} classes": job}
