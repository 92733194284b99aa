"""What the install cell asks of pip. `make test-colab` runs it for real."""

import subprocess
import sys
import tomllib
import types
import zipfile
from importlib import metadata
from pathlib import Path

import pytest

from tests.notebooks.runs import NAMES, ROOT, read

CELL = read(NAMES[0]).cells[1].source
WHEEL = "jsketch-0.1.0-py3-none-any.whl"
COLAB = {"numpy": "2.1.3", "scipy": "1.16.3", "jax": "0.7.2", "jaxlib": "0.7.2"}


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs the cell where jsketch is missing, and returns the source and the other requirements."""

    def run(installed=COLAB, loaded=("numpy",), changes=(), error="", cell=CELL):
        installed, asked = dict(installed), []

        def version(name):
            if name not in installed:
                raise metadata.PackageNotFoundError(name)
            return installed[name]

        def pip(command, **_):
            source = Path(command[4])
            is_project = source.is_file() or (source / "pyproject.toml").exists()
            asked.extend([source.name if is_project else command[4], command[7:]])
            installed.update(changes)
            return subprocess.CompletedProcess(command, bool(error), stderr=error)

        with monkeypatch.context() as patch:
            patch.setattr(metadata, "version", version)
            patch.setattr("subprocess.run", pip)
            patch.setattr("importlib.util.find_spec", lambda name: None)
            for name in COLAB:
                fields = {"__version__": installed[name]} if name in loaded else {}
                patch.setitem(sys.modules, name, types.SimpleNamespace(**fields))
            exec(cell, {})
        return asked

    (tmp_path / "content").mkdir()
    monkeypatch.chdir(tmp_path / "content")
    return run


def test_an_installed_package_is_left_alone(monkeypatch):
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("pip was called"))
    exec(CELL, scope := {})
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {"{}>={}.{}".format(name, *least) for name, least in scope["GOOD_ENOUGH"].items()} <= {
        *needed
    }


def test_on_colab_it_asks_for_an_upload_and_mends_the_name_of_a_second_one(run, monkeypatch):
    def upload():
        Path(name := WHEEL.replace(".whl", " (1).whl")).touch()
        return {name: b""}

    colab = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    assert run() == [WHEEL, ["numpy==2.1.3", "scipy==1.16.3"]]


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        (["main/pyproject.toml", "main/a/pyproject.toml", "__MACOSX/._main"], "main"),
        ([f"dist/{WHEEL}"], WHEEL),
    ],
)
def test_a_zip_may_hold_the_source_or_the_wheel(run, members, expected):
    with zipfile.ZipFile("jsketch-main.zip", "w") as archive:
        for member in members:
            archive.writestr(member, "")
    assert run()[0] == expected


def test_a_git_address_is_a_setting_and_failures_say_what_to_do(run):
    cell = CELL.replace('SOURCE = ""', 'SOURCE = "git+file:///copy"')
    assert run(cell=cell)[0] == "git+file:///copy"
    with pytest.raises(RuntimeError, match=r"(?s)set SOURCE.*No such folder"):
        run(cell=cell, error="No such folder")
    with pytest.raises(RuntimeError, match="wheel or zip beside this notebook"):
        run()


@pytest.mark.parametrize(
    ("others", "expected"),
    [
        ({"jax-cuda12-plugin": "0.7.2", "nvidia-cudnn-cu12": "9.10"}, ["jax[cuda12]"]),
        ({"jax-cuda13-plugin": "0.7.2"}, ["jax[cuda13-local]"]),
        ({"libtpu": "0.0.21"}, ["jax[tpu]"]),
        (
            {"jax": "0.11.1", "jaxlib": "0.11.1", "jax-cuda12-plugin": "0.11.1"},
            ["jax==0.11.1", "jaxlib==0.11.1"],
        ),
    ],
)
def test_a_good_jax_stays_and_an_old_one_is_upgraded_with_its_plugin(run, others, expected):
    Path(WHEEL).touch()
    assert set(run(COLAB | others)[1]) == {"numpy==2.1.3", "scipy==1.16.3", *expected}


def test_it_stops_only_if_a_loaded_package_changed(run):
    Path(WHEEL).touch()
    assert run(changes={"jax": "0.12.1"})
    with pytest.raises(RuntimeError, match=r"jax was upgraded.*Restart"):
        run(loaded=("numpy", "jax"), changes={"jax": "0.12.1"})
