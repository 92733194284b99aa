"""What the device is like, and the sizes of work that suit it."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

_LIMIT_VARIABLE, _ASSUMED_BYTES = "JSKETCH_MEMORY_LIMIT_GB", 16 * 2**30
_lanes: ContextVar[int] = ContextVar("lanes", default=1)


class Device(NamedTuple):
    """Costs are counted in dense multiply-adds."""

    rate: float  # Multiply-adds a second, in a float32 product.
    bandwidth: float  # Numbers read a second.
    scatter_cost: int  # Of adding one number in at a random place.
    launch: float  # The seconds that a trip of a loop loses.
    width: int  # How many small, separate computations run side by side.
    half_gain: int  # How many times faster a product of float16 is.
    memory: int = 0  # The most bytes that one request may need.
    lanes: int = 1  # Of the caller's `vmap`s, which share that memory.


# Two cores, and an H100. Other models have much the same ratios.
_CPU = Device(rate=1e11, bandwidth=2.2e9, scatter_cost=100, launch=15e-6, width=1, half_gain=1)
_ACCELERATOR = Device(
    rate=2.5e13, bandwidth=7.5e11, scatter_cost=600, launch=2e-5, width=1024, half_gain=8
)


def current() -> Device:
    """JAX's first device, for which programs are shaped."""
    first, setting = jax.local_devices()[0], os.environ.get(_LIMIT_VARIABLE)
    found, own = _host(), (first.memory_stats() or {}).get("bytes_limit")
    if own or first.platform != "cpu":
        found = _ACCELERATOR._replace(memory=own or _ASSUMED_BYTES, lanes=_lanes.get())
    try:
        return found._replace(memory=int(float(setting) * 1e9)) if setting else found
    except ValueError:
        raise ValueError(f"{_LIMIT_VARIABLE} must be a number, got {setting!r}.") from None


@functools.cache
def _host() -> Device:
    if not hasattr(os, "sysconf"):
        return _CPU._replace(memory=_ASSUMED_BYTES)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):  # Not in a container with a limit.
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return _CPU._replace(memory=memory)


@contextlib.contextmanager
def shared_by(lanes: int) -> Iterator[None]:
    """What is traced here runs in so many lanes at once, each with blocks of its own."""
    token = _lanes.set(lanes)
    try:
        yield
    finally:
        _lanes.reset(token)


def is_cpu() -> bool:
    return current().width == 1


def keeps(array: Any) -> bool:
    """Whether small work outside `jit` is done where the array lies, and not in NumPy.

    On CPU NumPy's view is free. A mesh has rules of its own for every operation.
    """
    is_own = isinstance(array, jax.Array) and not is_cpu() and len(array.sharding.device_set) == 1
    return is_own and jax.sharding.get_abstract_mesh().empty


def at_hand(array: Any) -> Any:
    return array if keeps(array) else np.asarray(array)


def host() -> Device:
    """Where callbacks run. Beside an accelerator its memory is its own."""
    return current() if is_cpu() else _host()


def seconds(cost: float) -> float:
    return cost / current().rate


def read_cost() -> int:
    """Of one entry, in a pass that is bound by memory."""
    return round(current().rate / current().bandwidth)


def largest_factor() -> int:
    """The side past which a factor takes minutes, or outgrows 32-bit indices."""
    return min(int(round((41 * current().rate) ** (1 / 3), -3)), math.isqrt(2**31))


def block_entries() -> int:
    """Of a temporary in a loop: it takes 32 launches to read, and a small part of the memory."""
    here = current()
    hiding_the_launch = 2 ** round(math.log2(32 * here.launch * here.bandwidth))
    return min(hiding_the_launch, max(here.memory // 128, 2**20))


def lane_entries() -> int:
    """One lane's part of a block."""
    return max(block_entries() // current().lanes, min(block_entries(), 2**20))


def batch_budget() -> int:
    """In bytes. A batch of more than a few blocks gains nothing, and on CPU outgrows the cache."""
    return min(32 * block_entries(), current().memory // 8)


def batch_size(item_bytes: int, lanes: int = 1) -> int:
    """How many items of this size to hold at once, in each of the `lanes` of a caller's `vmap`."""
    return min(max(batch_budget() // (lanes * item_bytes), 1), block_entries() // 1024)


def spare_size(item_bytes: int, most_on_cpu: int) -> int:
    """How many items to make room for. They fill a block, so room that is not used costs little."""
    in_block = max(4 * block_entries() // item_bytes, 1)
    return min(in_block, batch_size(item_bytes), max(most_on_cpu, current().width))


def require(num_bytes: float, what: str, remedy: str, *, on_host: bool = False) -> None:
    if num_bytes > (limit := (host() if on_host else current()).memory):
        is_apart = on_host and not is_cpu()
        source = "the host's memory" if is_apart else f"the device's memory, or {_LIMIT_VARIABLE}"
        raise ValueError(
            f"{what} needs about {num_bytes / 1e9:,.3g} GB of memory, over the limit of "
            f"{limit / 1e9:,.3g} GB ({source}). {remedy}"
        )


def divided_up(count: Any, size: int) -> Any:
    """How many pieces of this size cover `count`, which may be traced."""
    return (count + size - 1) // size


def even_split(total: int, at_most: int) -> tuple[int, int]:
    """The fewest equal pieces of size `at_most` or less that cover `total`: (count, size)."""
    count = math.ceil(total / max(at_most, 1))
    return count, math.ceil(total / count)
