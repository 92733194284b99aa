"""Rounds and bytes of communication to fit a logistic regression, against distributed L-BFGS.

Both are totals over the collectives that one device executes, recorded by XLA's profiler. They
belong to the programs and not to the hardware, so any machine counts them on virtual CPU devices.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.special import expit

import jsketch
from benchmarks import _harness, _traffic
from jsketch import problems, sketches

DEVICES = 8
L2 = 1.0
TARGET = 1e-6
MOST_STEPS = 1000
TOLERANCES = 10.0 ** np.arange(-3, -9.5, -1)
LBFGS_MEMORIES = (10, 50)


class Sizes(NamedTuple):
    """Rows, columns, rows of a sketch, and workers."""

    n: int
    d: int
    m: int
    q: int


MAIN, SMALL = Sizes(8192, 24, 36, 32), Sizes(1024, 8, 16, 16)


class Data(NamedTuple):
    features: np.ndarray
    labels: np.ndarray
    minimizer: np.ndarray
    condition: float
    effective_dimension: float


class Method(NamedTuple):
    """A way to call `solve`, and the numbers that the docs' cost model gives one of its steps."""

    name: str
    is_sharded: bool
    numbers_per_step: float
    options: dict[str, Any]


def papers_iteration(sketch: sketches.Sketch, q: int, rule: str) -> dict[str, Any]:
    return {"method": "newton_sketch", "sketch": sketch, "num_workers": q, "local_l2": rule}


def methods(sizes: Sizes) -> list[Method]:
    _, d, m, q = sizes
    rows, surrogate = sketches.leverage(m), sketches.surrogate(sketches.leverage(m))
    assembled = q * m * d + d**2 / 2
    return [
        Method("default solver", True, d**2 / 2 + 2 * d, {}),
        Method("surrogate, scaled λ′", False, d + 19, papers_iteration(surrogate, q, "scaled")),
        Method("surrogate, global λ", False, d + 19, papers_iteration(surrogate, q, "global")),
        Method("leverage, scaled λ′", True, assembled, papers_iteration(rows, q, "scaled")),
        Method("leverage, global λ", True, assembled, papers_iteration(rows, q, "global")),
    ]


def algorithm_1(sizes: Sizes) -> Method:
    _, d, m, q = sizes
    options = papers_iteration(sketches.surrogate(sketches.leverage(m)), q, "scaled")
    assembled = q * d * (with_headroom(1.3 * d * (d + 2)) + with_headroom(m + d / 4))
    return Method("surrogate, scaled λ′", True, assembled, options)


def with_headroom(mean_rows: float) -> float:
    """A random number of rows travels in an array of fixed size."""
    return mean_rows + 9 * mean_rows**0.5


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_x64", True)
    mesh = Mesh(np.array(jax.devices("cpu")[:DEVICES]), ("rows",))
    if quick:
        yield from compare(mesh, SMALL, methods(SMALL)[:2], LBFGS_MEMORIES[:1], [2])
        return
    yield from compare(mesh, MAIN, methods(MAIN), LBFGS_MEMORIES, [2, 0])
    # A step of Algorithm 1 costs each device O(qd⁴), and the devices may share a few cores.
    yield from compare(mesh, SMALL, [algorithm_1(SMALL)], (), [2])


def compare(
    mesh: Mesh, sizes: Sizes, chosen: list[Method], memories: Sequence[int], spreads: list[int]
) -> Iterator[_harness.Table]:
    fitters = [solver(method, mesh) for method in chosen]
    peers = {memory: lbfgs(mesh, memory) for memory in memories}
    for decades in spreads:
        data = make_data(sizes.n, sizes.d, decades)
        rows = [count_solver(*pair, data, mesh) for pair in zip(chosen, fitters, strict=True)]
        rows += [
            {"method": f"L-BFGS, memory {memory}", **count_lbfgs(peer, data, mesh)}
            for memory, peer in peers.items()
        ]
        yield _harness.Table(
            f"{sizes.n:,} × {sizes.d} on {mesh.size} virtual CPU devices, condition number "
            f"{data.condition:,.0f}, d_λ = {data.effective_dimension:.1f}, m = {sizes.m}, "
            f"q = {sizes.q}",
            rows,
        )


def make_data(n: int, d: int, decades: int) -> Data:
    """Correlated columns, whose singular values span `decades`; rows sorted by label."""
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(d, d))).Q
    features = random.normal(size=(n, d)) * np.logspace(0, -decades, d) @ rotation
    labels = random.random(n) < expit(features @ random.normal(size=d))
    order = np.argsort(labels, kind="stable")
    features, labels, x = features[order], labels[order].astype(float), np.zeros(d)
    for _ in range(30):
        p = expit(features @ x)
        hessian = features.T @ ((p * (1 - p))[:, None] * features) + L2 * np.eye(d)
        x -= np.linalg.solve(hessian, (p - labels) @ features + L2 * x)
    spectrum = np.linalg.eigvalsh(hessian)
    return Data(features, labels, x, spectrum[-1] / spectrum[0], np.sum(1 - L2 / spectrum))


def solver(method: Method, mesh: Mesh) -> Any:
    @jax.jit
    def fit(problem: problems.Problem, tol: Array) -> tuple[Array, Array, Array]:
        options = {"mesh": mesh, "tol": tol, "max_steps": MOST_STEPS, **method.options}
        solution = jsketch.solve(jax.random.key(0), problem, **options)
        return solution.x, solution.num_steps, solution.ok

    return fit


def count_solver(method: Method, fit: Any, data: Data, mesh: Mesh) -> dict[str, Any]:
    """At the loosest tolerance that reaches the target."""
    shard_over = mesh if method.is_sharded else None
    problem = problems.logistic(data.features, data.labels, l2=L2, shard_over=shard_over)
    program = fit.lower(problem, TOLERANCES[0]).compile()
    row = {"method": method.name, "rows": "sharded" if method.is_sharded else "on every device"}
    for tol in TOLERANCES:
        x, steps, ok = jax.device_get(program(problem, tol))
        if ok and (error := relative_error(x, data)) <= TARGET:
            traffic = _traffic.executed(program, problem, tol)
            # The last point is examined too, to tell that it is the last.
            return row | describe(steps, traffic, (steps + 1) * method.numbers_per_step, error)
    return row | {"error": relative_error(x, data)}


def lbfgs(mesh: Mesh, memory: int) -> Any:
    """One all-reduce for each evaluation. It is told the minimiser, so it stops for free."""

    def on_device(features: Array, labels: Array, minimizer: Array) -> tuple[Array, Array]:
        objective = summed_objective(features, labels)
        optimizer = optax.lbfgs(memory_size=memory)

        def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            x, state, count = carry
            value, gradient = optax.value_and_grad_from_state(objective)(x, state=state)
            update, state = optimizer.update(
                gradient, state, x, value=value, grad=gradient, value_fn=objective
            )
            return x + update, state, count + 1

        def is_far(carry: tuple[Array, Any, Array]) -> Array:
            distance = jnp.linalg.norm(carry[0] - minimizer)
            return (distance > TARGET * jnp.linalg.norm(minimizer)) & (carry[2] < MOST_STEPS)

        start = jnp.zeros_like(minimizer)
        x, _, count = lax.while_loop(is_far, step, (start, optimizer.init(start), jnp.int32(0)))
        return x, count

    rows, whole = PartitionSpec("rows"), PartitionSpec()
    specs: dict[str, Any] = {"in_specs": (rows, rows, whole), "out_specs": whole}
    return jax.jit(jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs))


def summed_objective(features: Array, labels: Array) -> Callable[[Array], Array]:
    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        margins = features @ x
        loss = optax.losses.sigmoid_binary_cross_entropy(margins, labels).sum()
        total = lax.psum(jnp.append((jax.nn.sigmoid(margins) - labels) @ features, loss), "rows")
        return total[-1] + L2 * x @ x / 2, total[:-1] + L2 * x

    objective = jax.custom_vjp(lambda x: value_and_gradient(x)[0])
    objective.defvjp(value_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    return objective


def count_lbfgs(fit: Any, data: Data, mesh: Mesh) -> dict[str, Any]:
    rows = jax.device_put((data.features, data.labels), NamedSharding(mesh, PartitionSpec("rows")))
    program = fit.lower(*rows, data.minimizer).compile()
    x, steps = jax.device_get(program(*rows, data.minimizer))
    traffic = _traffic.executed(program, *rows, data.minimizer)
    model = (steps + 1) * (len(x) + 1)
    return {"rows": "sharded"} | describe(steps, traffic, model, relative_error(x, data))


def relative_error(x: np.ndarray, data: Data) -> float:
    return float(np.linalg.norm(x - data.minimizer) / np.linalg.norm(data.minimizer))


def describe(steps: int, traffic: _traffic.Traffic, model: float, error: float) -> dict[str, Any]:
    return {
        "steps": steps,
        "rounds": traffic.rounds,
        "kB": traffic.num_bytes / 1e3,
        "kB by the model": 8 * model / 1e3,
        "error": error,
    }


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    _harness.main(measure)
