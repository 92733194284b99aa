"""`solve` under `vmap`.

There a branch runs both sides, which would mean every fallback at every step. So problems are
solved one after another, unless they are so small that a device would mostly wait between kernels.
Those run side by side without the fallbacks, and any that needed one is solved again alone.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jsketch._linalg import first_chosen
from jsketch._runtime import Status, compilation, control, device
from jsketch._solver import costs, program, routes, tuning
from jsketch._solver.program import Minimum
from jsketch._solver.settings import Settings
from jsketch.problems import Problem, point_shape, shape_of_rows

_alone = compilation.jit(program.minimize)
# Arrays the size of the features, of a factor and of the history that a step keeps alive.
_COPIES = 8


def minimize(key: Array, problem: Problem, settings: Settings) -> Minimum:
    if not _runs_side_by_side(problem, settings):
        return sequential_vmap(_alone)(key, problem, settings)
    batchable, at_once = custom_vmap(_alone), device.batch_size(_bytes_each(problem, settings))

    @batchable.def_vmap
    def batch(_: int, is_batched: list[Any], *args: Any) -> tuple[Minimum, Any]:
        # A further `vmap` takes turns, so that the memory stays that of one batch.
        found = sequential_vmap(functools.partial(_side_by_side, at_once, is_batched))(*args)
        return found, jax.tree.map(lambda _: True, found)

    return batchable(key, problem, settings)


def _runs_side_by_side(problem: Problem, settings: Settings) -> bool:
    # JAX cannot batch these loops inside a caller's `shard_map`.
    is_spread = problem._split or settings.mesh or jax.sharding.get_abstract_mesh().manual_axes
    rows = shape_of_rows(problem)
    if device.is_cpu() or is_spread or settings.ensemble or rows.matrix.is_sparse:
        return False
    factoring = rows.rank_bound * (rows.matrix.num_entries + rows.rank_bound**2 / 3)
    cost = math.prod(point_shape(problem)[1:]) * (costs.step_cost(rows) + factoring)
    is_brief = device.seconds(cost) <= tuning.LAUNCHES_PER_STEP * device.current().launch
    return is_brief and not routes.starts_cheaply(problem)


def _bytes_each(problem: Problem, settings: Settings) -> int:
    rows, shape = shape_of_rows(problem), point_shape(problem)
    system = (rows.num_rows + rows.rank_bound) * math.prod(shape)
    history = settings.max_steps * (1 + settings.keep_iterates * math.prod(shape))
    return _COPIES * (system + history) * rows.dtype.itemsize


def _side_by_side(at_once: int, is_batched: list[Any], *args: Any) -> Minimum:
    leaves, structure = jax.tree.flatten(args)
    flags = jax.tree.leaves(is_batched)
    mapped = {place: leaf for place, leaf in enumerate(leaves) if flags[place]}

    def arguments(own: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values())

    with control.leaving_out_fallbacks([]):
        found = lax.map(lambda own: program.minimize(*arguments(own)), mapped, batch_size=at_once)
    if not found.solution.status.size:
        return found
    lanes, count = first_chosen(found.solution.status == Status.ILL_CONDITIONED)

    def again(turn: Array, found: Minimum) -> Minimum:
        better = _alone(*arguments({place: leaf[lanes[turn]] for place, leaf in mapped.items()}))
        return jax.tree.map(lambda stacked, own: stacked.at[lanes[turn]].set(own), found, better)

    return lax.fori_loop(jnp.int32(0), count, again, found)
