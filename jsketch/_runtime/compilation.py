"""The one way to compile: few programs, each of them soon ready, and dropped when long unused."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jsketch._runtime import control, device

T = TypeVar("T")

# A compiled stage keeps a few hundred memory maps, and at Linux's limit of 65,530 LLVM aborts.
# Under a `vmap` or `grad` outside `jit` a whole call is one program, and keeps thousands.
_MOST_COMPILED, _MOST_NESTED = 64, 24
_COMPILING_THREADS = 3

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_traced(*arguments: Any) -> bool:
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return False
    # Inside jit, even an operation on constants gives a tracer.
    leaves = [*jax.tree.leaves(arguments), jnp.negative(np.int32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


class _Signature(NamedTuple):
    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    structure: Any
    shapes: tuple[Any, ...]
    device: device.Device

    def jitted(self, **options: Any) -> Any:
        """A new function each time, since JAX keeps a program for as long as that lives."""

        def flat(*leaves: Any) -> Any:
            return self.function(*self.structure.unflatten(leaves), **dict(self.static))

        flat.__name__ = self.function.__name__.strip("_")
        return jax.jit(flat, **options)


class Program:
    """One function for one signature. It has no fallbacks, until a call has needed them."""

    def __init__(self, signature: _Signature, fell_short: Callable[[Any], Any] | None) -> None:
        self._signature, self._fell_short, self.is_new = signature, fell_short, True
        # One attribute, so that no thread sees one version's program with the other's list.
        self._version = self._fresh([] if fell_short else None)

    def _fresh(self, left_out: list[str] | None) -> tuple[Any, list[str] | None]:
        return self._signature.jitted(compiler_options=_options()), left_out

    def __call__(self, leaves: list[Any]) -> Any:
        jitted, left_out = version = self._version
        self.is_new = False
        with control.leaving_out_fallbacks(left_out):
            result = jitted(*leaves)
        if not (left_out and self._fell_short and self._fell_short(result)):
            return result
        if self._version is version:
            self._version, self.is_new = self._fresh(None), True
        return self(leaves)

    def compile_ahead(self, leaves: list[Any], submit: Callable[..., Any]) -> Any:
        """The shapes of the result. Meanwhile `submit` has the program compiled."""
        jitted, left_out = self._version
        with control.leaving_out_fallbacks(left_out):
            traced = jitted.trace(*leaves)
        if self.is_new:
            submit(traced.lower())
        self.is_new = False
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), traced.out_info)


@contextlib.contextmanager
def compiling_meanwhile() -> Iterator[Callable[..., Any]]:
    """For `Program.compile_ahead`: XLA compiles one program while Python traces the next."""
    has_x64 = jax.config.read("jax_enable_x64")

    def compile_for_later(lowered: Any) -> None:
        with jax.enable_x64(has_x64):  # JAX keeps the program under the thread's settings.
            lowered.compile()

    def submit(lowered: Any) -> None:
        with contextlib.suppress(RuntimeError):  # Python is shutting down.
            threads.submit(compile_for_later, lowered)

    with ThreadPoolExecutor(_COMPILING_THREADS, "jsketch") as threads:
        yield submit


def _options() -> dict[str, int | bool]:
    """The time goes to a few library products, so optimizing the small kernels gains little."""
    options: dict[str, int | bool] = {}
    if jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 1
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    elif jax.default_backend() == "gpu":
        # XLA would compile and time dozens of kernels for each product, for seconds each.
        options |= {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0}
    return options


_compiled = functools.lru_cache(_MOST_COMPILED)(Program)
# Compiler options are allowed only where no transformation is around the call.
_nested = functools.lru_cache(_MOST_NESTED)(_Signature.jitted)


def _signature(
    function: Callable[..., Any], args: Any, static: Any
) -> tuple[_Signature, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", 0)) for leaf in leaves)
    return _Signature(function, tuple(static.items()), structure, shapes, device.current()), leaves


def program(
    function: Callable[..., Any], fell_short: Callable[[Any], Any], args: Any, static: Any
) -> tuple[Program, list[Any]]:
    """What `jit` would call outside any transformation, and with what."""
    signature, leaves = _signature(function, args, static)
    return _compiled(signature, fell_short), leaves


def jit(
    function: Callable[..., T], fell_short: Callable[[T], Any] | None = None
) -> Callable[..., T]:
    """Like `jax.jit`, with the keyword arguments static.

    Args:
        fell_short: Says of a result whether a `control.fallback` might have mended it. With it,
            a call outside `jit` compiles those only then.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Hashable) -> T:
        signature, leaves = _signature(function, args, static)
        if is_traced(leaves):
            return _nested(signature)(*leaves)
        return _compiled(signature, fell_short)(leaves)

    return call
