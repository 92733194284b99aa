"""Sums over devices that are joined into one message."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks import _traffic
from jsketch._linalg.matrices import rounds
from tests.distributed.support import assert_same, automatic, by_rows

AXES = ("rows",)


def statistics(block):
    count, total = lax.psum(jnp.sum(block[:, 0] != 0), AXES), lax.psum(block.sum(axis=0), AXES)
    spread = lax.psum(jnp.sum((block - total / count) ** 2), AXES)
    lax.psum(block.T @ block, AXES)
    late = lax.psum(jnp.abs(block).sum().astype(jnp.float32), AXES)
    return count, total, spread, late, 3.0


@pytest.mark.float64
def test_independent_sums_travel_together_and_unused_ones_not_at_all():
    """Sums of two widths cannot share a message."""
    mesh, rows = automatic(4), np.random.default_rng(0).integers(1, 9, (8, 5)).astype(float)
    specs = {"in_specs": jax.P("rows"), "out_specs": jax.P(), "check_vma": False}
    placed, traffic = by_rows(rows, mesh), []
    for function in statistics, rounds.fused(statistics):
        program = jax.jit(jax.shard_map(function, mesh=mesh, **specs)).lower(placed).compile()
        found = program(placed)
        assert_same(found, (8, rows.sum(axis=0), 8 * rows.var(axis=0).sum(), rows.sum(), 3))
        assert found[3].dtype == np.float32
        traffic.append(_traffic.executed(program, placed))
    assert traffic[0].rounds == 4 and traffic[1] == (3, 8 * 8)
