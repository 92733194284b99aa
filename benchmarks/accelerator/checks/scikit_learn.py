"""The four scikit-learn estimators, on float32 features."""

import importlib
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.accelerator.checks._shared import L2, close, data, reference
from benchmarks.accelerator.parts import SKIPPED, Jobs, Row, Settings


def jobs(settings: Settings) -> Jobs:
    # The grids' other value leaves nothing but the intercept, so L2 must be chosen.
    options: dict[str, dict[str, Any]] = {
        "Ridge": {"alpha": L2},
        "RidgeCV": {"alphas": [1e6, L2]},
        "LogisticRegression": {"C": 1 / L2},
        "LogisticRegressionCV": {"Cs": [1e-6, 1 / L2], "scoring": "neg_log_loss"},
    }
    return {name: partial(_fit, name, **own) for name, own in options.items()}


def _fit(name: str, **options: Any) -> Iterator[Row]:
    if not find_spec("sklearn"):
        yield {"outcome": SKIPPED, "note": "scikit-learn is not installed"}
        return
    loss = "ridge" if name.startswith("Ridge") else "logistic"
    features, targets = data(loss)
    model = getattr(importlib.import_module("jsketch.sklearn"), name)(**options)
    model.fit(features.astype(np.float32), targets.astype(np.float32))
    exact = reference.minimizer(loss, features, targets, L2, intercept=True)
    yield close(np.append(model.coef_, model.intercept_), exact)
