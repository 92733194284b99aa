"""Gauss-Newton steps on whichever batch a training loop brings, the same one or a new one."""

from jsketch._solver.training import direct
from jsketch._solver.training.batch import Batch
from jsketch._solver.training.carry import Carry
from jsketch._solver.training.step import Options, Report, take_step
from jsketch._solver.training.tuning import SPIKE
