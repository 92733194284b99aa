"""Many small logistic regressions under `vmap`, against plain Newton."""

from collections.abc import Iterator

from benchmarks import _jax_peers
from benchmarks.accelerator.parts import Jobs, Row, Settings
from benchmarks.accelerator.timings import _data, _race, _timing

AIM = 1


def jobs(settings: Settings) -> Jobs:
    lanes, n, d = 40 if settings.quick else 10_000, 200, 16

    def job() -> Iterator[Row]:
        peers = {
            f"Newton, Gram matrix at {precision} precision": _race.in_jax(
                _jax_peers.newton, gram_precision=precision, searches=False
            )
            for precision in _timing.precisions()
        }
        features, labels = _data.synthetic(lanes * n, d, 1, "logistic")
        race = _race.Race("logistic", features.reshape(lanes, n, d), labels.reshape(lanes, n), 1.0)
        return race.run(AIM, peers, settings.traces)

    return {f"{lanes:,} logistic fits of {n} × {d}": job}
