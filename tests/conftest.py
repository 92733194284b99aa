import gc
import os
import sys
from pathlib import Path

import jax
import pytest

from jsketch._linalg.matrices import rows
from jsketch._runtime import device
from jsketch._solver import tuning
from jsketch.dpp._host import decomposition, store

# The suite's time goes to compiling small programs, so it asks XLA to optimize less.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])

# Many tests need the same programs. Processes that tests start keep none, since the experiments
# would write to the user's cache.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", str(Path(sys.prefix, "jax_cache")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_num_cpu_devices", 8)


@pytest.fixture(autouse=True)
def precision(request):
    """JAX's default, or float64 for a test with that marker, whatever the last test left on.

    The `enable_x64` context would not do: the threads that run callbacks do not see it.
    """
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("float64") is not None)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def data_dir():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("JSKETCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs public data sets: set JSKETCH_DATA to the folder that holds them")
    return Path(folder)


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it so that small data takes several blocks, of so many entries or rows."""

    def small_blocks(entries, num_rows):
        monkeypatch.setattr(device, "block_entries", lambda: entries)
        monkeypatch.setattr(rows, "_FEWEST_BLOCK_ROWS", num_rows)

    return small_blocks


@pytest.fixture
def costly_factors(monkeypatch):
    """The solver samples the rows of small data, as it does those of large data."""
    monkeypatch.setattr(tuning, "CHEAP_FACTOR_SECONDS", 0)


@pytest.fixture
def costly_blocks(monkeypatch):
    """A small softmax problem takes the routes of a large one."""
    monkeypatch.setattr(tuning, "CHEAP_BLOCKS_SECONDS", 0)


@pytest.fixture
def decompositions(monkeypatch):
    """A list that grows with each decomposition that the host makes, from an empty store."""
    calls, decompose = [], decomposition.decompose
    monkeypatch.setattr(store, "_entries", {})
    monkeypatch.setattr(decomposition, "decompose", lambda *a: calls.append(1) or decompose(*a))
    return calls


@pytest.fixture
def compilations():
    """A list that grows with the name of each program that is compiled."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def bounded_programs():
    """Programs under the tests' own `jit` keep memory maps, and at 65,530 LLVM aborts."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
