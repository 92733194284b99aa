"""Rounds and bytes to fit sharded rows, against L-BFGS, exact Newton, GIANT and DiSCO.

jsketch's are totals over the collectives that one device executes, recorded by XLA's profiler. They
belong to the programs and not to the hardware, so any machine counts them on virtual CPU devices.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import jsketch
from benchmarks import _harness, _lbfgs, _newton_peers, _sharded, _traffic
from benchmarks._sharded import DEVICES, TARGET, TOLERANCES, Data

MOST_ROUNDS = 300
# In multiples of λ. DiSCO gets the best.
DAMPINGS = (0, 1, 4, 16)

Row = dict[str, Any]


def measure(quick: bool) -> Iterator[_harness.Table]:
    _harness.set_precision()
    mesh = Mesh(np.array(jax.devices("cpu")[:DEVICES]), ("rows",))
    for data in map(_sharded.load, ["made up"] if quick else ["cifar", "fashion"]):
        for loss in _sharded.LOSSES:
            minimizer = data.minimizer(loss)
            counts = {name: solver(options) for name, options in _sharded.ROUTES.items()}
            count = functools.partial(count_peer, loss=loss, minimizer=minimizer)
            rows: list[Row] = []
            # The shuffled rows come last, and stay placed for the methods that ignore the order.
            for order, ordered in ("sorted", data.by_class()), ("shuffled", data):
                problem = ordered.problem(loss, shard_over=mesh)
                found = {
                    "jsketch": count_solver(counts["jsketch"], problem, minimizer),
                    "GIANT": count(_newton_peers.giant, ordered),
                    "DiSCO": count_disco(functools.partial(count, data=ordered)),
                }
                rows[:0] = [{"method": name, "rows": order, **row} for name, row in found.items()]
            gram = "jsketch, Gram matrix"
            found = {
                gram: count_solver(counts[gram], problem, minimizer),
                "exact Newton": count(_newton_peers.exact_newton, data),
                f"L-BFGS, memory {_lbfgs.MEMORY}": count_lbfgs(data, loss, minimizer, mesh),
            }
            if loss == "ridge":
                krylov = _newton_peers.conjugate_gradients
                found["conjugate gradients"] = count(krylov, data, most_rounds=10 * MOST_ROUNDS)
            rows += [{"method": name, "rows": "shuffled", **row} for name, row in found.items()]
            yield _harness.Table(f"{data.title}, {loss}, on {DEVICES} devices", rows)


def solver(options: dict[str, Any]) -> Any:
    return jax.jit(
        lambda problem, tol: jsketch.solve(jax.random.key(0), problem, tol=tol, **options)
    )


def count_solver(fit: Any, problem: Any, minimizer: np.ndarray) -> Row:
    """At the loosest tolerance that reaches the target."""
    target = _harness.target_error()
    tolerances = [target / TARGET * tol for tol in TOLERANCES]
    program = fit.lower(problem, tolerances[0]).compile()
    for tol in tolerances:
        solution, traffic = _traffic.recorded(program, problem, tol)
        if (error := _sharded.relative_error(solution.check().x, minimizer)) <= target:
            break
    return describe(int(solution.num_steps), *traffic, error)


def count_peer(
    method: Callable[[_newton_peers.Run], None],
    data: Data,
    loss: str,
    minimizer: np.ndarray,
    most_rounds: int = MOST_ROUNDS,
) -> Row:
    target = _harness.target_error()
    run = _newton_peers.Run(*data[1:3], loss, data.l2, minimizer, target, DEVICES, most_rounds)
    with contextlib.suppress(_newton_peers.OutOfRounds, np.linalg.LinAlgError):
        method(run)
    return describe(run.steps, run.rounds, data.features.itemsize * run.numbers, run.error)


def count_disco(count: Callable[..., Row]) -> Row:
    """More damping is tried for as long as it helps."""
    best = count(functools.partial(_newton_peers.disco, damping=DAMPINGS[0]))
    for damping in DAMPINGS[1:]:
        row = count(
            functools.partial(_newton_peers.disco, damping=damping), most_rounds=best["rounds"]
        )
        if (row["rounds"], row["error"]) >= (best["rounds"], best["error"]):
            break
        best = row
    return best


def count_lbfgs(data: Data, loss: str, minimizer: np.ndarray, mesh: Mesh) -> Row:
    rows = jax.device_put(data[1:3], jax.NamedSharding(mesh, jax.P("rows")))
    program = _lbfgs.program(mesh, loss, data.l2, _harness.target_error())
    x, steps, rounds = jax.device_get(program(*rows, minimizer))
    error = _sharded.relative_error(x, minimizer)
    return describe(int(steps), int(rounds), x.itemsize * int(rounds) * (len(x) + 1), error)


def describe(steps: int, rounds: int, num_bytes: int, error: float) -> Row:
    return {"steps": steps, "rounds": rounds, "kB": num_bytes / 1e3, "error": error}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    _harness.main(measure)
