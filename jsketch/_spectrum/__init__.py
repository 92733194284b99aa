"""The regularized Hessian's factor, leverage scores and d_λ."""

from jsketch._spectrum import factor, leverage
from jsketch._spectrum.leverage import Leverage, approximate_leverage, exact_leverage
from jsketch._spectrum.pencil import Pencil
from jsketch._spectrum.wide import Basis, is_wide, row_space
