"""Lists the experiments, or runs several or all of them."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.harness import commands, runner


def discover() -> dict[str, runner.Experiment]:
    """Returns the `EXPERIMENT` of each module beside this one, by name."""
    # Not the package's __path__, which also holds a user's own `experiments` folder.
    files = sorted(Path(__file__).parent.glob("[!_]*.py"))
    modules = [importlib.import_module(f"experiments.{file.stem}") for file in files]
    found = [module.EXPERIMENT for module in modules if hasattr(module, "EXPERIMENT")]
    return {experiment.name: experiment for experiment in found}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="experiments to run")
    parser.add_argument("--all", action="store_true", help="run all that need no file of yours")
    runner.add_common_arguments(parser)
    runner.allow_any_output()
    options = parser.parse_args(arguments)

    experiments = discover()
    runnable = [name for name in experiments if not experiments[name].needs_arguments]
    if unknown := [name for name in options.names if name not in runnable]:
        parser.error(
            f"cannot run {', '.join(unknown)} from here: choose from {', '.join(runnable)}"
        )
    names = runnable if options.all else options.names
    if not names:
        width = max(map(len, experiments))
        for name, experiment in experiments.items():
            print(f"{name:{width}}  {experiment.description.splitlines()[0]}")
        print("\nRun one with python -m experiments.NAME, or all with python -m experiments --all.")
        return 0

    flags = [f"--seed={options.seed}", f"--out={options.out}", *["--quick"] * options.quick]
    return commands.run_each(names, lambda name: runner.main(experiments[name], flags))


if __name__ == "__main__":
    sys.exit(main())
