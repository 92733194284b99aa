"""Runs a solver program outside `jit`, where the caller waits for the compiler as well."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jsketch._core import Status, checks
from jsketch._solver.solution import Solution

Program = Callable[..., Solution]


@functools.cache
def compiled(program: Program) -> Any:
    """The time goes to a few library products, so optimizing the small kernels gains nothing."""
    options: dict[str, int | bool] = {}
    if jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 1
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(program, static_argnames="thorough", compiler_options=options)


def run_in_stages(program: Program, *args: Any) -> Solution:
    """The fallbacks are much of the compile time, so they wait until a problem needs them."""
    solution = compiled(program)(*args, thorough=False)
    if checks.known(solution.status) != Status.ILL_CONDITIONED:
        return solution
    return compiled(program)(*args, thorough=True)
