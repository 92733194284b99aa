"""Requests that could never be met are refused at once, by name."""

import jax
import numpy as np
import pytest

import jsketch
from jsketch import problems, sketches

KEY, FEATURES = jax.random.key(0), np.random.default_rng(0).normal(size=(200, 6))
CALLS = {
    "sketch_and_solve": lambda p, s, q: jsketch.sketch_and_solve(KEY, p, s, num_workers=q),
    "inverse_hessian": lambda p, s, q: jsketch.inverse_hessian(KEY, p, None, s, num_workers=q),
    "solve": lambda p, s, q: jsketch.solve(KEY, p, sketch=s, num_workers=q),
    "jit": lambda p, s, q: jax.jit(lambda p: CALLS["sketch_and_solve"](p, s, q))(p),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("count", [201, 10**9])
def test_more_workers_than_a_partition_has_rows(name, count):
    problem = problems.ridge(FEATURES, FEATURES[:, 0], l2=1.0)
    with pytest.raises(ValueError, match="num_workers must be at most 200 for a partition"):
        CALLS[name](problem, sketches.partition(), count)


def test_the_solvers_own_number_of_workers_is_never_too_many():
    problem = problems.ridge(FEATURES[:12], FEATURES[:12, 0], l2=10.0)
    assert jsketch.solve(KEY, problem, sketch=sketches.partition(), method="newton_sketch").ok


@pytest.mark.parametrize("name", CALLS)
def test_more_workers_than_could_finish(name):
    problem = problems.ridge(np.ones((10, 1000)), np.ones(10), l2=1.0)
    with pytest.raises(ValueError, match=r"num_workers=1,000,000,000 .* over \d+ days"):
        CALLS[name](problem, sketches.uniform(2000), 10**9)


def test_more_factors_than_could_be_kept():
    problem = problems.ridge(FEATURES, FEATURES[:, 0], l2=1.0)
    with pytest.raises(ValueError, match="factors of 2,000,000,000 workers needs about"):
        CALLS["inverse_hessian"](problem, sketches.uniform(100), 2 * 10**9)


@pytest.mark.parametrize("build", [sketches.partition, sketches.uniform])
def test_an_array_in_place_of_a_size(build):
    with pytest.raises(TypeError, match=r"size must be an integer, got an array of shape \(200, 6"):
        build(FEATURES)
