"""The outer iteration: one descent loop, two methods, and derivatives of the solution."""

from jsketch._solver import line_search, multinomial, program, staging
from jsketch._solver.api import solve
from jsketch._solver.solution import Solution
