"""Gauss-Newton steps on whichever batch a training loop brings, the same one or a new one."""

from jsketch._solver.training.batch import Batch
from jsketch._solver.training.step import Carry, Options, Report, take_step
