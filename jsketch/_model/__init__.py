"""Losses, and the objective that they define on the features."""
