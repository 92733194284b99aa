"""Reads a program lowered for CUDA: how often each of its operations runs, one after another."""

import functools
import operator
import re
import types
from collections import Counter
from unittest import mock

import jax
import numpy as np

# What JAX takes by default of an H100's memory, and of a T4's.
H100_BYTES, T4_BYTES = 60 * 10**9, 12 * 10**9


def pretend_gpu(monkeypatch, num_bytes):
    """jsketch then shapes its programs for a GPU with this much memory."""
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": num_bytes})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])


def for_cuda(function, *arguments):
    # A real callback can be lowered only for a device that is present.
    def callback(_, results, *args, vmap_method):
        return jax.ffi.ffi_call("callback", results, vmap_method=vmap_method)(*args)

    with mock.patch.object(jax, "pure_callback", callback):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))


def operations(lowered, open_ended):
    """Counts by name, a custom call by its target's, with "trip" for a trip of any loop.

    Of a conditional's branches, the one with the most of an operation counts.

    Args:
        open_ended: The trips to assume for a loop whose length depends on the data.
    """
    module = lowered.compiler_ir()
    functions = {op.attributes["sym_name"].value: op.operation for op in module.body.operations}

    def inside(region):
        ops = (op.operation for block in region.blocks for op in block.operations)
        return sum(map(count, ops), Counter())

    def count(op):
        if op.name == "func.call":
            return inside(functions[op.attributes["callee"].value].regions[0])
        if op.name == "stablehlo.while":
            trips, body = _fixed_trips(op) or open_ended, inside(op.regions[1]) + Counter(trip=1)
            return Counter({name: trips * times for name, times in body.items()})
        if op.name == "stablehlo.case":
            return functools.reduce(operator.or_, map(inside, op.regions))
        is_call = op.name == "stablehlo.custom_call"
        return Counter([op.attributes["call_target_name"].value if is_call else op.name])

    return inside(functions["main"].regions[0])


def _fixed_trips(loop):
    """The bound of a loop whose whole condition is `counter < constant`."""
    ops = [op.operation for op in loop.regions[0].blocks[0].operations]
    if [op.name for op in ops] != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]:
        return None
    bound = re.search(r"dense<(\d+)> : tensor<i", str(ops[0].attributes["value"]))
    return bound and int(bound[1])


def largest_array(text):
    """The most entries of any array in this part of a program."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    return max(int(np.prod([int(side) for side in shape.split("x")[:-1]])) for shape in shapes)


def matching(counts, pattern):
    return sum(times for name, times in counts.items() if re.search(pattern, name))
