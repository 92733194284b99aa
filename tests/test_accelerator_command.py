"""`make accelerator` runs on its few dependencies, and no failure hides another result."""

import argparse
import json
import os
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from benchmarks.accelerator import parts, running
from benchmarks.accelerator.report import Report
from benchmarks.accelerator.timings import _data, _reference, _timing
from tests import reference

ROOT = Path(__file__).parents[1]
OPTIONAL = ("babel", "chardet", "clevercsv", "cuml", "mlxtend")
OPTIONAL += ("pandas", "pooch", "psutil", "pyarrow", "sklearn")

BROKEN_PART = """
import os
from benchmarks.accelerator.parts import judged

def jobs(settings):
    return {
        "wrong": lambda: [judged(1, 0.1), judged(float("nan"), 0.1)],
        "raises": lambda: [1 / 0],
        "crashes": lambda: os._exit(3),
        "right": lambda: [judged(0.01, 0.1)],
    }
"""


def tables(path):
    return {table["title"]: table["rows"] for table in json.loads(path.read_text())["tables"]}


def command(folder, *flags, without=()):
    """With x64 asked for and no public data. Every process that it starts lacks the packages."""
    blocking = f"import sys\nsys.modules.update(dict.fromkeys({without}))"
    (folder / "sitecustomize.py").write_text(blocking)
    changes = {"PYTHONPATH": str(folder), "JSKETCH_DATA": str(folder), "JAX_ENABLE_X64": "1"}
    arguments = [sys.executable, "-m", "benchmarks.accelerator", "--quick", f"--out={folder}"]
    subprocess.run([*arguments, *flags], cwd=ROOT, env=os.environ | changes, check=True)


def test_no_failure_hides_the_others(tmp_path, monkeypatch):
    (tmp_path / "broken_part.py").write_text(BROKEN_PART)
    monkeypatch.syspath_prepend(tmp_path)
    options = argparse.Namespace(names=[], quick=True, out=tmp_path, profile=False, limit=120)
    report = Report(options, {"versions": {}})
    running.run(parts.Part("checks", "broken", "broken_part", ""), report)

    rows = tables(report.path)["Checks"]  # They are there before the run ends.
    assert [row["job"] for row in rows] == ["wrong", "wrong", "raises", "crashes", "right"]
    assert [row["outcome"] for row in rows] == [*[parts.FAILED] * 4, parts.PASSED]
    assert "ZeroDivisionError" in rows[2]["note"]
    assert "code 3" in rows[3]["note"]
    assert "ZeroDivisionError" in report.path.with_suffix(".md").read_text("utf-8")
    assert report.conclude() == 1


@pytest.mark.parametrize(
    ("ours", "peers", "outcome", "ratio"),
    [
        ("passed", [("reached", 8), ("reached", 4), ("inaccurate", 1)], "met", 4),
        ("passed", [("reached", 2), ("broke", None)], "missed", 2),
        ("passed", [("inaccurate", 5)], "met", 5),
        ("passed", [("inaccurate", 2)], "unknown", 2),
        ("passed", [("skipped", None)], "unknown", None),
        ("FAILED", [("reached", 9)], "unknown", None),
    ],
)
def test_an_aim_is_judged_by_the_fastest_accurate_peer(ours, peers, outcome, ratio):
    def row(outcome, seconds):
        return {"what": outcome, "outcome": outcome, "warm (s)": seconds}

    found = _timing.against(3, row(ours, 1), [row(*peer) for peer in peers])
    assert (found["outcome"], found.get("ratio")) == (outcome, ratio)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_the_reference_on_the_device_is_the_minimiser(loss):
    if loss == "softmax":
        data, minimizer = _data.embeddings(320, 6, 4), reference.softmax_minimizer
    else:
        data, minimizer = _data.synthetic(320, 6, 2, loss), partial(reference.minimizer, loss)
    exact = minimizer(*map(np.asarray, data), 0.01)
    found = _reference.minimizer(loss, *data, 0.01, np.ones_like(exact))
    assert reference.relative_error(found, exact) < 1e-5


@pytest.mark.slow
@pytest.mark.longest
def test_every_part_runs_without_the_optional_packages(tmp_path):
    command(tmp_path, without=OPTIONAL)
    path = tmp_path / "accelerator-quick.json"
    assert json.loads(path.read_text())["environment"]["x64"] is False
    found = tables(path)
    for title, kind in ("Checks", "checks"), ("Timings", "timings"), ("Aims", "timings"):
        assert {row["part"] for row in found[title]} == {p.name for p in parts.discover(kind)}
    rows = found["Checks"] + found["Timings"]
    skipped = {row["note"] for row in rows if row.get("outcome") == parts.SKIPPED}
    assert skipped == {"scikit-learn is not installed", "cuML is not installed"}
    assert [row for row in rows if row.get("outcome") == _timing.BROKE] == []
    raced = [row for row in found["Aims"] if row["part"] != "cifar_ridge"]
    assert all(row["ratio"] > 0 and row["note"] is None for row in raced)  # A peer was accurate.
    on_images = [row for row in found["Aims"] if row["part"] in ("cifar_ridge", "workers")]
    assert all("made-up" in row["job"] for row in on_images)


@pytest.mark.slow
def test_parts_run_alone_and_save_a_profile(tmp_path):
    command(tmp_path, "scikit_learn", "ridge", "--profile")
    rows = tables(tmp_path / "accelerator-scikit_learn-ridge-quick.json")["Checks"]
    assert [row["outcome"] for row in rows] == [parts.PASSED] * 4
    with zipfile.ZipFile(tmp_path / "profile-ridge.zip") as archive:
        assert any(name.endswith(".xplane.pb") for name in archive.namelist())
