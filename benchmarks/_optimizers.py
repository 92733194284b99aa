"""Adam, L-BFGS and the Newton sketch behind one interface, and the loops that time them."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jsketch
from benchmarks import _harness
from benchmarks._models import Task

# Between two looks at the clock Adam sees this many examples, so that Python costs it nothing.
_EXAMPLES_PER_TURN = 100_000


class Method(NamedTuple):
    """`turn(params, state, data, progress)` also returns the objective at the given `params`."""

    name: str
    init: Callable[[Any], Any]
    turn: Any


def adam(task: Task, rate: float, batch_size: int | None = None, decays: bool = True) -> Method:
    """The rate decays as a cosine of the progress, which is the share of the time that is spent."""
    moments, n = optax.scale_by_adam(), len(task.data[1])

    def turn(params: Any, state: Any, data: Any, progress: Array) -> Any:
        size = rate * jnp.cos(jnp.pi / 2 * progress * decays) ** 2

        def step(carry: Any, batch: Any) -> Any:
            params, state = carry
            grads = jax.grad(task.objective)(params, data if batch is None else batch)
            updates, state = moments.update(grads, state)
            return (optax.tree.add_scale(params, -size, updates), state), None

        steps, batches = math.ceil(_EXAMPLES_PER_TURN / (batch_size or n)), None
        if batch_size:
            rows = jax.random.randint(jax.random.key(state.count), (steps, batch_size), 0, n)
            batches = jax.tree.map(lambda part: part[rows], data)
        return *jax.lax.scan(step, (params, state), batches, steps)[0], task.objective(params, data)

    name = f"Adam, {'cosine' if decays else 'constant'} {rate:g}, batch {batch_size or n:,}"
    return Method(name, moments.init, jax.jit(turn))


def lbfgs(task: Task, memory: int) -> Method:
    optimizer = optax.lbfgs(memory_size=memory)

    def turn(params: Any, state: Any, data: Any, _: Array) -> Any:
        objective = functools.partial(task.objective, batch=data)
        value, grads = optax.value_and_grad_from_state(objective)(params, state=state)
        extras = {"value": value, "grad": grads, "value_fn": objective}
        updates, state = optimizer.update(grads, state, params, **extras)
        return optax.apply_updates(params, updates), state, value

    return Method(f"L-BFGS, memory {memory}", optimizer.init, jax.jit(turn))


def newton_sketch(task: Task) -> Method:
    optimizer = jsketch.optimizers.newton_sketch(task.predict, task.loss, l2=task.l2)
    return plain("Newton sketch", task, optimizer)


def plain(name: str, task: Task, optimizer: optax.GradientTransformationExtraArgs) -> Method:
    """One update a turn, as in a user's loop."""

    def turn(params: Any, state: Any, batch: Any, _: Array) -> Any:
        value, grads = jax.value_and_grad(task.objective)(params, batch)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        return optax.apply_updates(params, updates), state, value

    return Method(name, optimizer.init, jax.jit(turn))


@dataclasses.dataclass
class Run:
    """After `turns` turns and `seconds`, which leave out compilation. `least` is the objective."""

    params: Any
    least: float = math.inf
    turns: int = 0
    seconds: float = 0.0
    failures: int = 0


def on_whole_data(method: Method, task: Task, seconds: float, target: float = 0.0) -> Run:
    """Until the time is up or the objective is at the target; if it never is, `seconds` is inf."""
    run, state = Run(task.params), method.init(task.params)
    turn = compiled(method, task, task.data)
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        params, state, value = turn(run.params, state, task.data, elapsed / seconds)
        run.least = min(run.least, float(value))
        if run.least <= target:
            return dataclasses.replace(run, seconds=elapsed)
        run.params, run.turns = params, run.turns + 1
        run.failures += bool(getattr(state, "status", 0))
    return dataclasses.replace(run, seconds=math.inf)


def on_minibatches(method: Method, task: Task, batch_size: int, epochs: int, seed: int) -> Run:
    """`least` is the objective on the whole data at the end."""
    random, n = np.random.default_rng(seed), len(task.data[1])
    data, run, state = jax.device_get(task.data), Run(task.params), method.init(task.params)
    turn, statuses = compiled(method, task, tuple(part[:batch_size] for part in data)), []
    for _ in range(epochs):
        order = random.permutation(n)[: n - n % batch_size].reshape(-1, batch_size)
        batches = jax.device_put([tuple(part[rows] for part in data) for rows in order])
        start = time.perf_counter()
        for batch in batches:
            run.params, state, _ = turn(run.params, state, batch, 0.0)
            statuses.append(getattr(state, "status", 0))
        jax.block_until_ready(run.params)
        run.seconds += time.perf_counter() - start
    run.least, run.turns = float(task.objective(run.params, task.data)), len(statuses)
    run.failures = sum(map(bool, statuses))
    return run


def compiled(method: Method, task: Task, batch: Any) -> Callable[..., Any]:
    """Ready to run. A second turn may see other weak types than the first, and compile again."""
    params, state = task.params, method.init(task.params)
    for _ in range(2):
        params, state, _ = jax.block_until_ready(method.turn(params, state, batch, 0.0))
    return method.turn


def seconds_to_compile(method: Method, task: Task, batch: Any) -> float:
    """With tracing, and the gradient."""
    state = method.init(task.params)
    jax.clear_caches()
    return _harness.timed(lambda: method.turn.lower(task.params, state, batch, 0.0).compile())[0]
