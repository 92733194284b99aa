"""Softmax regression on the solver's loop, by truncated Newton steps."""
