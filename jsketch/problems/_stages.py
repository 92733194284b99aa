"""A computation on a problem as a few stages, written once for inside `jit` and outside it.

A stage is `function(objective, own, *shared, **static) -> Output`. A driver calls them in turn,
and uses no JAX operation of its own. Inside the caller's `jit` they all become one program.
Outside, each is compiled apart and serves every call that it fits, and the driver can look at
what one reports before it calls the next.
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jsketch._linalg import Rows, sharding
from jsketch._runtime import compilation, control
from jsketch.problems._objective import Objective
from jsketch.problems._problem import Problem, map_rows, run

T = TypeVar("T")


class Output(NamedTuple):
    """Of a stage. It should hold no large input again, which would be copied.

    Attributes:
        own: For later stages on the same device. It may differ between devices.
        report: For the driver; the same on every device.
        fell_short: The stage failed in a way that a `control.fallback` might have mended.
    """

    own: Any = None
    report: Any = None
    fell_short: Any = None


class Stages:
    """Runs stages within a program that is being traced.

    Attributes:
        rows: For decisions by shape alone.
        numpy: What the driver may use on reports that it has `read`.
    """

    is_compiled = False
    numpy: Any = jnp

    def __init__(self, objective: Objective) -> None:
        self._objective, self.rows = objective, objective.features

    def __call__(
        self, function: Callable[..., Output], own: Any, *shared: Any, **static: Hashable
    ) -> Output:
        return function(self._objective, own, *shared, **static)

    def read(self, report: T) -> T:
        return report

    def cond(self, predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return control.cond(predicate, if_true, if_false)

    def scan(self, step: Callable[[Any, Any], tuple[Any, T]], carry: Any, entries: Any) -> T:
        """The steps' results, stacked. They must have been `read`."""
        return lax.scan(lambda *last: control.vary(step(*last)), control.vary(carry), entries)[1]

    def with_l2(self, l2: Any) -> "Stages":
        return Stages(self._objective.with_l2(l2))


class _Compiled(Stages):
    """Runs each stage as a program. When one is new, `compile_ahead` first finds the rest."""

    is_compiled = True
    numpy = np

    def __init__(
        self, problem: Problem, mesh: Mesh | None, compile_ahead: Callable[[], None] | None = None
    ) -> None:
        self._problem = _on_devices(problem, mesh=mesh) if mesh else problem
        self._mesh, self._rehearsal, self.rows = mesh, compile_ahead, shape_of_rows(problem)

    def __call__(
        self, function: Callable[..., Output], own: Any, *shared: Any, **static: Hashable
    ) -> Output:
        arguments, static = (self._problem, own, shared), static | {"mesh": self._mesh}
        return self._run(
            *compilation.program(_on_problem(function), _fell_short, arguments, static)
        )

    def _run(self, program: compilation.Program, leaves: list[Any]) -> Output:
        if program.is_new and (compile_ahead := self._rehearsal):
            self._rehearsal = None
            compile_ahead()
        return program(leaves)

    def read(self, report: T) -> T:
        return jax.tree.map(np.asarray, jax.device_get(report))  # One wait for all the leaves.

    def cond(self, predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if predicate else if_false()

    def scan(self, step: Callable[[Any, Any], tuple[Any, T]], carry: Any, entries: Any) -> T:
        results = []
        for entry in entries:
            carry, result = step(carry, entry)
            results.append(result)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def with_l2(self, l2: Any) -> Stages:
        other = copy.copy(self)
        other._problem = dataclasses.replace(self._problem, l2=l2)
        return other


class _NeedsValues(Exception):
    pass


class _AheadOfTime(_Compiled):
    """Runs nothing, but has the stages compiled side by side, until the driver reads a report."""

    def __init__(self, problem: Problem, submit: Callable[..., Any]) -> None:
        super().__init__(problem, None)
        self._submit = submit

    def _run(self, program: compilation.Program, leaves: list[Any]) -> Output:
        return program.compile_ahead(leaves, self._submit)

    def read(self, report: T) -> T:
        raise _NeedsValues


def in_stages(
    driver: Callable[..., T], problem: Problem, *args: Any, mesh: Mesh | None = None
) -> T:
    """`driver(stages, *args)`, with the stages on every device that holds rows or is in `mesh`."""

    def inline(objective: Objective, *args: Any) -> T:
        return driver(Stages(objective), *args)

    def compile_ahead() -> None:
        # Shapes alone do not say where an array will lie, and the program depends on that.
        if not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((problem, args))):
            with compilation.compiling_meanwhile() as submit, contextlib.suppress(_NeedsValues):
                driver(_AheadOfTime(problem, submit), *args)

    if compilation.is_traced(problem, args):
        return run(inline, problem, *args, mesh=mesh)
    return driver(_Compiled(problem, mesh, None if mesh else compile_ahead), *args)


def shape_of_rows(problem: Problem) -> Rows:
    unused: Any = None
    return Rows(problem._features, unused, unused, problem._intercept, problem._split)


@functools.cache
def _on_problem(function: Callable[..., Output]) -> Callable[..., Output]:
    def stage(problem: Problem, own: Any, shared: Any, *, mesh: Mesh | None, **static: Any) -> Any:
        is_spread = bool(mesh or problem._split)

        def on_device(objective: Objective, shared: Any, own: Any) -> Output:
            own = jax.tree.map(lambda leaf: leaf[0], own) if is_spread else own
            found = jax.tree.map(_strongly_typed, function(objective, own, *shared, **static))
            own = jax.tree.map(lambda leaf: leaf[None], found.own) if is_spread else found.own
            return found._replace(own=own)

        layout = Output(sharding.BY_DEVICE, sharding.SAME, sharding.SAME)
        return run(on_device, problem, shared, mesh=mesh, by_device=(own,), returns=layout)

    stage.__name__ = function.__name__
    return stage


def _fell_short(output: Output) -> bool:
    return bool(np.asarray(output.fell_short))


def _strongly_typed(leaf: Any) -> Any:
    """A stage that takes its own output would be compiled again once a weak type had changed."""
    return (
        jnp.asarray(leaf, jnp.result_type(leaf))
        if jax.typeof(leaf).weak_type
        else jnp.asarray(leaf)
    )


@compilation.jit
def _on_devices(problem: Problem, *, mesh: Mesh) -> Problem:
    """Or else each stage would send the rows to the devices again."""

    def placed(rows: Any) -> Any:
        split, layout = problem._split, sharding.BY_ROW
        return sharding.on_mesh(lambda own, _: own, rows, (), split, mesh, returns=layout)

    return map_rows(placed, problem)
