"""Matrices, factorizations, leverage scores, conjugate gradients and power iteration."""

from jsketch._linalg import factor, krylov, leverage, ops
from jsketch._linalg.leverage import Leverage, approximate_leverage, exact_leverage
from jsketch._linalg.matrices import (
    convert,
    embedding,
    lost_columns,
    padding,
    placement,
    rounds,
    sampling,
    sharding,
    shifted,
)
from jsketch._linalg.matrices.base import (
    Matrix,
    first_chosen,
    fold_blocks,
    fold_chosen,
    rows_per_block,
)
from jsketch._linalg.matrices.borrowed import Loan
from jsketch._linalg.matrices.centering import Origin, uncentered
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.outer import Outer, OuterRows
from jsketch._linalg.matrices.rows import Rows
from jsketch._linalg.matrices.sampling import RowDistribution
from jsketch._linalg.matrices.sharding import BY_ROW, SAME, PerRow
from jsketch._linalg.pencil import Pencil
from jsketch._linalg.wide import Basis, is_wide, row_space
