"""Derivatives of the minimiser, from the condition that the gradient stays zero there."""
