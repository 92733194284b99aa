"""Counter-based random numbers: each depends on a seed and a position, never on the batch."""

import enum

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Stream(enum.IntEnum):
    """The independent uses of one draw's seed."""

    KEEP = enum.auto()
    PROPOSE = enum.auto()
    ACCEPT = enum.auto()
    SIGNS = enum.auto()
    DIRECTION = enum.auto()
    TILT = enum.auto()


def words(seeds: np.ndarray, stream: Stream, count: int, start: np.ndarray | int = 0) -> np.ndarray:
    """Returns uint64 `[len(seeds), count]`: each seed's SplitMix64 stream, from `start` on."""
    origins = _mix(_mix(seeds + _GOLDEN) + np.uint64(stream))
    origins += np.full(len(seeds), start, np.uint64) * _GOLDEN
    return _mix(origins[:, None] + np.arange(count, dtype=np.uint64) * _GOLDEN)


def uniforms(
    seeds: np.ndarray, stream: Stream, count: int, start: np.ndarray | int = 0
) -> np.ndarray:
    """Returns `words` as floats strictly between 0 and 1."""
    bits = words(seeds, stream, count, start)
    # As the mantissa of a number in [1, 2), which is faster than converting an integer.
    bits >>= np.uint64(12)
    bits |= np.float64(1).view(np.uint64)
    return bits.view(np.float64) - (1 - 2.0**-53)


def invert_cumulative(cumulative: np.ndarray, which: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Returns the first position at which row `which` of `cumulative` exceeds `levels`.

    This is `searchsorted` over many tables at once. An item of zero weight is never returned for
    a level below the table's total.
    """
    flat, length = cumulative.reshape(-1), cumulative.shape[1]
    starts = which * length
    positions = np.broadcast_to(starts, levels.shape).copy()
    while length > 1:
        half = length // 2
        positions += (flat[half - 1 :].take(positions, mode="clip") <= levels) * half
        length -= half
    return positions - starts


def _mix(state: np.ndarray) -> np.ndarray:
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state
