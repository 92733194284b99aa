"""The command line."""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import _harness, accelerator
from benchmarks.accelerator import parts, running
from benchmarks.accelerator.report import Report
from experiments.harness import runner


def parse() -> argparse.Namespace:
    parser = _harness.parser(accelerator.__doc__)
    parser.prog = "python -m benchmarks.accelerator"
    parser.add_argument("names", nargs="*", metavar="PART", help="parts, `checks` or `timings`")
    parser.add_argument("--list", action="store_true", help="list the parts and stop")
    parser.add_argument("--profile", action="store_true", help="save traces of jsketch's calls")
    parser.add_argument(
        "--jobs",
        type=runner.integer_between(1, 64),
        default=min(os.cpu_count() or 1, len(parts.discover("checks"))),
        help="parts of checks that run at once (default: one for each core)",
    )
    parser.add_argument(
        "--limit",
        type=runner.integer_between(1, 10**6),
        default=180,
        metavar="SECONDS",
        help="give up on a measurement that takes longer (default: 180)",
    )
    options = parser.parse_args()
    known = [*parts.KINDS, *(part.name for kind in parts.KINDS for part in parts.discover(kind))]
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no part {', '.join(unknown)}: choose from {', '.join(known)}")
    return options


def main() -> int:
    runner.allow_any_output()
    options = parse()
    checks, timings = (parts.discover(kind, options.names) for kind in parts.KINDS)
    if options.list:
        for part in checks + timings:
            print(f"{part.kind:8} {part.name:12} {part.summary}")
        return 0

    # This process starts no backend, so that it holds none of the device's memory.
    environment = _harness.in_fresh_process(running.environment)
    if environment["backend"] == "cpu" and not options.names and not options.quick:
        print("JAX finds no accelerator, so this is --quick. Name parts to run them in full.")
        options.quick = True
    report = Report(options, environment)
    # Checks mostly compile, and can share the device. A real timing has the machine to itself.
    together, alone = (checks + timings, []) if options.quick else (checks, timings)
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda part: running.run(part, report), together))
    for part in alone:
        running.run(part, report)
    return report.conclude()


if __name__ == "__main__":
    sys.exit(main())
