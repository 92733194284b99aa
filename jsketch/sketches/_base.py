"""What every sketch provides: prepare once, then draw an operator for each worker."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsketch._linalg import Rows, sampling
from jsketch._runtime import (
    Status,
    checks,
    compilation,
    device,
    ok,
    pytree,
    reprs,
    static,
    status,
    transforms,
)
from jsketch.problems import Objective, Problem, features_only, run
from jsketch.sketches._drawn import SketchMatrix, require_memory
from jsketch.sketches._operator import Operator, with_static_size

# A shortcut must save the time that it takes to compile.
SHORTCUT_SECONDS = 1.5
_SKETCH_COPIES, _GRAM_COPIES = 3, 4


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Sketch(abc.ABC):
    """A distribution of sketching matrices. Build one with `jsketch.sketches`, or subclass it.

    A subclass declares its fields, `size` among them, and defines `prepare` and `sample` in JAX.
    It becomes a frozen dataclass and a pytree, with no decorator or `__init__`. If its number of
    rows is random, it also declares `capacity`, the length of every S. Its other fields are inputs
    of the compiled program, unless they are a `dataclasses.field(metadata={"static": True})`.

    Attributes:
        size: The number of rows m, or its mean where it is random.
    """

    size: int
    _has_short_repr: ClassVar[bool] = False
    _is_surrogate: ClassVar[bool] = False
    _is_partition: ClassVar[bool] = False
    # Whether preparing it finds d_λ, or an estimate, on the way.
    _finds_dimension: ClassVar[bool] = False
    # Whether a draw's work grows with the rows of the data.
    _reads_every_row: ClassVar[bool] = False
    # Whether it corrects the inversion bias itself, so that the workers keep λ.
    _corrects_bias: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        pytree(with_static_size(cls), keeps_repr=cls._has_short_repr)

    @abc.abstractmethod
    def prepare(self, rows: Rows, l2: Array) -> Any:
        """The work that all the workers share. It returns a pytree of arrays, for `sample`."""

    @abc.abstractmethod
    def sample(self, prepared: Any, rows: Rows, key: Array) -> Operator:
        """One worker's matrix S, which should have E[SᵀS] = I. It runs under `vmap`."""

    def draw(
        self, key: Array, features: Any, l2: ArrayLike, *, num_workers: int = 1
    ) -> SketchMatrix:
        """Draws one matrix S for these features; worker k's comes from `fold_in(key, k)`.

        That holds unless a Gaussian sketch is large enough to take its shortcut.

        Args:
            features: For a worker's sketch, the rows times the root of their curvature.
            num_workers: The number of workers, by which a surrogate with `method="auto"` picks its
                sampler.
        """
        if self._is_partition:
            raise ValueError(
                "A partition has no matrix of its own to draw: its workers share out the rows. Use "
                "jsketch.newton_step with keep_workers=True, or sketches.uniform."
            )
        problem = features_only(features, l2)
        if problem._split:
            raise ValueError(
                "draw would gather the row-sharded features on one device. Use "
                "jsketch.sketch_and_solve or jsketch.newton_step, which keep them sharded."
            )
        num_workers = checks.count("num_workers", num_workers)
        matrix = _draw(checks.key(key), problem, self._checked(), num_workers=num_workers)
        return status.report(matrix, status.BAD_INPUT | {Status.SKETCH_TOO_SMALL})

    def _checked(self) -> "BuiltIn":
        from jsketch.sketches._checked import Checked  # It is a subclass.

        return Checked.of(self)

    @property
    def _needs_l2(self) -> bool:
        """Whether preparing it may take the true λ, and all the rows."""
        return True


@pytree
class Prepared:
    """What a built-in sketch's `prepare` returns.

    Attributes:
        state: What its draws need.
        capacity: The number of rows of an operator, with the zero rows after a random number.
        scratch_bytes: The memory that a worker needs besides its sketched rows.
        effective_dimension: d_λ or its estimate, if preparation came by it.
        correction: If rows are not repeated, the share of an i.i.d. sketch's variance that is
            left: the finite population correction, 1 − m/n where all rows have one chance.
        dealt_size: For a partition, the typical `Portion.size`.
        presample_size: How many workers to give `presample` at once, at the least.
        spare_presamples: How many it can be given at little cost, if they are not used.
    """

    state: Any
    capacity: int = static()
    scratch_bytes: int = static()
    status: Array = dataclasses.field(default_factory=ok)
    effective_dimension: Array | None = None
    correction: Array | None = None
    dealt_size: Array | None = None
    presample_size: int = static(default=1)
    spare_presamples: int = static(default=1)


class Workload(NamedTuple):
    """What a shortcut would be shared by.

    Attributes:
        num_columns: How many the workers sketch besides the features.
        lanes: A caller's `vmap` may bring so many sets of rows at once.
    """

    num_workers: int
    num_columns: int
    lanes: int

    def has_room_for(self, num_entries: int, rows: Rows) -> bool:
        """Whether a shortcut may hold this many numbers: a quarter of the memory at most."""
        return 4 * self.lanes * num_entries * rows.dtype.itemsize <= device.current().memory


@pytree
class Shortcut(abc.ABC):
    """Work on the rows that makes every draw cheaper to use, and leaves its law as it is.

    Attributes:
        basis: An orthogonal V, where it sketches A V in place of A.
        usual_rows: A number of rows that few draws exceed. The others may be cut there.
    """

    basis: Array | None = dataclasses.field(default=None, kw_only=True)
    usual_rows: int | None = static(default=None, kw_only=True)

    @abc.abstractmethod
    def apply(self, operator: Any, rows: Rows, columns: Array) -> tuple[Array, Array | None]:
        """`Operator.apply`, whole on every device; and S K Sᵀ, if it has `Rows.kernel` K."""


class BuiltIn(Sketch):
    """A sketch as the workers take it, with what they can do faster for some. Its rows may be one
    device's shard."""

    _name: ClassVar[str]
    _has_short_repr = True

    @abc.abstractmethod
    def prepare(self, rows: Rows, l2: Array) -> Prepared: ...

    def for_workers(self, rows: Rows, num_workers: int) -> "BuiltIn":
        """With what depends on the number of workers filled in."""
        return self

    def presample(
        self, prepared: Prepared, rows: Rows, keys: Array, counts: Array | None = None
    ) -> Any:
        """For many workers at once, what has to come from the host. See `dpp.Process.draw`."""

    def complete(self, prepared: Prepared, rows: Rows, key: Array, presampled: Any) -> Operator:
        """`sample`, given the worker's part of `presample`'s result."""
        return self.sample(prepared, rows, key)

    def status_after(self, drawn: Array, product: Any) -> Array:
        """A draw's status, with what only its product with the rows can show."""
        return drawn

    def repays_shortcut(self, rows: Rows, workload: Workload) -> bool:
        return False

    def shortcut(self, rows: Rows, capacity: int, columns: Array) -> Shortcut:
        """For sketches of [rows, columns], where it is repaid."""
        raise NotImplementedError

    def _checked(self) -> "BuiltIn":
        return self

    @property
    def _needs_l2(self) -> bool:
        return self._finds_dimension

    def __repr__(self) -> str:
        return reprs.call(self._name, self.size)


class Derived(BuiltIn):
    """A sketch that is made from a `base`, and has its size."""

    base: Any

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.base.size

    def __repr__(self) -> str:
        return reprs.call(self._name, self.base)


def require_sketch(name: str, sketch: Any) -> BuiltIn:
    if isinstance(sketch, type) and issubclass(sketch, Sketch):
        raise TypeError(f"{name} is the class {sketch.__name__}. Call it with its fields first.")
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"{name} must come from jsketch.sketches, such as sketches.gaussian(100), "
            f"got {type(sketch).__name__}."
        )
    return sketch._checked()


def projection_key() -> Array:
    """For random projections in `prepare`. It is fixed, so a draw depends on its own key alone."""
    return sampling.preparation_key(jax.random.key(0))


def system_entries(m: int, d: int, num_targets: int = 0) -> int:
    """The numbers that a worker holds while it factors an m × d sketch."""
    return _SKETCH_COPIES * m * (d + num_targets) + _GRAM_COPIES * min(m, d) ** 2


@compilation.jit
@transforms.sharing_memory
def _draw(key: Array, problem: Problem, sketch: BuiltIn, *, num_workers: int) -> SketchMatrix:
    def on_device(objective: Objective, key: Array, sketch: BuiltIn) -> SketchMatrix:
        rows = objective.rows
        sketch = sketch.for_workers(rows, num_workers)
        prepared = sketch.prepare(rows, objective.l2)
        require_memory(prepared.capacity, prepared.scratch_bytes)
        operator = sketch.sample(prepared, rows, sampling.as_threefry(key))
        num_rows = prepared.capacity if operator._num_rows is None else operator._num_rows
        return SketchMatrix(
            operator,
            prepared.effective_dimension,
            jnp.asarray(num_rows, jnp.int32),
            status.first_failure(objective.input_status(), prepared.status, operator._status),
            rows.num_rows,
            prepared.capacity,
        )

    return run(on_device, problem, key, sketch)
