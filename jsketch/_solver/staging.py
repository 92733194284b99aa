"""Runs a solver program outside `jit`, where the caller waits for the compiler as well."""

from collections.abc import Callable
from typing import Any

from jsketch._core import Status, checks, compilation
from jsketch._solver.solution import Solution

Program = Callable[..., Solution]


def compiled(program: Program) -> Any:
    return compilation.compiled(program, "thorough")


def run_in_stages(program: Program, *args: Any) -> Solution:
    """The fallbacks are much of the compile time, so they wait until a problem needs them."""
    solution = compiled(program)(*args, thorough=False)
    if checks.known(solution.status) != Status.ILL_CONDITIONED:
        return solution
    return compiled(program)(*args, thorough=True)
