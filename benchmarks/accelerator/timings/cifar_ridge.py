"""The `cifar_ridge` experiment, from the loaded data to its figure, compilation included."""

import contextlib
import dataclasses
import io
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import _harness
from benchmarks.accelerator.parts import FAILED, PASSED, Jobs, Row, Settings
from benchmarks.accelerator.timings import _data
from experiments import cifar_ridge
from experiments.harness import results, runner
from experiments.harness.datasets import Dataset

AIM_SECONDS = 60
_FALSE_ALARM = 1e-4


def jobs(settings: Settings) -> Jobs:
    """Only one, since the experiment turns x64 on for its process."""
    title, data = _data.images()
    if settings.quick:
        data = Dataset(data.features[:, ::8], data.targets)
    return {f"cifar_ridge on {title}": partial(_run, data, settings.quick)}


def _run(data: Dataset, quick: bool) -> Iterator[Row]:
    plan = partial(cifar_ridge.plan_on, data)
    experiment = dataclasses.replace(cifar_ridge.EXPERIMENT, plan=plan)
    # In a new folder there is nothing to resume from.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        flags = [f"--out={folder}", *["--quick"] * quick]
        seconds, code = _harness.timed(lambda: runner.main(experiment, flags))
        if code:
            raise RuntimeError(f"The experiment ended with code {code}.")
        result = results.load(next(Path(folder).glob("*.json")))
    for name, task in result.tasks.items():
        yield {"what": name, "cold (s)": task["seconds"]}
    for record in result.select(rule="scaled"):
        row = {
            "what": "{sketch}, λ = {l2:g}, scaled".format(**record),
            "error": record["error"][-1],
        }
        # Only a surrogate is meant to have no bias.
        if "surrogate" in record["sketch"]:
            row["outcome"] = PASSED if record["bias_p_value"] > _FALSE_ALARM else FAILED
            row["note"] = f"p = {record['bias_p_value']:.2g} for no bias"
        yield row
    outcome = "met" if seconds <= AIM_SECONDS else "missed"
    yield {"aim": f"{AIM_SECONDS} s", "outcome": outcome, "jsketch (s)": seconds}
