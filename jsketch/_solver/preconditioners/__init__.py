"""Approximate inverse Hessians for the accelerated method, one kind a file."""
