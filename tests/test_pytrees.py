"""`jit` tells programs apart by pytree structure, so no two of our classes may share one."""

import dataclasses
import importlib
import inspect
import itertools
import pkgutil

import jax

import jsketch
from jsketch import sketches


def blank(cls):
    """An instance with the same value in every field, so that only its class sets it apart."""
    node = object.__new__(cls)
    for field in dataclasses.fields(cls):
        object.__setattr__(node, field.name, 0)
    return node


def pytree_classes():
    names = [module.name for module in pkgutil.walk_packages(jsketch.__path__, "jsketch.")]
    return {
        value
        for name in names
        for value in vars(importlib.import_module(name)).values()
        if isinstance(value, type) and value.__module__ == name
        if not inspect.isabstract(value)
        if dataclasses.is_dataclass(value) and jax.tree_util.is_tree_node(value)
    }


def test_no_two_classes_have_equal_structures():
    structures = {cls: jax.tree.structure(blank(cls)) for cls in pytree_classes()}
    assert {type(sketches.uniform(1)), jsketch.Estimate} <= set(structures)
    pairs = itertools.combinations(structures, 2)
    assert [(a, b) for a, b in pairs if structures[a] == structures[b]] == []
    assert all(structure == jax.tree.structure(blank(cls)) for cls, structure in structures.items())


def test_sketches_of_one_size_have_different_structures():
    makers = sketches.uniform, sketches.row_norm, sketches.sparse_sign
    for wrap in (lambda sketch: sketch), (lambda sketch: {"nested": [sketch]}):
        for a, b in itertools.product(makers, repeat=2):
            assert (jax.tree.structure(wrap(a(8))) == jax.tree.structure(wrap(b(8)))) == (a is b)
    surrogates = [sketches.surrogate(make(8)) for make in makers[:2]]
    assert jax.tree.structure(surrogates[0]) != jax.tree.structure(surrogates[1])
