"""The one route to an approximate inverse Hessian: prepare, draw, factor, apply and average."""

from jsketch._workers import single
from jsketch._workers.any_count import for_any_count, keeping_no_factors
from jsketch._workers.average import Average, System, require_room_to_keep
from jsketch._workers.ensemble import Ensemble, LocalL2, checked_ensemble, status_of_l2
from jsketch._workers.factor import Factor, is_dual
from jsketch._workers.in_place import InPlace, keep_in_place
from jsketch._workers.inverse import (
    Factors,
    MeanInverse,
    keep_factors,
    may_precondition_by_factors,
    preconditioner,
)
from jsketch._workers.moments import Weights, pooled
from jsketch._workers.pool import Pools, Regularizer, prepare
from jsketch._workers.single import Sensitivity
from jsketch._workers.streaming import Stream, stream
