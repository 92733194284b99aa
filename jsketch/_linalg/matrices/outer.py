"""Rows made of outer products, as a dense layer's gradients are, which are never multiplied out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._runtime import pytree


class Outer(NamedTuple):
    """Row i is Σₜ left[i, t] ⊗ right[i, t], flattened."""

    left: Array
    right: Array

    @property
    def width(self) -> int:
        return self.left.shape[-1] * self.right.shape[-1]


@pytree
class OuterRows:
    """An m × d matrix in blocks of columns, each an array or an `Outer`."""

    blocks: tuple[Array | Outer, ...]

    @property
    def shape(self) -> tuple[int, int]:
        first = self.blocks[0]
        return len(first.left if isinstance(first, Outer) else first), sum(self._widths)

    @property
    def _widths(self) -> list[int]:
        return [b.width if isinstance(b, Outer) else b.shape[1] for b in self.blocks]

    def split(self, columns: Array) -> list[Array]:
        """The d entries or rows that belong to each block."""
        return jnp.split(columns, np.cumsum(self._widths)[:-1])

    def __matmul__(self, columns: Array) -> Array:
        def product(block: Array | Outer, part: Array) -> Array:
            if not isinstance(block, Outer):
                return block @ part
            part = part.reshape(block.left.shape[-1], block.right.shape[-1], -1)
            return jnp.sum(jnp.tensordot(block.left, part, 1) * block.right[..., None], (1, 2))

        parts = self.split(columns)
        return sum(map(product, self.blocks[1:], parts[1:]), product(self.blocks[0], parts[0]))

    def __rmatmul__(self, rows: Array) -> Array:
        def product(block: Array | Outer) -> Array:
            if not isinstance(block, Outer):
                return rows @ block
            weighted = rows[:, :, None, None] * block.right
            return jnp.einsum("mta,kmtb->kab", block.left, weighted).reshape(len(rows), -1)

        return jnp.concatenate(list(map(product, self.blocks)), axis=1)

    def kernel(self) -> Array:
        """The matrix times its transpose, by ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩⟨b, d⟩."""

        def product(block: Outer) -> Array:
            m, terms, _ = block.left.shape
            left, right = (side.reshape(m * terms, -1) for side in block)
            return ((left @ left.T) * (right @ right.T)).reshape(m, terms, m, terms).sum((1, 3))

        terms = [product(block) for block in self.blocks if isinstance(block, Outer)]
        if dense := [block for block in self.blocks if not isinstance(block, Outer)]:
            joined = jnp.concatenate(dense, axis=1)
            terms.append(joined @ joined.T)
        return sum(terms[1:], terms[0])
