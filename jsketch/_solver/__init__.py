"""The outer iteration: one descent loop, two methods, and derivatives of the solution."""

from jsketch._solver import eager, line_search, methods, training
from jsketch._solver.api import solve
from jsketch._solver.paths.api import follow_now, solve_path
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
