"""How a call is timed, and how a time is set against its aim."""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from benchmarks import _harness
from benchmarks.accelerator.parts import PASSED, Row

# The `outcome` of a peer.
REACHED, INACCURATE, BROKE = "reached", "inaccurate", "broke"

_REPEATED_BELOW_SECONDS = 1.0


def precisions() -> tuple[str, ...]:
    """Of a peer's products. On a GPU the default is TF32, and a CPU has no choice."""
    return ("highest",) if jax.default_backend() == "cpu" else ("default", "highest")


def warm(call: Callable[[], Any]) -> float:
    """The seconds of a call that has nothing left to compile."""
    times = [_harness.timed(call)[0]]
    if times[0] < _REPEATED_BELOW_SECONDS:
        times += [_harness.timed(call)[0] for _ in range(2)]
    return statistics.median(times)


def measure(call: Callable[[], Any], traces: Path | None) -> tuple[Row, Any]:
    """The trace is of one more call, so that it slows no timed one."""
    cold, result = _harness.timed(call)
    row = {"what": "jsketch", "warm (s)": warm(call), "cold (s)": cold}
    if traces:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0  # Python's calls would be most of the file.
        with jax.profiler.trace(traces, profiler_options=options):
            _harness.timed(call)
    return row, result


def against(aim: float, ours: Row, peers: list[Row]) -> Row:
    """With the fastest accurate peer. If there is none, the ratio is a lower bound."""
    reached = [row for row in peers if row["outcome"] == REACHED]
    stopped = [row for row in peers if row["outcome"] == INACCURATE]
    if ours["outcome"] != PASSED or not reached + stopped:
        return {"aim": f"{aim:g}×", "outcome": "unknown"}
    best = min(reached or stopped, key=lambda row: row["warm (s)"])
    ratio = best["warm (s)"] / ours["warm (s)"]
    return {
        "aim": f"{aim:g}×",
        "outcome": "met" if ratio >= aim else "missed" if reached else "unknown",
        "ratio": ratio,
        "jsketch (s)": ours["warm (s)"],
        "peer": best["what"],
        "peer (s)": best["warm (s)"],
        "note": None if reached else "no peer was accurate, so the ratio is a lower bound",
    }
