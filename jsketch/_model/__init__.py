"""Losses, and the objective that they define on the features."""

from jsketch._model import losses
from jsketch._model.objective import Objective, Point
from jsketch._model.padding import Limits, padded, placed
from jsketch._model.problem import (
    Problem,
    as_columns,
    checked_point,
    features_only,
    point_shape,
    refuse_softmax,
    require_problem,
    run,
    split_over,
)
from jsketch._model.softmax import Classes, Softmax
from jsketch._model.stages import Output, Stages, in_stages, shape_of_rows
