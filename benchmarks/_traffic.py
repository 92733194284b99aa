"""The collectives in a compiled program, and how often a run executes each."""

import collections
import math
import re
import warnings
from typing import Any, NamedTuple

import jax
from jaxlib import _profiler  # type: ignore[attr-defined]

_KINDS = "all-reduce|all-gather|reduce-scatter|all-to-all|collective-permute|collective-broadcast"
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)", re.MULTILINE)
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Traffic(NamedTuple):
    """What one device takes part in. A round is one array of one collective.

    XLA merges collectives, but on CPU each of their arrays still makes a trip of its own.
    """

    rounds: int
    num_bytes: int


def message_sizes(compiled: jax.stages.Compiled) -> dict[str, int]:
    """Returns each collective's bytes on one device: its input or its output, if that is larger."""
    instructions = _instructions(compiled)
    sizes = {name: _num_bytes(shape) for name, shape, _, _ in instructions}
    return {
        name: max(sizes[name], sum(sizes[source] for source in re.findall(r"%([^\s,]+)", operands)))
        for name, _, kind, operands in instructions
        if re.fullmatch(f"({_KINDS})(-start)?", kind)
    }


def executed(compiled: jax.stages.Compiled, *arguments: Any) -> Traffic:
    """Runs a CPU program under the profiler, and totals the collectives of its first device."""
    return recorded(compiled, *arguments)[1]


def recorded(compiled: jax.stages.Compiled, *arguments: Any) -> tuple[Any, Traffic]:
    """The same, after the program's result."""
    sizes = message_sizes(compiled)
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    # jax.profiler.trace would also write the events as JSON, which takes ten times the run.
    session = _profiler.ProfilerSession(options)
    try:
        result = jax.block_until_ready(compiled(*arguments))
    finally:
        profile = jax.profiler.ProfileData.from_serialized_xspace(session.stop())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "builtin type .* has no __module__", DeprecationWarning)
        counts = collections.Counter(
            event.name
            for plane in profile.planes
            for line in plane.lines
            for event in line.events
            if event.name in sizes and dict(event.stats).get("device_ordinal") == 0
        )
    if sizes and not counts:
        raise RuntimeError("The profiler recorded none of the program's collectives.")
    num_bytes = sum(sizes[name] * count for name, count in counts.items())
    arrays = {name: len(_ARRAY.findall(shape)) for name, shape, _, _ in _instructions(compiled)}
    return result, Traffic(sum(arrays[name] * count for name, count in counts.items()), num_bytes)


def _instructions(compiled: jax.stages.Compiled) -> list[tuple[str, str, str, str]]:
    """Each one's name, shape, kind and operands."""
    return _INSTRUCTION.findall(compiled.as_text() or "")


def _num_bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )
