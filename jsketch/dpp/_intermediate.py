"""Algorithm 1: a DPP sample from an intermediate Poisson sample of about d_λ² rows.

Rows are whitened by (C + λI)^(−1/2), so a row's score l is its squared norm. With M the
intermediate sample's regularized Gram matrix in those coordinates, the paper's acceptance
probability is det(M)·exp(d − tr M), which is at most one for any C.

The preprocessing runs on the device. The rounds run on the host, where a sample takes only the
room that d_λ calls for, unless the rows are sharded or would cost more to send than padding does.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch._linalg import Rows, leverage
from jsketch._runtime import device, first_failure, pytree, static
from jsketch.dpp import _callback, _host, _padded_rounds
from jsketch.dpp._process import Draws, Process, draws_per_callback

# Python's share of a round, in dense multiply-adds.
_HOST_ROUND_COST = 1e7


def prepare(key: Array, rows: Rows, l2: Array, width: int, dimension_bound: int) -> Process:
    """The preprocessing, in O(nnz·log n + d⁴). `dimension_bound` is at least d_λ."""
    embedding_key, projection_key = jax.random.split(key)
    size = _embedding_size(rows, dimension_bound)
    whitening = leverage.approximate_whitening(embedding_key, rows, l2, size)
    scores = leverage.projected_scores(projection_key, rows, whitening)
    found = rows, whitening, scores, leverage.score_slack(rows), width
    if _suits_the_host(rows, dimension_bound):
        return on_host(*found)
    return _padded_rounds.from_estimates(*found, dimension_bound)


def _embedding_size(rows: Rows, dimension_bound: int) -> int:
    """d_λ² rows keep the acceptance rate constant; or all the rows, if their C costs less."""
    usual, size = leverage.embedding_size(rows), dimension_bound**2
    if size <= usual:
        return usual
    is_cheaper = not rows.split and rows.matrix.gram_cost <= size * rows.num_columns**2
    return rows.num_rows if is_cheaper else size


def _suits_the_host(rows: Rows, dimension_bound: int) -> bool:
    padded = _padded_rounds.num_candidates(rows, dimension_bound) * rows.num_columns**2
    sending = _HOST_ROUND_COST + _callback.SENDING_COST * rows.matrix.num_entries
    return not rows.split and (
        device.seconds(padded) > sending / device.host().rate
        or _padded_rounds.draw_bytes(rows, dimension_bound) > device.current().memory
    )


def on_host(
    rows: Rows, whitening: leverage.Whitening, scores: Array, slack: float, width: int
) -> Process:
    """Exact for any `whitening`, as long as no true score exceeds `slack` times its estimate."""
    if not device.is_cpu():
        copy_bytes = rows.matrix.num_entries * rows.dtype.itemsize
        remedy = "Use a smaller sketch, whose rounds fit on the device, or a plain one."
        device.require(copy_bytes, "Algorithm 1's copy of the features", remedy, on_host=True)
    found = leverage.Leverage(scores, whitening.dimension, whitening.status)
    at_once = draws_per_callback()
    return HostRounds(found, width, 3 * 4 * width, whitening, slack, draws_per_callback=at_once)


@pytree
class HostRounds(Process):
    whitening: leverage.Whitening
    slack: float = static()

    def draw(self, rows: Rows, pair: Array, counts: Array | None = None) -> Draws:
        width, slack, budget, count = self.width, self.slack, device.host().memory, len(pair[0])

        def draw_all(rows: Rows, estimates: tuple[np.ndarray, ...], seeds: np.ndarray) -> Any:
            proposal = _host.Proposal.of(rows.to_host, slack, *estimates)
            if proposal.draw_bytes > budget:
                raise MemoryError(
                    f"An intermediate sample needs {proposal.draw_bytes / 1e9:.3g} GB."
                )
            draw = partial(_host.draw_by_rounds, proposal, width=width)
            # Draws that would not fit side by side make a single task.
            entries = (
                proposal.transform.size if proposal.draw_bytes * _host.num_cores() < budget else 1
            )
            seeds = _callback.from_words(seeds, np.uint64)
            return _host.in_threads(draw, entries, seeds)

        estimates = self.whitening.transform, self.whitening.penalty, self.leverage.scores
        shapes = (count, width), (count,), (count,)
        results = tuple(jax.ShapeDtypeStruct(shape, np.int32) for shape in shapes)
        (items, sizes, status), host_status = _callback.call_host(
            draw_all, results, rows, estimates, _callback.seeds(pair[0])
        )
        return Draws(items, sizes, first_failure(status, host_status))
