"""What each release offered still works, and what it stored still opens.

Each folder here is named for a release's commit, which wrote it with `record.py`.
"""

import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

from experiments import boston_ridge, multiprocess
from experiments.harness import results
from tests.released import record

RELEASES = [Path(__file__).parent / commit for commit in ["fd12454", "17ef5f2"]]
ADDED_AFTER_THE_FIRST = ("usual", "RidgeCV", "LogisticRegressionCV")
pytestmark = [
    pytest.mark.oldest,
    pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name),
    # scikit-learn warns of any pickle from another of its own versions.
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def stored(release, name):
    if release == RELEASES[0] and name.startswith(ADDED_AFTER_THE_FIRST):
        pytest.skip(f"{release.name} had no {name}")
    return pickle.loads((release / "objects.pickle").read_bytes())[name]


def test_every_name_argument_default_and_flag_is_still_there(release):
    old, new = json.loads((release / "interface.json").read_text()), record.interface()
    for name, members in old["members"].items():
        assert set(members) <= set(new["members"][name]), name
    for name, before in old["functions"].items():
        if name.startswith("jsketch.sklearn."):  # Their arguments are the installed scikit-learn's.
            assert name in new["functions"]
            continue
        required = {parameter for parameter, _, default in before if default is None}
        # An argument that had to be given may gain a default.
        now = [[p, kind, None if p in required else d] for p, kind, d in new["functions"][name]]
        assert [parameter for parameter in now if parameter in before] == before, name
        added = [parameter for parameter in now if parameter not in before]
        assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added), name


@pytest.mark.parametrize("name", record.OPTIMIZERS)
@pytest.mark.slow
@pytest.mark.float64
def test_a_saved_optimizer_state_continues_as_it_would_have(release, name):
    (first, update), (saved, expected) = record.trainer(name), stored(release, name)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved[1], jax.device_get(first))
    chex.assert_trees_all_close(jax.device_get(update(*saved)), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(("name", "y"), record.ESTIMATORS.items(), ids=record.ESTIMATORS)
@pytest.mark.slow
def test_a_pickled_estimator_predicts_and_fits_again(release, name, y):
    model, predictions = stored(release, name)
    assert model.predict(record.FEATURES).tolist() == pytest.approx(predictions.tolist())
    refitted = type(model)().fit(record.FEATURES, y)
    np.testing.assert_allclose(refitted.coef_, model.coef_, rtol=1e-6)


def test_an_experiments_result_loads_and_draws(release):
    result = results.load(release / "boston_ridge-quick.json")
    assert boston_ridge.summarize(result)[0]["λ′"] == pytest.approx(4.06, abs=0.005)
    (axes,) = boston_ridge.draw(result).axes
    assert [list(line.get_ydata()) for line in axes.lines] == [r["error"] for r in result.records]


@pytest.mark.parametrize("name", record.FIGURES)
def test_every_curve_of_a_stored_result_is_still_drawn(release, name):
    experiment = importlib.import_module(f"experiments.{name}")
    result = results.load(release / f"{name}-quick.json")
    assert experiment.EXPERIMENT.summarize(result)
    lines = [line for axes in experiment.EXPERIMENT.draw(result).axes for line in axes.lines]
    starts = [list(line.get_ydata()[:3]) for line in lines]
    assert all(curve["error"][:3] in starts for curve in result.records)


@pytest.mark.slow
def test_a_multiprocess_checkpoint_resumes(release, tmp_path):
    saved = json.loads((path := release / "multiprocess.json").read_text())
    np.testing.assert_array_equal(multiprocess.load_iterate(path, 5), saved["x"])
    flags = [f"--resume={path}", f"--out={tmp_path}"]
    subprocess.run([sys.executable, "-m", *record.MULTIPROCESS, *flags], check=True, timeout=300)
    resumed = json.loads((tmp_path / "multiprocess.json").read_text())
    assert (saved["status"], resumed["status"]) == ("MAX_STEPS", "OK")
    assert resumed["objective"] < saved["objective"]


def test_the_import_paths_of_the_example_experiment_still_lead_to_the_modules(release):
    from experiments.harness import averaging, datasets, plotting, runner, sketches
    from experiments.harness.results import Result
    from experiments.harness.ridge import ExactRidge

    assert isinstance(boston_ridge.EXPERIMENT, runner.Experiment)
    assert isinstance(results.load(release / "boston_ridge-quick.json"), Result)
    for imported in averaging, datasets, plotting, sketches, ExactRidge:
        assert getattr(boston_ridge, imported.__name__.rpartition(".")[2]) is imported
