"""What JAX can pass from one program to the next: frozen dataclasses, and memos."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")
Memo = dict[str, Any]


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T], *, keeps_repr: bool = False) -> type[T]:
    """Like `register_dataclass`, but with the class as part of the structure.

    JAX ignores the class when it compares two registered dataclasses, so `jit` would run the
    program of one for another with the same fields.
    """
    lists_fields = cls.__repr__ is object.__repr__ or (
        dataclasses.is_dataclass(cls) and not keeps_repr
    )
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, repr=lists_fields)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, (cls, *(getattr(node, name) for name in fixed))

    def unflatten(structure: Any, children: Any) -> T:
        node = object.__new__(cls)  # A `__post_init__` must run only once.
        vars(node).update(zip(fixed + traced, (*structure[1:], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def once(memo: Memo | None, name: str, compute: Callable[[], T]) -> T:
    """`compute()`, unless an earlier stage has left its arrays in the memo.

    Functions cannot pass between programs. So each stage builds them anew, around these arrays.
    """
    if memo is None:
        return compute()
    if name not in memo:
        memo[name] = compute()
    return memo[name]
