"""Foundations that know nothing of sketching: statuses, limits, checks and JAX plumbing."""

from jsketch._runtime import (
    blas,
    checks,
    compilation,
    control,
    device,
    progress,
    reprs,
    status,
    transforms,
)
from jsketch._runtime.hashing import fingerprint, hashed_key, hashed_uniform
from jsketch._runtime.pytrees import Memo, once, pytree, static
from jsketch._runtime.status import (
    BAD_INPUT,
    Status,
    StatusWarning,
    earliest,
    fail_if,
    first_failure,
    is_among,
    ok,
)
