"""The workers' settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsketch._linalg import Rows, sharding
from jsketch._runtime import Status, checks, device, fail_if, first_failure, pytree, static
from jsketch._workers.rule import Rule
from jsketch.sketches import BuiltIn, Workload, require_sketch

LocalL2 = str | ArrayLike | Callable[[Array, Array], ArrayLike] | None

_RULES = ("scaled", "global", "adaptive")
_AVERAGES = ("uniform", "determinantal")
_MOST_DAYS = 30


@pytree
class DynamicCounts:
    """The real counts, as inputs of a program whose shapes only have room for them."""

    num_workers: Array
    num_pilots: Array
    pilot_room: int = static()


@pytree
class Ensemble:
    """What the caller chose, and then what the library's own clients add.

    Attributes:
        rule: One of `_RULES`, "given" for the number `given_l2`, or "function".
        function: The caller's rule for λ′.
        progress: True is for a bar, which the estimators show.
        progress_owner: Keeps two counters that compare equal from sharing a program.
        is_final: The average goes to the caller as it is: in the caller's coordinates, and with
            d_λ where that is cheap, even if nothing needs it.
        takes_shortcut: Whether to use the sketch's `Shortcut`; None if its cost is to decide.
        lanes: How many ensembles a caller's `vmap` runs at once.
        row_lanes: How many of those have rows of their own.
        differentiates_rows: The caller takes a derivative in the rows or the targets.
        dynamic: Outside `jit`. Then `num_workers` is the room for kept factors.
    """

    sketch: BuiltIn
    given_l2: Array | None
    rule: str = static()
    num_workers: int = static()
    determinantal: bool = static()
    batch_size: int | None = static()
    mesh: Mesh | None = static()
    keep_workers: bool = static(default=False)
    progress: Callable[[int], Any] | bool | None = static(default=None)
    progress_owner: int = static(default=0)
    is_final: bool = static(default=False)
    takes_shortcut: bool | None = static(default=None)
    lanes: int = static(default=1)
    row_lanes: int = static(default=1)
    differentiates_rows: bool = static(default=False)
    dynamic: DynamicCounts | None = None
    function: Rule | None = None

    def planned(self, rows: Rows, num_sketched: int = 0) -> "Ensemble":
        """With all settled that depends on the number of workers. A second call changes nothing.

        Args:
            num_sketched: How many columns the workers sketch besides the features.
        """
        self._require_time(rows)
        sketch, takes_shortcut = (
            self.sketch.for_workers(rows, self.num_workers),
            self.takes_shortcut,
        )
        if takes_shortcut is None:
            workload = Workload(self.num_workers, num_sketched, self.row_lanes)
            takes_shortcut = bool(sketch.repays_shortcut(rows, workload))
        return dataclasses.replace(self, sketch=sketch, takes_shortcut=takes_shortcut)

    def _require_time(self, rows: Rows) -> None:
        """Refuses workers whose Gram matrices alone would take the devices a month."""
        if self.dynamic or self.sketch._is_partition:
            return
        m, d = self.sketch.size, rows.num_columns
        cost = self.num_workers * m * min(m, d) ** 2 / (self.mesh.size if self.mesh else 1)
        if (days := device.seconds(cost / rows.num_shards) / 86_400) > _MOST_DAYS:
            raise ValueError(
                f"num_workers={self.num_workers:,} with sketches of {m:,} rows would take over "
                f"{days:,.0f} days. Use fewer workers, or a smaller sketch."
            )

    def copies(self, rows: Rows) -> tuple[str, ...]:
        """The workers' mesh axes along which the devices hold the same rows."""
        row_axes = rows.split.axes if rows.split else ()
        return tuple(a for a in self.mesh.axis_names if a not in row_axes) if self.mesh else ()

    @property
    def count(self) -> Any:
        return self.dynamic.num_workers if self.dynamic else self.num_workers


def status_of_l2(local_l2: Array) -> Array:
    return first_failure(
        fail_if(~jnp.isfinite(local_l2), Status.NONFINITE_INPUT),
        fail_if(local_l2 < 0, Status.NEGATIVE_INPUT),
    )


def checked_ensemble(
    sketch: Any,
    num_workers: Any,
    dtype: np.dtype,
    local_l2: Any = None,
    average: Any = "uniform",
    batch_size: Any = None,
    mesh: Any = None,
    keep_workers: Any = False,
    progress: Any = None,
    default_rule: str = "scaled",
) -> Ensemble:
    sketch = require_sketch("sketch", sketch)
    default_rule = "adaptive" if sketch._is_partition else default_rule
    determinantal = checks.choice("average", average, _AVERAGES) == "determinantal"
    if local_l2 is None:
        # Such weights do the correcting themselves, and aim at the solution for λ′.
        local_l2 = "global" if determinantal or sketch._corrects_bias else default_rule
    given_l2 = function = None
    if isinstance(local_l2, str):
        rule = checks.choice("local_l2, if not a number or a function,", local_l2, _RULES)
    elif callable(local_l2):
        rule, function = "function", Rule.of(local_l2)
    else:
        rule, given_l2 = "given", checks.nonnegative("local_l2", local_l2, dtype)
    if isinstance(progress, bool | np.bool_):
        progress = bool(progress) or None
    elif progress is not None and not callable(progress):
        raise TypeError(
            f"progress must be True, False or a function of a number of workers, got {progress!r}."
        )
    return Ensemble(
        sketch,
        given_l2,
        rule,
        checks.count("num_workers", num_workers),
        determinantal,
        None if batch_size is None else checks.count("batch_size", batch_size),
        sharding.require_mesh("mesh", mesh),
        bool(keep_workers),
        progress,
        id(getattr(progress, "__self__", progress)) if callable(progress) else 0,
        # A shortcut rotates or reorders the sketch that the function is to see.
        takes_shortcut=None if function is None else False,
        function=function,
    )
