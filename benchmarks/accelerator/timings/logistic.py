"""Ill-conditioned logistic regression, against Newton-Cholesky, optax.lbfgs and cuML."""

from collections.abc import Iterator

from benchmarks import _jax_peers
from benchmarks.accelerator.parts import Jobs, Row, Settings
from benchmarks.accelerator.timings import _data, _race, _timing

AIM = 3
# Of the Gram matrix. With 32, Newton's method takes twice the steps on an H100.
_BLOCKS = 250


def jobs(settings: Settings) -> Jobs:
    n, d = (4000, 40) if settings.quick else (1_000_000, 1000)

    def job() -> Iterator[Row]:
        # Products with a vector run at the memory's speed, and would gain nothing from TF32.
        peers = {
            f"Newton-Cholesky, Gram matrix at {precision} precision": _race.in_jax(
                _jax_peers.newton, gram_precision=precision, blocks=_BLOCKS
            )
            for precision in _timing.precisions()
        }
        peers |= {"optax.lbfgs": _race.in_jax(_jax_peers.lbfgs), "cuML": _race.cuml}
        data = _data.synthetic(n, d, 3, "logistic", heavy_tails=True)
        return _race.Race("logistic", *data, l2=1e-3).run(AIM, peers, settings.traces)

    return {f"Logistic, {n:,} × {d:,}": job}
