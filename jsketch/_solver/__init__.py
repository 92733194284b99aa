"""The outer iteration: one descent loop, two methods, and derivatives of the solution."""
