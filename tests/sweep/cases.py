"""Seeded problems with the columns that real tables have."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

SHAPES = {"tall": (120, 10), "square": (16, 16), "wide": (16, 40)}
STORAGES = ("dense", "sparse", "sharded")
L2S = (0.0, 1e-9, 1e-6, 1e-3, 0.1, 1.0, 1.0, 1e3, 1e6)
# A sparse matrix stores these leading columns whole, and the next but for one entry.
_FULL_COLUMNS = 4


class Layout(NamedTuple):
    """What one compiled program serves."""

    shape: str
    dtype: str
    intercept: bool
    loss: str
    storage: str

    def __str__(self):
        return "-".join([*self[:2], "intercept" if self.intercept else "origin", *self[3:]])


def layouts():
    """Four for each shape, precision and intercept, with the losses and storages taking turns."""
    found = []
    kinds = itertools.product(SHAPES, ("float32", "float64"), (True, False))
    for turn, kind in enumerate(kinds):
        found += [
            Layout(*kind, "ridge", "dense"),
            Layout(*kind, "ridge", STORAGES[1 + (turn + turn // 2) % 2]),
            Layout(*kind, "logistic", STORAGES[turn % 3]),
            Layout(*kind, ("poisson", "huber")[(turn + turn // 2) % 2], STORAGES[(turn + 1) % 3]),
        ]
    return found


@dataclasses.dataclass(frozen=True)
class Case:
    """`stored` is what a sparse matrix keeps, and `traits` says what was done to the data."""

    layout: Layout
    features: np.ndarray
    stored: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    l2: float
    traits: tuple


def _stored(layout):
    """The same number of entries for every case, since that number is part of the shape."""
    n, d = SHAPES[layout.shape]
    if layout.storage != "sparse":
        return np.ones((n, d), bool)
    stored = np.random.default_rng(0).random((n, d)) < 0.6
    stored[:, : _FULL_COLUMNS + 1], stored[1, _FULL_COLUMNS], stored[-1] = True, False, stored[0]
    return stored


def draw(layout, seed):
    random = np.random.default_rng([seed, *str(layout).encode()])
    (n, d), stored, traits = SHAPES[layout.shape], _stored(layout), []

    def happens(trait, chance):
        traits.extend([trait] * (happened := random.random() < chance))
        return happened

    def some(among=d):
        count = random.choice([1, 1, 2, 3, among // 2, among])
        return random.choice(among, count, replace=False)

    features = random.normal(size=(n, d)) * stored
    if happens("rare", 0.25):
        for column in random.choice(d, 2):
            rows = random.choice(np.flatnonzero(stored[:, column]), random.integers(1, 4))
            features[:, column] = np.isin(np.arange(n), rows)
    signal = features @ random.normal(size=d) / d**0.5
    digits = np.finfo(layout.dtype).precision
    # Without an intercept, a large mean is plain ill-conditioning.
    if happens("shifted", 0.5):
        columns = some(_FULL_COLUMNS + 1 if layout.storage == "sparse" else d)
        most = digits - 1 if layout.intercept else digits / 4
        features[:, columns] += 10 ** random.uniform(0, most, len(columns))
    if happens("scaled", 0.4):
        columns = some()
        features[:, columns] *= 10 ** random.uniform(-3, 6, len(columns))
        if layout.loss == "ridge" and happens("with the targets", 0.3):
            signal = (features - features.mean(axis=0)) @ random.normal(size=d) / d**0.5
    if happens("outlier", 0.1):
        features[random.integers(2, n), random.integers(_FULL_COLUMNS)] = 999_999
    if happens("constant", 0.2):
        features[:, random.integers(_FULL_COLUMNS)] = random.choice([0, 0.3, 1, 2010])
    if happens("repeated", 0.25):
        source, copy = random.choice(_FULL_COLUMNS, 2, replace=False)
        features[:, copy] = features[:, source] * random.choice([1, 1, -2, 1024])

    targets, weights = _targets(random, layout, signal), np.ones(n)
    if happens("weighted", 0.4):
        weights = np.exp(random.normal(size=n))
    if happens("zero weights", 0.25):
        weights[random.choice(np.arange(2, n), n // 5)] = 0
    if happens("repeated row", 0.2):
        features[-1] = features[0]
        targets[-1] = targets[-1] if happens("with another target", 0.5) else targets[0]
    arrays = (np.asarray(part, layout.dtype) for part in (features * stored, targets, weights))
    features, targets, weights = arrays
    l2 = float(np.dtype(layout.dtype).type(random.choice(L2S)))
    return Case(layout, features, stored, targets, weights, l2, tuple(traits))


def _targets(random, layout, signal):
    n = len(signal)
    if layout.loss == "logistic":
        return np.append([0, 1], (signal + random.logistic(size=n) > 0)[2:]).astype(float)
    if layout.loss == "poisson":
        return random.poisson(np.exp(1 + signal)) + float(random.integers(2))
    if layout.loss == "huber":
        return random.choice([1, 30]) * (signal + random.standard_t(2, n))
    level = random.choice([0, 3, 1e4]) if layout.intercept else 0
    return level + signal + random.choice([1, 0.01]) * random.normal(size=n)


def shifted(case):
    """The same problem but for its intercept, with the amount taken off each column."""
    features = case.features
    moved = features - features[0]
    # Knuth's two-sum: a column is moved only if that rounds nothing.
    virtual = moved - features
    rounding = (features - (moved - virtual)) - (features[0] + virtual)
    shift = np.where(case.stored.all(axis=0) & ~rounding.any(axis=0), features[0], 0)
    return dataclasses.replace(case, features=features - shift), shift


def permuted(case, order):
    return dataclasses.replace(case, features=case.features[:, order], stored=case.stored[:, order])


def as_softmax(case, parts):
    """A logistic case with each class in equal parts, and each row once in each part of its class.

    Each column of the minimiser is then ±x/2. With several parts the residuals no longer vanish
    where the classes are separable, so rounding costs far more digits than it does for x.
    """
    return dataclasses.replace(
        case,
        layout=case.layout._replace(loss="softmax"),
        features=np.tile(case.features, (parts, 1)),
        stored=np.tile(case.stored, (parts, 1)),
        targets=np.concatenate([parts * case.targets + part for part in range(parts)]),
        weights=np.tile(case.weights / parts, parts),
        l2=2 * case.l2 / parts,
    )


def merged(case):
    """A repeated row as one row of twice the weight, or None if the case has none."""
    rows = np.column_stack([case.features, case.targets, case.weights])
    if (rows[0] != rows[-1]).any():
        return None
    weights = case.weights.copy()
    weights[0], weights[-1] = 2 * weights[0], 0
    return dataclasses.replace(case, weights=weights)
