"""How the experiments set JAX up, and what they run on."""

import contextlib
import functools
import tempfile

import jax

from experiments.harness import downloads

# On a GPU, XLA's search among kernels takes longer than the runs. Other devices ignore these.
_OPTIONS = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0}
jit = functools.partial(jax.jit, compiler_options=_OPTIONS)


def keep_programs() -> None:
    """Turns on JAX's persistent cache, unless the user has set it up or turned it off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(ImportError, OSError):  # A run needs no cache.
        folder = downloads.cache_folder() / "programs"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def description() -> str:
    device, count = jax.devices()[0], jax.device_count()
    kind = "" if device.device_kind == device.platform else f" ({device.device_kind})"
    return f"Device: {device.platform}{kind}" + (f" × {count}" if count > 1 else "")
