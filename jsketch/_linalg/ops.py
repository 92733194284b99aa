"""Factorizations that are safe to batch.

Two independent batched LAPACK calls in one program deadlock the CPU thread pool in JAX 0.10.
Under any `vmap`, ours or the caller's, all but small batches run as a loop on CPU. Elsewhere they
stay batched.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._runtime import control, device, transforms

T = TypeVar("T")

# A running sum in float32 stays accurate for about this many terms, or roughly so.
_FLOAT32_RUN, _ROUGH_RUN = 512, 2**15
_FEWEST_PANELLED_ROWS = 600
_PRODUCT_RUN = 2048
# Multiply-adds of a batch. JAX 0.10 keeps twice this many on the calling thread, and 0.12 all.
_MOST_BATCHED_WORK = 2e5 if jax.__version_info__ < (0, 12) else 2e7


def _looped_on_cpu(
    function: Callable[..., Any], work: Callable[..., float] = lambda *_: math.inf
) -> Callable[..., Any]:
    """`work` bounds a call's multiply-adds from its arguments' shapes."""

    def looped(*args: Array) -> Any:
        return _looped(function, work(*(arg.shape for arg in args)))(*args)

    differentiable = transforms.differentiated_as(looped, lambda *_: function)
    return lambda *args: control.vary(differentiable(*args))


def _looped(function: Callable[..., Any], work: float) -> Callable[..., Any]:
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batch(size: int, is_batched: list[bool], *args: Array) -> tuple[Any, Any]:
        def one(mapped: list[Array]) -> Any:
            remaining = iter(mapped)
            pairs = zip(args, is_batched, strict=True)
            return looped(*(next(remaining) if batched else arg for arg, batched in pairs))

        in_axes = [0 if batched else None for batched in is_batched]
        mapped = [arg for arg, batched in zip(args, is_batched, strict=True) if batched]
        together = jax.vmap(function, in_axes)
        if size * work <= _MOST_BATCHED_WORK:
            result = _looped(together, size * work)(*args)
        else:
            result = lax.platform_dependent(
                cpu=lambda: lax.map(one, mapped), default=lambda: together(*args)
            )
        return result, jax.tree.map(lambda _: True, result)

    return looped


def _triangular(function: Callable[..., Any]) -> Callable[..., Any]:
    return _looped_on_cpu(function, lambda *shapes: shapes[0][0] * max(map(math.prod, shapes)))


@_triangular
def cholesky(matrix: Array) -> Array:
    """R with RᵀR = `matrix`, read from its upper triangle; NaN unless it is positive definite.

    An upper factor in row-major order is the lower one that LAPACK works on, so nothing is copied.
    """
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


@_triangular
def shifted_cholesky(matrix: Array, shift: Array) -> Array:
    """Of matrix + shift·I, which under a `vmap` over the shifts is made for one at a time."""
    shifted = matrix.T + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.cholesky(shifted, symmetrize_input=False).T


def _solve_triangular(upper: Array, rhs: Array, transposed: bool) -> Array:
    options = {"left_side": True, "lower": True, "transpose_a": not transposed}
    return lax.linalg.triangular_solve(upper.T, rhs, **options)


@_triangular
def solve_upper(upper: Array, rhs: Array) -> Array:
    return _solve_triangular(upper, rhs, False)


@_triangular
def cholesky_solve(upper: Array, rhs: Array) -> Array:
    """Solves with upperᵀ upper."""
    return _solve_triangular(upper, _solve_triangular(upper, rhs, True), False)


def invert_upper(upper: Array) -> Array:
    return solve_upper(upper, jnp.eye(len(upper), dtype=upper.dtype))


@_looped_on_cpu
def triangularize(matrix: Array) -> Array:
    """The factor R of a QR decomposition."""
    return jnp.linalg.qr(matrix, mode="r")


@_looped_on_cpu
def singular_values(matrix: Array) -> Array:
    return jnp.linalg.svd(matrix, compute_uv=False)


@_looped_on_cpu
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and V, with the smallest singular value first and the vectors as columns."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left[:, ::-1], values[::-1], right[::-1].T


@_looped_on_cpu
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, smallest first, and its eigenvectors as columns."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def inner(left: Array, right: Array) -> Array:
    """leftᵀ right, for tall matrices, summed in float32 at the least.

    A GPU shares out the entries of a product and not its terms, so a small one leaves most of the
    device idle, and its long sums lose a digit. There, runs of rows are multiplied side by side.
    """

    def product(left: Array, right: Array) -> Array:
        dtype = jnp.result_type(left, right, np.float32)
        return lax.dot_general(left, right, (((0,), (0,)), ((), ())), preferred_element_type=dtype)

    n, longest = len(left), max(_PRODUCT_RUN, left.shape[1], right.shape[1])
    if device.is_cpu() or n < 2 * longest:
        return product(left, right)
    # To cut off a remainder, XLA may copy the rest.
    run = next((size for size in range(longest, longest // 2, -1) if n % size == 0), longest)
    end = n - n % run
    runs = (part[:end].reshape(n // run, run, part.shape[1]) for part in (left, right))
    return jax.vmap(product)(*runs).sum(axis=0) + product(left[end:], right[end:])


def row_gram(matrix: Array) -> Array:
    """matrix matrixᵀ, of which only the upper triangle is certain to be filled."""
    # A GPU copies each panel, which costs as much as they save.
    by_panels = len(matrix) >= _FEWEST_PANELLED_ROWS and device.is_cpu()
    return _upper_gram(matrix) if by_panels else matrix @ matrix.T


@_looped_on_cpu  # There a batched product would first copy its operand.
def _upper_gram(matrix: Array) -> Array:
    """XLA has no symmetric product. Those between panels of rows skip three eighths of it."""
    panels = jnp.array_split(matrix, 4)

    def block(i: int, j: int) -> Array:
        shape = len(panels[i]), len(panels[j])
        return panels[i] @ panels[j].T if i <= j else jnp.zeros(shape, matrix.dtype)

    return jnp.block([[block(i, j) for j in range(4)] for i in range(4)])


def log_determinant(upper: Array) -> Array:
    """Of the matrix whose Cholesky factor is `upper`."""
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(upper))))


def generic_vector(size: int, dtype: np.dtype) -> Array:
    """A fixed column with no structure that data would share."""
    return jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (size, 1)), dtype)


def power_iteration(
    multiply: Callable[[Array], Array], size: int, dtype: np.dtype, count: int
) -> tuple[Array, Array]:
    """Roughly, a matrix's largest eigenvalue and its unit eigenvector, as a column."""

    def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        image = multiply(last[1])
        value = norm(image)[0]
        return value, divide(image, value)

    start = generic_vector(size, dtype)
    return control.fori_loop(count, iterate, (jnp.ones((), dtype), start))


def divide(numerator: Any, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is zero."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def _reduce_together(operation: Callable[..., Array], terms: Any, axis: int) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, lambda a, b: list(map(operation, a, b)), (axis,)))


def sums(*terms: Array) -> list[Array]:
    """Sums along the first axis, in one kernel; booleans are counted.

    On CPU each `jnp.sum` compiles to several kernels, which dominated the solver's compile time.
    """
    dtype = jnp.result_type(*terms, np.float32)
    stacked = [term.astype(dtype) for term in jnp.broadcast_arrays(*terms)]
    length, *rest = stacked[0].shape
    if dtype != np.float64 and length > _FLOAT32_RUN:
        padding = [(0, -length % _FLOAT32_RUN)] + [(0, 0)] * len(rest)
        runs = [jnp.pad(term, padding).reshape(-1, _FLOAT32_RUN, *rest) for term in stacked]
        stacked = _reduce_together(lax.add, runs, 1)
    return control.vary(_reduce_together(lax.add, stacked, 0))


def rough_sums(*terms: Array) -> list[Array]:
    """`sums` of vectors, to at least three digits in float32; in one kernel, unless long."""
    if len(terms[0]) > _ROUGH_RUN:
        return sums(*terms)
    if len(terms) > 1:
        return control.vary(_reduce_together(lax.add, terms, 0))
    # XLA would split the reduction of a single term into several kernels.
    first, second = rough_sums(*jnp.pad(terms[0], (0, len(terms[0]) % 2)).reshape(2, -1))
    return [first + second]


def rough_dot(left: Array, right: Array) -> Array:
    return rough_sums(jnp.ravel(left * right))[0]


def running_sum(counts: Array) -> Array:
    """Hides constant counts from the compiler, which would add them up at 15 s a million."""
    return jnp.cumsum(lax.optimization_barrier(counts), dtype=counts.dtype)


def maxima(*terms: Array) -> list[Array]:
    """The largest magnitudes along the first axis, in one kernel."""
    return control.vary(_reduce_together(lax.max, [jnp.abs(term) for term in terms], 0))


def norms(*terms: Array) -> list[Array]:
    """Euclidean norms along the first axis, safe from overflow and underflow."""
    terms = lax.stop_gradient(terms)
    largest = maxima(*terms)
    squares = sums(*(divide(t, unit[None]) ** 2 for t, unit in zip(terms, largest, strict=True)))
    return [unit * jnp.sqrt(total) for unit, total in zip(largest, squares, strict=True)]


def together(reduction: Callable[..., list[Array]], terms: T) -> T:
    """`sums`, `maxima` or `norms` of a pytree of terms, so that the results keep their names."""
    leaves, structure = jax.tree.flatten(terms)
    return jax.tree.unflatten(structure, reduction(*leaves))


def norm(columns: Array) -> Array:
    return norms(columns)[0]


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)
