"""The outer iteration: one descent loop, its methods, paths and derivatives."""

from jsketch._linalg import krylov
from jsketch._solver import costs, eager, line_search, tuning
from jsketch._solver.api import solve
from jsketch._solver.paths.api import follow_now, solve_path
from jsketch._solver.settings import Settings
from jsketch._solver.solution import Solution
