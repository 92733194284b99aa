"""Runs the benchmarks, all of them or those named, each in a process of its own."""

import ast
import subprocess
import sys
from pathlib import Path

from benchmarks import _harness
from experiments.harness import commands


def discover() -> dict[str, str]:
    """Returns the first line of each benchmark's docstring, by name."""
    # Importing them would let one change the JAX settings of all.
    files = sorted(Path(__file__).parent.glob("[!_]*.py"))
    docstrings = {file.stem: ast.get_docstring(ast.parse(file.read_bytes())) for file in files}
    return {name: (text or "").partition("\n")[0] for name, text in docstrings.items()}


def main() -> int:
    parser = _harness.parser(__doc__, float32=True)
    parser.prog = "python -m benchmarks"
    parser.add_argument("names", nargs="*", metavar="NAME", help="benchmarks to run")
    parser.add_argument("--list", action="store_true", help="list the benchmarks and stop")
    options = parser.parse_args()

    benchmarks = discover()
    if options.float32:
        benchmarks = {name: benchmarks[name] for name in _harness.HEADLINES}
    if unknown := [name for name in options.names if name not in benchmarks]:
        parser.error(f"no benchmark {', '.join(unknown)}: choose from {', '.join(benchmarks)}")
    if options.list:
        for name, summary in benchmarks.items():
            print(f"{name:{max(map(len, benchmarks))}}  {summary}")
        return 0

    flags = [f"--out={options.out}", *["--quick"] * options.quick, *["--float32"] * options.float32]
    return commands.run_each(
        options.names or benchmarks,
        lambda name: subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *flags]),
    )


if __name__ == "__main__":
    sys.exit(main())
