"""Short reprs. A pytree's leaves may be tracers, a `vmap`'s batch, or anything else at all."""

from typing import Any

import jax


def number(value: Any) -> str:
    """A known number itself, and otherwise its type and shape."""
    if not hasattr(value, "dtype"):
        return str(value)
    if not value.shape and not isinstance(value, jax.core.Tracer | jax.ShapeDtypeStruct):
        return f"{value.item():{'.4g' if value.dtype.kind == 'f' else ''}}"
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"


def layout(array: Any) -> dict[str, Any]:
    return {name: getattr(array, name, None) for name in ("shape", "dtype")}


def call(name: str, *arguments: Any, **fields: Any) -> str:
    named = [f"{key}={value}" for key, value in fields.items() if value is not None]
    return f"{name}({', '.join([*map(str, arguments), *named])})"
