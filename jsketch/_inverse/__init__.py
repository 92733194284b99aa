"""Workers that keep their factors, as an approximate inverse Hessian."""

from jsketch._inverse.api import InverseHessian, inverse_hessian
from jsketch._inverse.factors import (
    Factors,
    MeanInverse,
    may_precondition_by_factors,
    preconditioner,
)
from jsketch._inverse.in_place import InPlace, keep_in_place
