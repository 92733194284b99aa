"""Dense, sparse or sharded features behind a few products."""

from jsketch._matrix import (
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
from jsketch._matrix.base import Matrix, first_chosen, fold_blocks, fold_chosen, rows_per_block
from jsketch._matrix.borrowed import Loan
from jsketch._matrix.centering import Origin, uncentered
from jsketch._matrix.dense import Dense
from jsketch._matrix.outer import Outer, OuterRows
from jsketch._matrix.rows import Rows
from jsketch._matrix.sampling import RowDistribution
from jsketch._matrix.sharding import BY_ROW, SAME, PerRow
