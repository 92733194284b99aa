import dataclasses
import json
import sys
import types
from functools import partial

import jax
import pytest

from experiments.harness import averaging, datasets, plotting, progress, results, runner
from experiments.harness.ridge import ExactRidge


@pytest.fixture
def toy():
    """An experiment of three tasks, which logs each and can be interrupted in one."""

    def task(name):
        def measure(key):
            if name == toy.interrupt_in:
                raise KeyboardInterrupt
            toy.log.append(name)
            return [{"name": name, "value": jax.random.key_data(key)[1]}]

        return measure

    def toy(*arguments):
        toy.log = []
        return runner.main(toy.experiment, [str(argument) for argument in arguments])

    plan = runner.Plan({"size": (2, 3)}, {name: task(name) for name in "abc"})
    toy.experiment = runner.Experiment(
        "toy", "A toy.", lambda _: plan, lambda result: result.records, lambda _: plotting.Figure()
    )
    toy.interrupt_in = None
    return toy


def test_a_run_prints_progress_and_a_table_and_writes_its_files(toy, tmp_path, capsys):
    assert toy("--out", tmp_path, "--seed", 7) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["toy.json", "toy.pdf", "toy.png"]
    content = json.loads((tmp_path / "toy.json").read_text())
    assert content["format_version"] == 1
    assert content["settings"] == {"seed": 7, "quick": False, "size": [2, 3]}
    assert content["versions"]["jax"] == jax.__version__
    output = capsys.readouterr()
    assert "3/3" in output.err and "Device: cpu" in output.out
    assert len({record["value"] for record in content["records"]}) == 3
    assert all(str(record["value"]) in output.out for record in content["records"])


def test_a_redirected_bar_is_not_redrawn_for_every_update(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.bar(0, 300, None) as reach:
        for done in range(300):
            reach(done + 1, f"task {done}")
    shown = capsys.readouterr().err
    assert "300/300" in shown and shown.count("\r") <= 3


def test_the_bar_counts_each_worker_once_whatever_its_regularizers(toy, tmp_path, monkeypatch):
    ridge, counts = ExactRidge(datasets.boston()), []
    options = {"dataset": "Boston", "l2s": [10, 20], "sketch_name": "uniform", "size": 20}
    task = partial(averaging.compare_rules, ridge=ridge, num_workers=2500, **options)
    plan = runner.Plan({}, {"a": task, "b": task}, task_workers=2500)
    toy.experiment = dataclasses.replace(toy.experiment, plan=lambda _: plan)
    update = progress.tqdm.update
    monkeypatch.setattr(
        progress.tqdm, "update", lambda bar, n: counts.append((bar.total, n)) or update(bar, n)
    )
    assert toy("--out", tmp_path) == 0
    totals, steps = zip(*counts, strict=True)
    assert set(totals) == {sum(steps)} == {5000}
    assert 0 <= min(steps) < max(steps) < 2500


@pytest.mark.parametrize(("backend", "expected"), [("tpu", False), ("gpu", True)])
def test_float64_is_used_except_on_a_tpu(toy, tmp_path, monkeypatch, backend, expected):
    settings = {}
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    assert toy("--out", tmp_path) == 0
    assert settings == {"jax_enable_x64": expected}


def test_a_run_keeps_its_programs_in_the_cache_unless_the_user_chose_a_folder(
    toy, tmp_path, monkeypatch
):
    for chosen, expected in (None, str(tmp_path / "cache" / "programs")), ("mine", None):
        settings = {}
        options = {"jax_compilation_cache_dir": chosen, "jax_enable_compilation_cache": True}
        config = types.SimpleNamespace(values=options, update=settings.__setitem__)
        fake = types.SimpleNamespace(
            config=config, devices=jax.devices, device_count=jax.device_count
        )
        monkeypatch.setattr(runner.device, "jax", fake)
        assert toy("--out", tmp_path / "out") == 0
        assert settings.get("jax_compilation_cache_dir") == expected


def test_an_interrupted_run_resumes_to_the_same_result(toy, tmp_path):
    toy("--out", tmp_path / "whole")
    toy.interrupt_in = "c"
    assert toy("--out", tmp_path) == runner.INTERRUPTED
    assert not (tmp_path / "toy.json").exists()
    toy.interrupt_in = None

    # Another seed neither uses the finished tasks nor destroys them.
    toy("--out", tmp_path, "--seed", 1)
    assert toy.log == ["a", "b", "c"]
    whole = results.load(tmp_path / "whole/toy.json").records
    assert results.load(tmp_path / "toy.json").records != whole

    assert toy("--out", tmp_path) == 0
    assert toy.log == ["c"]
    assert results.load(tmp_path / "toy.json").records == whole
    assert not list(tmp_path.glob("*.partial"))


def test_a_damaged_checkpoint_is_reported_and_redone(toy, tmp_path, capsys):
    toy.interrupt_in = "c"
    toy("--out", tmp_path)
    (checkpoint,) = tmp_path.glob("*.partial")
    checkpoint.write_text("{")
    toy.interrupt_in = None
    assert toy("--out", tmp_path) == 0
    assert toy.log == ["a", "b", "c"]
    assert "Starting afresh" in capsys.readouterr().out


def test_a_quick_run_leaves_the_full_result_alone(toy, tmp_path):
    (tmp_path / "toy.json").write_text("full")
    toy("--out", tmp_path, "--quick")
    assert (tmp_path / "toy.json").read_text() == "full"
    assert results.load(tmp_path / "toy-quick.json").settings["quick"]


def test_an_unusable_folder_is_refused_before_any_work(toy, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert toy("--out", tmp_path / "file") == 1
    assert "not a writable folder" in capsys.readouterr().err
    assert not toy.log


@pytest.mark.parametrize("seed", ["-1", "1.5", str(2**70)])
def test_a_bad_seed_is_refused(toy, seed, capsys):
    with pytest.raises(SystemExit):
        toy("--seed", seed)
    assert "argument --seed" in capsys.readouterr().err
