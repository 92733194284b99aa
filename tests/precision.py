"""Bounds for the type in force: float32, or float64 in a test with that marker."""

import functools

import jax
import numpy as np
import pytest

EPS = float(np.finfo(np.float32).eps)
# What float32 leaves of a short sum, or of a solve with a condition number in the tens.
ROUNDING = 100 * EPS
# The manual's default `tol` in float32.
TOL = 1e-4


def by_type(float32, float64):
    return float64 if jax.config.jax_enable_x64 else float32


def in_float64(*values, marks=(), **options):
    """A case of `parametrize` that has the marker."""
    return pytest.param(*values, marks=[pytest.mark.float64, *marks], **options)


# Runs a test twice. The marker sets the type, and the fixture only lends its name to the cases.
both_types = pytest.mark.parametrize("precision", ["float32", in_float64("float64")], indirect=True)


def rounded(array):
    """The values that a problem will hold, in float64 for the reference."""
    return np.asarray(array, by_type(np.float32, float)).astype(float)


def cache(function):
    """As `functools.cache`, but no result passes from one type to the other."""
    caches = functools.cache(function), functools.cache(function)
    return lambda *args, **options: by_type(*caches)(*args, **options)


def assert_close(found, expected, within=ROUNDING, **float64):
    """In float32, `within` a share of the largest entry, since rounding is relative to that.

    In float64 it is `assert_allclose` with the other keywords. In neither does NaN equal NaN.
    """
    largest = np.abs(np.asarray(expected, float)).max(initial=0)
    options = {name: float64[name] for name in ("strict", "err_msg") if name in float64}
    options |= by_type({"rtol": 0, "atol": within * largest}, float64)
    np.testing.assert_allclose(found, expected, equal_nan=False, **options)
