"""Each sketch that samples rows."""

import numpy as np

from benchmarks.accelerator.checks import _sketch
from benchmarks.accelerator.checks._sketch import ROWS, SIZE
from benchmarks.accelerator.parts import Jobs, Settings
from jsketch import sketches


def jobs(settings: Settings) -> Jobs:
    found = {name: getattr(sketches, name)(SIZE) for name in ("uniform", "row_norm", "leverage")}
    found |= {
        "leverage, approximate": sketches.leverage(SIZE, approximate=True),
        "row_sampling": sketches.row_sampling(SIZE, np.linspace(1, 2, ROWS)),
        "bernoulli": sketches.bernoulli(found["row_norm"]),
        "reweighted": sketches.reweighted(found["leverage"]),
    }
    return _sketch.jobs(found)
