"""What runs the workers of `jsketch/estimators.py`: factors, batches, devices and error bars."""

from jsketch._workers import driver, single
from jsketch._workers.any_count import for_any_count, keeping_no_factors, room_for_factors
from jsketch._workers.average import Average, Averager, System, Total
from jsketch._workers.ensemble import Ensemble, LocalL2, checked_ensemble, status_of_l2
from jsketch._workers.estimate import Estimate, as_estimate, at_point, raising, transformable
from jsketch._workers.factor import Factor, SketchedSystem, is_dual
from jsketch._workers.moments import pooled
from jsketch._workers.pool import (
    RESULT_COPIES,
    Draw,
    Pool,
    Regularizer,
    Worker,
    effective_dimension_for,
)
from jsketch._workers.schedule import Schedule
from jsketch._workers.single import Sensitivity
from jsketch._workers.streaming import Stream
