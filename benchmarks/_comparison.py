"""Times solvers to a relative coefficient error, each in a process of its own.

That is 1e-6 in float64, and 1e-3 in float32. jsketch keeps its defaults, and gets read-only
features, which it need not copy. A peer gets the loosest power of ten as its tolerance that reaches
the error, and is stopped once a single fit takes clearly longer than the fastest peer so far.
"""

import math
import multiprocessing
import pickle
import tempfile
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
import sklearn.linear_model  # noqa: F401  Loaded first, so that its code counts as no peer's memory.

from benchmarks import _harness, _solvers, _workloads

_OURS = "jsketch"
_TIGHTEST_EXPONENT = 14
_SHORTEST_LIMIT_SECONDS = 3.0
_REPEATED_BELOW_SECONDS = 8.0


def _serve(connection: Connection, name: str, folder: Path, l2: Any, loss: str) -> None:
    _harness.set_precision()
    jax.block_until_ready(jax.numpy.zeros(1))
    features, labels = pickle.loads((folder / "small").read_bytes())
    features = np.load(folder / "features.npy") if features is None else features
    features = _harness.read_only(features) if name == _OURS else features
    before = _harness.resident_mb()
    solver = _solvers.Solver(_solvers.ours, None) if name == _OURS else _solvers.peers(loss)[name]
    setup, fit = _harness.timed(lambda: solver.prepare(features, labels, l2, loss))
    # With an infinite tolerance a JAX peer compiles and takes no step.
    connection.send(setup + _harness.timed(lambda: fit(math.inf))[0] if solver.compiles else 0.0)
    while True:
        tol = connection.recv()
        seconds, result = _harness.timed(lambda tol=tol: fit(tol))  # type: ignore[misc]
        connection.send((seconds, result, _harness.peak_mb() - before))


class _Session:
    """A solver in a fresh process, which can be stopped in the middle of a fit."""

    def __init__(self, *arguments: Any) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, *arguments), daemon=True)
        self.process.start()
        theirs.close()
        self.setup_seconds = self.connection.recv()

    def fit(self, tol: float, limit: float | None = None) -> tuple[float, _solvers.Fit, float]:
        self.connection.send(tol)
        if not self.connection.poll(limit):
            raise TimeoutError
        return self.connection.recv()

    def __enter__(self) -> "_Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.join()


def _error(fit: _solvers.Fit, exact: np.ndarray) -> float:
    """On a path, at its worst point."""
    axes = (1, 2) if exact.ndim == 3 else None
    return float(
        np.max(np.linalg.norm(fit.x - exact, axis=axes) / np.linalg.norm(exact, axis=axes))
    )


def _row(
    name: str, warm: float | None, cold: float, fit: _solvers.Fit, memory: float
) -> dict[str, Any]:
    timings = {"warm (s)": warm, "cold (s)": cold}
    counts = {"steps": fit.steps, "passes": fit.passes}
    return {"solver": name, **timings, **counts, "MB": memory, "status": fit.failure}


def _time_ours(*task: Any, repeats: int = 3) -> tuple[dict[str, Any], _solvers.Fit]:
    with _Session(_OURS, *task) as session:
        cold, fit, memory = session.fit(0)
        repeats = min(repeats, 1) if cold > _REPEATED_BELOW_SECONDS * 2 else repeats
        warm = float(np.median([session.fit(0)[0] for _ in range(repeats)])) if repeats else None
    return _row(_OURS, warm, cold, fit, memory), fit


def _time_peer(
    name: str, exponent: int | None, exact: np.ndarray, limit: float | None, *task: Any
) -> dict[str, Any]:
    tried: dict[int, bool] = {}
    best, closest, target = None, math.inf, _harness.target_error()
    with _Session(name, *task) as session:
        try:
            # The first exponents are for six digits.
            current = math.ceil((exponent or 1) * round(-math.log10(target)) / 6)
            while current not in tried and 1 <= current <= _TIGHTEST_EXPONENT:
                seconds, fit, memory = session.fit(10.0**-current, limit)
                if not math.isfinite(error := _error(fit, exact)):
                    break
                closest = min(closest, error)
                tried[current] = error <= target
                best = (current, seconds, fit, memory) if tried[current] else best
                # The error falls about as the tolerance does, so a far miss can skip decades.
                leap = 1 if best or tried[current] else max(int(math.log10(error / target)) - 1, 1)
                current += 0 if exponent is None else -1 if tried[current] else leap
            if best and best[1] < _REPEATED_BELOW_SECONDS:
                best = (best[0], min(best[1], session.fit(10.0 ** -best[0])[0]), *best[2:])
        except TimeoutError:
            if best is None:
                return {"solver": name, "stopped at (s)": limit}
    if best is None:
        return {"solver": name, "note": f"error {closest:.0e} at best"}
    current, seconds, fit, memory = best
    row = _row(name, seconds, seconds + session.setup_seconds, fit, memory)
    return row | {"error": _error(fit, exact), "tol": None if exponent is None else 10.0**-current}


def _store(folder: Path, features: Any, labels: np.ndarray) -> None:
    features, labels = _harness.cast(features), _harness.cast(labels)
    # A dense matrix is read straight into place, so that loading adds nothing to the peak.
    is_sparse = scipy.sparse.issparse(features)
    (folder / "small").write_bytes(pickle.dumps((features if is_sparse else None, labels)))
    if not is_sparse:
        np.save(folder / "features.npy", np.ascontiguousarray(features, _harness.dtype()))


def compare(
    workload: _workloads.Workload, patience: float, longest: float, skip: list[str]
) -> Iterator[_harness.Table]:
    features, labels = map(_harness.cast, workload.load())
    with tempfile.TemporaryDirectory() as scratch:
        _store(Path(scratch), features, labels)
        for loss in workload.losses:
            task = (Path(scratch), workload.l2, loss)
            ours, fit = _time_ours(*task)
            exact, error = _workloads.reference(features, labels, workload.l2, loss, fit.x)
            rows, fastest = [ours | {"error": error}], math.inf
            for name, solver in _solvers.peers(loss).items():
                if name.split()[-1] in skip or not solver.suits(exact.shape):
                    continue
                limit = min(patience * fastest, workload.longest * ours["cold (s)"], longest)
                limit_or_none = max(limit, _SHORTEST_LIMIT_SECONDS) if limit < math.inf else None
                rows.append(_time_peer(name, solver.first_exponent, exact, limit_or_none, *task))
                fastest = min(fastest, rows[-1].get("warm (s)", math.inf))
            rows[0]["note"] = _ratios(rows)
            l2 = " to ".join(
                f"{value:g}" for value in dict.fromkeys(np.ravel(workload.l2)[[0, -1]])
            )
            yield _harness.Table(f"{workload.title}, {loss}, l2 = {l2}", rows)


def _ratios(rows: list[dict[str, Any]]) -> str:
    if not rows[0]["error"] <= _harness.target_error():
        return "missed the target error"
    return ", ".join(_ratio(rows, when) for when in ("warm", "cold"))


def _ratio(rows: list[dict[str, Any]], when: str) -> str:
    """Against the fastest peer. If every one was stopped, it is a lower bound."""
    ours, *peers = rows
    times = [row[f"{when} (s)"] for row in peers if f"{when} (s)" in row]
    stops = [row["stopped at (s)"] for row in peers if "stopped at (s)" in row]
    if not times + stops:
        return f"no accurate peer {when}"
    return f"{'' if times else 'over '}{min(times or stops) / ours[f'{when} (s)']:.3g}× {when}"


def alone(data: tuple[Any, np.ndarray], l2: float, loss: str, repeats: int = 3) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        _store(Path(scratch), *data)
        row, _ = _time_ours(Path(scratch), l2, loss, repeats=repeats)
    return {
        "rows": len(data[1]),
        "data (MB)": data[0].size * np.dtype(_harness.dtype()).itemsize / 1e6,
    } | row


def growth(
    title: str, load: Callable[[int], Any], fewest: int, l2: float, loss: str
) -> _harness.Table:
    rows = [alone(load(n), l2, loss) for n in (fewest, 10 * fewest)]
    rows[1] |= {f"{key} growth": rows[1][key] / rows[0][key] for key in ("warm (s)", "MB")}
    return _harness.Table(f"Ten times the rows: {title}", rows)


def main(
    name: str,
    description: str | None,
    workloads: Callable[[bool], dict[str, _workloads.Workload]],
    others: dict[str, Callable[[bool], Iterator[_harness.Table]]],
) -> None:
    """Both `workloads` and the `others`, which have no peers, are told whether to be quick."""
    _harness.set_precision()
    parser, choices = _harness.parser(description, float32=True), [*workloads(False), *others]
    parser.add_argument("--only", nargs="+", choices=choices, default=choices)
    parser.add_argument(
        "--patience", type=float, default=1.1, help="stop a peer at this multiple of the fastest"
    )
    parser.add_argument(
        "--longest", type=float, default=math.inf, help="stop any fit of a peer at these seconds"
    )
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="PEER", help="leave out peers, such as sag or glum"
    )
    options = parser.parse_args()

    def tables() -> Iterator[_harness.Table]:
        for key, workload in workloads(options.quick).items():
            if key in options.only:
                yield from compare(workload, options.patience, options.longest, options.skip)
        for key, measure in others.items():
            if key in options.only:
                yield from measure(options.quick)

    _harness.report(name, tables(), options)
