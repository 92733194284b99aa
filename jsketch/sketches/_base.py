"""What every sketch provides: prepare once, then draw an operator for each worker."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jsketch._core import (
    Memo,
    Status,
    checks,
    compilation,
    control,
    device,
    once,
    pytree,
    reprs,
    static,
    status,
    threefry,
    transforms,
)
from jsketch._matrix import Matrix, Rows, convert, sampling
from jsketch._model import Objective, Problem, features_only, run

T = TypeVar("T")

# A shortcut must save the time that it takes to compile.
SHORTCUT_SECONDS = 1.5
_SKETCH_COPIES, _GRAM_COPIES = 3, 4


class Plan(NamedTuple):
    """All that a sketch's program takes from the number of draws."""

    dpp_method: str | None = None
    takes_shortcut: bool = False


class Setting(NamedTuple):
    """What a sketch is prepared for.

    Attributes:
        num_draws: Outside `jit` it is the real count in `_plan` alone.
        lanes: A caller's `vmap` may bring so many sets of rows at once.
        plan: If it has been made already.
    """

    rows: Rows
    l2: Array
    num_draws: int = 1
    lanes: int = 1
    plan: Plan | None = None
    memo: Memo | None = None

    def once(self, name: str, compute: Callable[[], T]) -> T:
        return once(self.memo, name, compute)

    @property
    def key(self) -> Array:
        """For random projections. It is fixed, so that a draw depends on its own key alone."""
        return sampling.preparation_key(jax.random.key(0))

    def has_room_for(self, num_entries: int) -> bool:
        """Whether a shortcut may hold this many numbers: a quarter of the memory at most."""
        return 4 * self.lanes * num_entries * self.rows.dtype.itemsize <= device.current().memory


class Portion(NamedTuple):
    """A worker's part of a partition.

    Attributes:
        weight: Its share of the rows, over an equal share.
        size: What stands for m in the equation for its λ′.
        least_shrink: That equation's root if its d_λ′ were all its rows.
    """

    weight: Array
    size: Array
    least_shrink: Array


class Operator(abc.ABC):
    """One random matrix S, as a pytree."""

    @abc.abstractmethod
    def apply(self, rows: Rows, columns: Array) -> Array:
        """S [rows, columns] over this device's rows, padded with zero rows to the capacity."""

    def compact(self, rows: Rows) -> Any:
        """S rows, as an array or as `OuterRows`."""
        return self.apply(rows, jnp.zeros((rows.num_local, 0), rows.dtype))

    def picks(self) -> tuple[Array, Array]:
        """The data row that each of its rows picks, and the weight."""
        raise AttributeError("Only a row sampling has indices and weights; use S @ numpy.eye(n).")


class Drawn(NamedTuple):
    operator: Operator
    num_rows: Array | int
    status: Array


class Reach(NamedTuple):
    """How a surrogate's rows cover the data.

    Attributes:
        coherence: The most rows of its base that it takes, on average, to meet any direction.
        by_dpp: For each column, the DPP's mean number of rows in which it is not zero.
        by_base: The same for one row of the base.
    """

    coherence: Array
    by_dpp: Array
    by_base: Array


class Sampler(NamedTuple):
    """A sketch prepared for one matrix.

    Attributes:
        draw: From a worker's key, and its part of `presample`'s result, to its operator.
        capacity: The number of rows of an operator, padding included.
        scratch_bytes: The memory that a worker needs besides its sketched rows.
        effective_dimension: d_λ or its estimate, if preparation came by it.
        presample: Draws for many workers at once what has to come from the host. Its arguments are
            those of `dpp.Process.draw`.
        presample_size: How many workers to give `presample` at once, at the least.
        spare_presamples: How many it can be given at little cost, if they are not used.
        reach: For a surrogate, computes how often its rows meet what is rare.
        dealt_size: For a partition, the typical `Portion.size`. Its `draw` takes the key that all
            the workers share, and the worker's number.
        correction: If rows are not repeated, the share of an i.i.d. sketch's variance that is
            left: the finite population correction, 1 − m/n where all rows have one chance.
    """

    draw: Callable[[Array, Any], Drawn]
    capacity: int
    status: Array
    scratch_bytes: int = 0
    effective_dimension: Array | None = None
    presample: Callable[..., Any] = lambda *_: None
    presample_size: int = 1
    spare_presamples: int = 1
    reach: Callable[[], Reach] | None = None
    dealt_size: Array | None = None
    correction: Array | None = None

    def draw_batch(self, key: Array, numbers: Array, keys: Array, presampled: Any) -> Drawn:
        """For the workers with these numbers, whose own `keys` come from `key`."""
        if self.dealt_size is None:
            return jax.vmap(self.draw)(keys, presampled)
        return jax.vmap(self.draw, (None, 0))(key, numbers)


class Shortcut(NamedTuple):
    """Work on the rows that makes every draw cheaper to use, and leaves its law as it is.

    Attributes:
        apply: Replaces `Operator.apply`, and gives every device the whole sketch.
        basis: An orthogonal V, where `apply` sketches A V in place of A.
        kernel: From an operator S to S K Sᵀ, where K is `Rows.kernel`.
        usual_rows: A number of rows that few draws exceed. The others' operators may be cut there.
    """

    apply: Callable[[Any], Array] | None = None
    basis: Array | None = None
    kernel: Callable[[Any], Array] | None = None
    usual_rows: int | None = None


class Sketch(abc.ABC):
    """A distribution of sketching matrices. Build one with `jsketch.sketches`.

    Attributes:
        size: The number of rows m, or its mean where it is random.
    """

    size: int
    _name: ClassVar[str]
    _is_surrogate: ClassVar[bool] = False
    _is_partition: ClassVar[bool] = False
    # Whether preparing it finds d_λ, or an estimate, on the way.
    _finds_dimension: ClassVar[bool] = False
    # Whether a draw's work grows with the rows of the data.
    _reads_every_row: ClassVar[bool] = False
    # Whether it corrects the inversion bias itself, so that the workers keep λ.
    _corrects_bias: ClassVar[bool] = False

    @abc.abstractmethod
    def _prepare(self, setting: Setting) -> Sampler: ...

    def _plan(self, setting: Setting, num_columns: int) -> Plan:
        """For `setting.num_draws` sketches of the rows and so many more columns, by shape."""
        return Plan()

    def _shortcut(self, setting: Setting, capacity: int, columns: Array) -> Shortcut:
        """For sketches of [rows, columns], where the plan takes one."""
        raise NotImplementedError

    def _status_after(self, drawn: Array, product: Any) -> Array:
        """A draw's status, with what only its product with the rows can show."""
        return drawn

    def __repr__(self) -> str:
        return reprs.call(self._name, self.size)

    def draw(
        self, key: Array, features: Any, l2: ArrayLike, *, num_workers: int = 1
    ) -> "SketchMatrix":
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
        matrix = _draw(checks.key(key), problem, self, num_workers=num_workers)
        return status.report(matrix, status.BAD_INPUT | {Status.SKETCH_TOO_SMALL})


class Derived(Sketch):
    """A sketch that is made from a `base`, and has its size."""

    base: Any

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.base.size

    def __repr__(self) -> str:
        return reprs.call(self._name, self.base)


def require_sketch(name: str, sketch: Any) -> Sketch:
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"{name} must come from jsketch.sketches, such as sketches.gaussian(100), "
            f"got {type(sketch).__name__}."
        )
    return sketch


def system_entries(m: int, d: int, num_targets: int = 0) -> int:
    """The numbers that a worker holds while it factors an m × d sketch."""
    return _SKETCH_COPIES * m * (d + num_targets) + _GRAM_COPIES * min(m, d) ** 2


def require_memory(capacity: int, num_bytes: float) -> None:
    device.require(num_bytes, f"A sketch of {capacity:,} rows", "Use a smaller sketch.")


@pytree
class SketchMatrix(status.Result):
    """One drawn sketch: `S @ M` has `num_rows` rows, then zero rows up to a fixed capacity.

    Attributes:
        num_rows: How many rows were drawn.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
    """

    _operator: Operator
    _effective_dimension: Array | None
    num_rows: Array
    status: Any
    _num_columns: int = static()
    _capacity: int = static()

    def __matmul__(self, other: Any) -> Array:
        """`S @ M`, for a vector or a dense or SciPy sparse matrix with the features' n rows."""
        if not scipy.sparse.issparse(other):
            other = checks.real_array("M", other)
        if other.ndim not in (1, 2) or other.shape[0] != self._num_columns:
            raise ValueError(
                f"S @ M needs M to have {self._num_columns} rows, got shape {other.shape}."
            )
        matrix = convert.checked_features(other.reshape(self._num_columns, -1), "M")
        require_memory(self._capacity, self._capacity * matrix.shape[1] * matrix.dtype.itemsize)
        product = _multiply(self._operator, self.status, convert.to_matrix(matrix))
        return product.reshape(self._capacity, *other.shape[1:])

    @property
    def indices(self) -> Array:
        """For a row sampling, the data row that each row of S picks."""
        return self._operator.picks()[0]

    @property
    def weights(self) -> Array:
        """For a row sampling, `S @ M` is `weights[:, None] * M[indices]`; zero for padding."""
        return jnp.where(self.ok[..., None], self._operator.picks()[1], jnp.nan)

    def _summary(self) -> dict[str, Any]:
        return {
            "shape": (self._capacity, self._num_columns),
            "num_rows": reprs.number(self.num_rows),
        }

    def _explain(self, code: Status) -> str:
        return status.explain(code, self._effective_dimension)


@compilation.jit
@transforms.sharing_memory
def _multiply(operator: Operator, code: Array, matrix: Matrix) -> Array:
    def multiply(operator: Operator, matrix: Matrix) -> Array:
        return operator.apply(Rows.of(matrix), jnp.zeros((matrix.shape[0], 0), matrix.dtype))

    return jnp.where(code == 0, control.call(multiply, operator, matrix), jnp.nan)


@compilation.jit
@transforms.sharing_memory
def _draw(key: Array, problem: Problem, sketch: Sketch, *, num_workers: int) -> SketchMatrix:
    def on_device(objective: Objective, key: Array, sketch: Sketch) -> SketchMatrix:
        rows, key = objective.rows, threefry.unrolled(key)
        sampler = sketch._prepare(Setting(rows, objective.l2, num_workers))
        require_memory(sampler.capacity, sampler.scratch_bytes)
        presampled = sampler.presample(jnp.stack([key[None]] * 2))
        drawn = sampler.draw(key, jax.tree.map(lambda leaf: leaf[0], presampled))
        return SketchMatrix(
            drawn.operator,
            sampler.effective_dimension,
            jnp.asarray(drawn.num_rows, jnp.int32),
            status.first_failure(objective.input_status(), sampler.status, drawn.status),
            rows.num_rows,
            sampler.capacity,
        )

    return run(on_device, problem, key, sketch)
