"""Algorithm 1's rounds, on samples of whatever size d_λ makes them."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from jsketch._runtime import Status
from jsketch.dpp._host.factors import Matrix, safe_cholesky
from jsketch.dpp._host.indices import draw_from_factors
from jsketch.dpp._host.spectrum import chunks

# About one round in three is accepted, so running out means that C is far off.
MOST_ROUNDS = 200
_SAMPLE_COPIES, _WORDS_PER_CANDIDATE = 5, 4


class Proposal(NamedTuple):
    """What the preprocessing found.

    Attributes:
        take: Gives the rows with these indices.
        transform: Whitens a row.
        penalty: λI in those coordinates.
        scores: For each row, at least its whitened squared norm over `slack`.
        cumulative: Their running sum.
        penalty_factor: The penalty's upper Cholesky factor, if it is safe to invert.
    """

    take: Callable[[np.ndarray], Matrix]
    transform: np.ndarray
    penalty: np.ndarray
    scores: np.ndarray
    cumulative: np.ndarray
    slack: float
    penalty_factor: np.ndarray | None

    @classmethod
    def of(cls, take: Callable[[np.ndarray], Matrix], slack: float, *estimates: np.ndarray) -> Self:
        """From the transform, the penalty and the scores, in any precision."""
        transform, penalty, scores = (np.asarray(part, np.float64) for part in estimates)
        if not (np.isfinite(penalty).all() and np.isfinite(scores).all()):
            raise FloatingPointError("Algorithm 1's preprocessing has failed.")
        return cls(take, transform, penalty, scores, scores.cumsum(), slack, safe_cholesky(penalty))

    @property
    def oversampling(self) -> float:
        """The paper's r."""
        return max(self.cumulative[-1], 1)

    @property
    def mean_size(self) -> float:
        """Of an intermediate sample, about d_λ²."""
        return self.oversampling * math.exp(1 / self.oversampling) * self.cumulative[-1]

    @property
    def draw_bytes(self) -> float:
        entries = _SAMPLE_COPIES * min(self.mean_size, len(self.scores)) * len(self.transform)
        return 8 * (entries + _WORDS_PER_CANDIDATE * self.slack * self.mean_size)


def draw_by_rounds(
    proposal: Proposal, seeds: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns for each seed int32 indices `[width]` padded with -1, their number and a status."""
    indices = np.full((len(seeds), width), -1, np.int32)
    sizes, statuses = np.zeros((2, len(seeds)), np.int32)
    for draw, seed in enumerate(seeds):
        items, statuses[draw] = _draw_one(proposal, seed)
        indices[draw, : len(items)], sizes[draw] = items[:width], len(items)
    return indices, sizes, statuses


def _draw_one(proposal: Proposal, seed: int) -> tuple[np.ndarray, Status]:
    random, nothing = np.random.default_rng(seed), np.empty(0, np.int32)
    for _ in range(MOST_ROUNDS):
        if (found := _intermediate_sample(proposal, random)) is None:
            return nothing, Status.SCORE_BOUND_BROKEN
        numbers, sample = found
        excess = np.vdot(sample, sample) + proposal.penalty.trace() - len(proposal.penalty)
        sample, penalty, log_scale = _smaller_form(proposal, sample)
        try:
            lower = np.linalg.cholesky(sample.T @ sample + penalty)
        except np.linalg.LinAlgError:  # Its determinant, and so its chance, is zero.
            continue
        if -random.exponential() < 2 * np.log(lower.diagonal()).sum() + log_scale - excess:
            return numbers[_draw_within(sample, lower, seed)], Status.OK
    return nothing, Status.SAMPLER_FAILED


def _intermediate_sample(
    proposal: Proposal, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Row numbers and their whitened, rescaled rows; or None if a score is above its bound.

    A DPP never takes two copies of a row, so copies are merged into one of their total weight.
    """
    total, d, r = proposal.cumulative[-1], len(proposal.transform), proposal.oversampling
    levels = total * random.random(random.poisson(proposal.slack * proposal.mean_size))
    candidates = proposal.cumulative.searchsorted(np.sort(levels), "right")
    candidates, counts = np.unique(candidates, return_counts=True)
    numbers, sample = [candidates[:0]], [np.empty((0, d))]
    for block in chunks(len(candidates), d):
        whitened = proposal.take(candidates[block]) @ proposal.transform
        exact = np.einsum("td,td->t", whitened, whitened)
        chances = exact / (proposal.slack * proposal.scores[candidates[block]])
        if (chances > 1).any():
            return None
        copies = random.binomial(counts[block], chances)
        kept = copies > 0
        numbers.append(candidates[block][kept])
        sample.append(whitened[kept] * np.sqrt(copies[kept] / (r * exact[kept]))[:, None])
    return np.concatenate(numbers), np.concatenate(sample)


def _smaller_form(proposal: Proposal, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A sample and a penalty with the same DPP, and the log of what det M loses by the change.

    With t < d rows they have t columns, which spares each round a d × d factorization.
    """
    if (factor := proposal.penalty_factor) is None or len(sample) >= len(factor):
        return sample, proposal.penalty, 0
    columns = scipy.linalg.solve_triangular(factor, sample.T, trans="T", check_finite=False)
    square = np.asarray(np.linalg.qr(columns, mode="r")).T
    return square, np.eye(len(sample)), 2 * np.log(factor.diagonal()).sum()


def _draw_within(sample: np.ndarray, lower: np.ndarray, seed: int) -> np.ndarray:
    """Positions in `sample`, from the DPP whose marginal kernel is sample M⁻¹ sampleᵀ."""
    if not len(sample):
        return np.empty(0, np.int32)
    root = scipy.linalg.solve_triangular(lower, sample.T, lower=True, check_finite=False)
    if len(sample) < len(root):  # The same kernel, with a smaller eigenproblem.
        root = np.asarray(np.linalg.qr(root, mode="r"))
    (chosen,), (size,) = draw_from_factors(root.T[None], np.array([seed], np.uint64), len(root))
    return chosen[:size]
