"""A preconditioner for each class. The Hessian is at most twice these diagonal blocks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner


class ClassBlocks(Preconditioner):
    """Its curvature is [n, k], and its state is the `block`'s `Build` for each class."""

    def __init__(self, block: Preconditioner, active: Array) -> None:
        self.objective, self.block, self.active = block.objective, block, active
        self.tolerated_drift = block.tolerated_drift

    @property
    def status(self) -> Array:
        return self.block.status

    def start_from(self, x: Array) -> Array | None:
        return self.block.start_from(x)

    def blank(self) -> Build:
        count = len(self.active)
        return self._joined(
            jax.tree.map(lambda a: jnp.repeat(a[None], count, 0), self.block.blank())
        )

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        def one_class(entry: tuple[Build, Array, Array]) -> Build:
            old, active, curvature = entry
            alone = iterate._replace(curvature=curvature)
            return control.cond(
                active, lambda: self.block.rebuild(old, alone, escalate), lambda: old
            )

        return self._joined(lax.map(one_class, (old.state, self.active, iterate.curvature.T)))

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        def one_class(entry: tuple[Build, Array, Array]) -> Build | None:
            old, active, own = entry
            found = self.block.retuned(old, own)
            return found and control.select(active, found, old)

        builds = lax.map(one_class, (build.state, self.active, curvature.T))
        return builds and self._joined(builds)

    def apply(self, state: Build, gradient: Array) -> Array:
        return _by_class(self.block.apply, state, gradient)

    def null_step(self, state: Build, x: Array) -> Array:
        return _by_class(self.block.null_step, state, x)

    def _joined(self, builds: Build) -> Build:
        return self.build(
            builds,
            trusted=builds.trusted.all(),
            provisional=builds.provisional.any(),
            passes=builds.passes.sum(),
            status=builds.status.max(),
        )


def _by_class(method: Callable[..., Array], builds: Build, columns: Array) -> Array:
    return lax.map(lambda pair: method(*pair), (builds.state, columns.T[:, :, None]))[:, :, 0].T
