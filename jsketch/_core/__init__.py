"""Foundations that know nothing of sketching: statuses, limits, checks and JAX plumbing."""
