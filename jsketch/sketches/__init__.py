"""Sketches: small immutable descriptions of a random m × n matrix S with E[SᵀS] = I.

Only `__all__` is public. The other names are for the library's higher layers.
"""

from jsketch._linalg import Rows
from jsketch.sketches._base import (
    BuiltIn,
    Prepared,
    Shortcut,
    Sketch,
    Workload,
    require_sketch,
    system_entries,
)
from jsketch.sketches._bernoulli import bernoulli, bernoulli_sample
from jsketch.sketches._custom import custom
from jsketch.sketches._drawn import require_memory
from jsketch.sketches._hadamard import hadamard
from jsketch.sketches._less import less
from jsketch.sketches._operator import Operator, RowOperator
from jsketch.sketches._partition import (
    Partition,
    Portion,
    affordable_rows,
    partition,
    rows_per_worker,
)
from jsketch.sketches._priority import Priority
from jsketch.sketches._projection import gaussian, rademacher
from jsketch.sketches._reweighted import reweighted
from jsketch.sketches._row_sampling import (
    ByCurvature,
    Uniform,
    leverage,
    row_norm,
    row_sampling,
    uniform,
)
from jsketch.sketches._sparse_sign import sparse_sign
from jsketch.sketches._surrogate import Surrogate, surrogate

__all__ = [
    "Operator",
    "RowOperator",
    "Rows",
    "Sketch",
    "bernoulli",
    "custom",
    "gaussian",
    "hadamard",
    "less",
    "leverage",
    "partition",
    "rademacher",
    "reweighted",
    "row_norm",
    "row_sampling",
    "sparse_sign",
    "surrogate",
    "uniform",
]


def __dir__() -> list[str]:
    return __all__
