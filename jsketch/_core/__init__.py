"""Foundations that know nothing of sketching: statuses, limits, checks and JAX plumbing."""

from jsketch._core import (
    blas,
    checks,
    compilation,
    control,
    device,
    linalg,
    progress,
    reprs,
    status,
    transforms,
)
from jsketch._core.hashing import fingerprint, hashed_key, hashed_uniform
from jsketch._core.pytrees import Memo, once, pytree, static
from jsketch._core.status import (
    BAD_INPUT,
    Status,
    StatusWarning,
    earliest,
    fail_if,
    first_failure,
    is_among,
    ok,
)
