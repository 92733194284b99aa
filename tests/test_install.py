"""The package works outside the checkout, installed from a wheel and from a git URL."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def run(*command, cwd, site=None):
    environment = {**os.environ, "PYTHONPATH": str(site or "")}
    process = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def install(requirement, site):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", "--no-compile", *offline]
    run(*pip, "--target", site, requirement, cwd=site.parent)
    return site


def package_files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for package in ("jsketch", "experiments")
        for path in (folder / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("jsketch", "experiments"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def site(source, tmp_path_factory):
    """A folder with the built wheel installed in it."""
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, cwd=source)
    (wheel,) = folder.glob("*.whl")
    return install(wheel, folder / "site")


def test_the_wheel_holds_every_file_and_a_namespace_package(source, site):
    files = package_files(site)
    assert files == package_files(source)
    assert "jsketch/py.typed" in files
    assert "experiments/__init__.py" not in files


def test_a_git_url_installs_the_same_files_as_the_wheel(source, site, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        run(*git, *command, cwd=repository)
    installed = install(f"git+{repository.as_uri()}", tmp_path / "site")
    assert package_files(installed) == package_files(site)


def test_the_readme_example_runs_beside_a_users_own_experiments_folder(site, tmp_path):
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments/mine.py").write_text("ANSWER = 42")
    (tmp_path / "experiments/datasets.py").write_text("raise SystemExit('not to be imported')")
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    checks = f"""
import jsketch, experiments.mine, experiments.__main__ as command
assert experiments.mine.ANSWER == 42
assert "boston_ridge" in command.discover()
assert all(module.__file__.startswith({str(site)!r}) for module in (jsketch, command))
"""
    run(sys.executable, "-c", example[1] + checks, cwd=tmp_path, site=site)


@pytest.mark.parametrize(
    "command", [["experiments.boston_ridge"], ["experiments.cifar_ridge", "--dataset", "digits"]]
)
def test_the_installed_experiments_run(site, tmp_path, command):
    output = run(sys.executable, "-m", *command, "--quick", cwd=tmp_path, site=site)
    assert "surrogate uniform" in output
    suffixes = sorted(path.suffix for path in (tmp_path / "results").iterdir())
    assert suffixes == [".json", ".pdf", ".png"]
