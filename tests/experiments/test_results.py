import json

import numpy as np
import pytest

from experiments.harness import results
from experiments.harness.errors import InputError


def test_arrays_are_saved_as_strict_json(tmp_path):
    record = {"error": np.array([0.1, np.nan, np.inf]), "size": np.int32(3)}
    results.save(results.Result("toy", {}, {}, records=[record]), tmp_path / "r.json")
    assert results.load(tmp_path / "r.json").records == [{"error": [0.1, None, None], "size": 3}]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "r.json"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), results.replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"format_version": 2}), "format version 2"),
        (json.dumps({"format_version": 1}), "cannot be read"),
        ("[]", "cannot be read"),
        ('{"format_', "cannot be read"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(InputError, match=message):
        results.load(tmp_path / "r.json")
