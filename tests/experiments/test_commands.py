"""Each command, end to end. tests/test_install.py runs Figures 1 and 2."""

import numpy as np
import pandas as pd
import pytest

from experiments import __main__ as command
from experiments import cifar_ridge, contraction_rates, local_l2_sweep, own_data
from experiments.harness import datasets, newton, results, runner

pytestmark = pytest.mark.slow

EXPERIMENTS = command.discover()


@pytest.fixture
def quick(tmp_path):
    def quick(name, *arguments):
        flags = [*map(str, arguments), "--quick", f"--out={tmp_path}/out"]
        assert runner.main(EXPERIMENTS[name], flags) == 0
        (path,) = tmp_path.glob("out/*.json")
        assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        return results.load(path)

    return quick


def test_the_list_names_every_experiment(capsys):
    assert command.main([]) == 0
    listing = capsys.readouterr().out
    for subject in [*(f"Figure {n}" for n in "123578"), "Figures 4 and 6", "Table 1", "own_data"]:
        assert subject in listing


def test_all_runs_each_experiment_even_after_a_failure(monkeypatch, capsys):
    calls = {}

    def record(experiment, flags):
        calls[experiment.name] = flags
        return int(experiment.name == "cifar_ridge")

    monkeypatch.setattr(runner, "main", record)
    assert command.main(["--all", "--quick", "--seed", "3", "--out", "there"]) == 1
    assert set(calls) == set(EXPERIMENTS) - {"own_data"}
    assert calls["small_ridge"] == ["--seed=3", "--out=there", "--quick"]
    assert "Failed: cifar_ridge" in capsys.readouterr().err


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_help_gives_the_common_flags(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        runner.main(EXPERIMENTS[name], ["--help"])
    text = capsys.readouterr().out
    assert all(flag in text for flag in ("--seed", "--out", "--quick"))


def test_cifar_without_data_offers_other_images_and_runs_none(monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("JSKETCH_DATA", raising=False)
    assert runner.main(cifar_ridge.EXPERIMENT, [f"--out={tmp_path}/out"]) == 1
    message = capsys.readouterr().err
    assert all(part in message for part in ("cifar-10-binary.tar.gz", "JSKETCH_DATA", "--dataset"))
    assert not (tmp_path / "out").exists()


def test_small_ridge(quick, data_dir):
    result = quick("small_ridge")
    assert [record["dataset"] for record in result.select(rule="scaled")] == ["diabetes", "monks-1"]
    for record in result.records:
        assert (record["error"][-1] < 3 * record["sampling_error"]) == (record["rule"] == "scaled")


def test_logistic_newton(quick, data_dir):
    exact, unscaled, scaled = map(newton.steps_to_target, quick("logistic_newton").records)
    assert exact <= scaled < unscaled


@pytest.mark.parametrize("bound", [5, 1])
def test_barrier_newton(quick, monkeypatch, bound):
    runs, exact_iterates = [], newton.exact_iterates
    monkeypatch.setattr(
        newton, "exact_iterates", lambda *a: runs.append(exact_iterates(*a)) or runs[0]
    )
    _, unscaled, scaled = quick("barrier_newton", "--bound", bound).records
    rng, x = np.random.default_rng(0), runs[0][-1]
    features, center = rng.standard_normal((500, 50)), rng.standard_normal(50)
    margins = features @ x
    assert np.abs(margins).max() < bound
    gradient = (1 / (bound - margins) - 1 / (bound + margins)) @ features + 2 * 10 * (x - center)
    np.testing.assert_allclose(gradient, 0, atol=1e-9)
    assert scaled["errors"][0] != scaled["errors"][1]
    if bound == 5:
        assert newton.steps_to_target(scaled) < newton.steps_to_target(unscaled)
        return
    # At d_λ = m/2 the biased step is twice too long, and halving it hides the bias.
    for record, size in (scaled, 1), (unscaled, 0.5):
        assert np.median(record["step_size"][: newton.steps_to_target(record)]) == size
        assert record["error"][-1] < newton.TARGET_ERROR


def is_lower(record, other):
    """At the most workers, by three standard errors."""
    spread = np.hypot(record["error_stderr"][-1], other["error_stderr"][-1])
    return other["error"][-1] - record["error"][-1] > 3 * spread


def test_determinantal_averaging(quick):
    unweighted, determinantal, surrogate = quick("determinantal_averaging").records
    assert is_lower(surrogate, unweighted) and not is_lower(determinantal, surrogate)


def test_local_l2_sweep(quick):
    result = quick("local_l2_sweep")
    (scaled,), (unscaled,) = result.select(rule="scaled"), result.select(local_l2=10)
    assert is_lower(scaled, unscaled)
    (near,) = result.select(local_l2=4)
    _, paired = map(float, local_l2_sweep.paired_difference(scaled, near).split(" ± "))
    assert paired < scaled["error_stderr"][-1] / 3


def test_contraction_rates(quick):
    unweighted, determinantal, surrogate = quick("contraction_rates").records
    slope = contraction_rates.slope
    assert max(slope(surrogate), slope(determinantal)) < -0.5 < slope(unweighted)


def test_inversion_bias(quick, capsys):
    result = quick("inversion_bias")
    for record in result.select(measure="bias"):
        assert (record["bias"] > 2 * record["noise_floor"]) == (record["sketch"] == "leverage")
    for record in result.select(measure="concentration"):
        assert np.polyfit(np.log(record["workers"]), np.log(record["error"]), 1)[0] < -0.4
    for record in result.select(measure="time"):
        assert record["seconds"][-1] >= result.settings["seconds"]
        assert np.all(np.diff(record["seconds"]) >= 0)
    assert "Lemma 8" in capsys.readouterr().out


def test_own_data_finds_the_bias_in_a_spreadsheet_export(quick, tmp_path, capsys):
    # As mathematical text, this name would not even parse.
    name = r"$\oops$ 价格"
    features, targets = datasets.boston()
    frame = pd.DataFrame(features).add_prefix("c").assign(**{name: targets})
    frame.to_csv(tmp_path / "houses.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    arguments = ["--target", name.upper(), "--l2", 10, "--size", 20, "--workers", 20_000]
    result = quick("own_data", tmp_path / "houses.csv", *arguments)
    output = capsys.readouterr().out
    assert "d_λ = 11.880 of 13 features. Suggested sketch size: 24." in output
    assert "Does debiasing help? Yes" in output

    for record in result.records:
        unbiased = record["rule"] == "scaled" and record["sketch"] != "uniform"
        assert (record["error"][-1] < 3 * record["sampling_error"]) == unbiased

    (plain,) = result.select(sketch="uniform", rule="global")
    result.select(sketch="surrogate leverage", rule="scaled")[0]["error"][-1] = 1.0
    assert "Not yet" in own_data.conclude(result)
    del plain["bias_p_value"]
    assert "Not yet" in own_data.conclude(result)
    plain["sampling_error"] = plain["error"][-1]
    assert "Not at this scale" in own_data.conclude(result)


def test_own_data_keeps_a_run_with_other_settings(tmp_path, capsys):
    (tmp_path / "d.csv").write_text("kind,a,y\n" + "p,1,2\nq,3,5\np,4,4\nq,2,1\n" * 3)
    flags = [f"{tmp_path}/d.csv", "--target=y", "--workers=50", f"--out={tmp_path}"]
    for seed in 0, 1, 0:
        assert runner.main(own_data.EXPERIMENT, [*flags, f"--seed={seed}"]) == 0
    seeds = {path.stem: results.load(path).settings["seed"] for path in tmp_path.glob("*.json")}
    assert seeds == {"own_data-d_y": 0, "own_data-d_y-2": 1}
    assert "Features: kind=p, kind=q, a." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("a,b,y\n9,0,1\n0,9,2\n", ["--size", "1"], "must exceed d_λ = 1.98: try 7"),
        ("a,y\n1,0\n2,0\n", [], "the exact solution is zero"),
        ("a,y\n1,0.1\n2,0.1\n4,0.1\n", ["--standardize"], "the exact solution is zero"),
        ("a,y\n1,\n2,1\n", [], "row 2, column 2 ('y')"),
    ],
)
def test_own_data_refuses_with_a_message(tmp_path, capsys, text, arguments, message):
    (tmp_path / "data.csv").write_text(text)
    flags = [f"{tmp_path}/data.csv", "--target=y", f"--out={tmp_path}", *arguments]
    assert runner.main(own_data.EXPERIMENT, flags) == 1
    assert message in capsys.readouterr().err
