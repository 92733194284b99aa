"""Runs the whole sweep and prints the manual's table: python -m tests.sweep"""

import argparse
import collections
import importlib
import itertools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from tests.sweep import cases, verdicts

_ALLOWED_FALSE_ALARMS = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=42, help="problems for each layout")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="layouts whose name holds this, such as wide")
    parser.add_argument("--details", action="store_true", help="also list what was refused")
    options = parser.parse_args()

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [layout for layout in cases.layouts() if options.only in str(layout)]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # The workers get the same devices and compiler settings as the tests.
    start = {"initializer": importlib.import_module, "initargs": ("tests.conftest",)}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), **start) as pool:
        found = pool.map(verdicts.examine_all, tasks, itertools.repeat(seeds))
        batches = list(tqdm(found, total=len(tasks), disable=None))
    counts = collections.defaultdict(collections.Counter)
    listed = verdicts.OUTCOMES[1 : 4 if options.details else 3]
    for verdict in (verdict for batch in batches for verdict in batch):
        counts[verdict.subject][verdict.outcome] += 1
        if verdict.subject != verdicts.PEER and verdict.outcome in listed:
            print(*verdict, sep=": ")

    print(f"\n{len(tasks) * len(seeds):,} problems\n")
    print("| | Answers | " + " | ".join(name.capitalize() for name in verdicts.OUTCOMES) + " |")
    print("|---" * (2 + len(verdicts.OUTCOMES)) + "|")
    for subject, count in counts.items():
        cells = [count.total(), *(count[outcome] for outcome in verdicts.OUTCOMES)]
        print(f"| {subject} | " + " | ".join(f"{cell:,}" for cell in cells) + " |")
    counts.pop(verdicts.PEER, None)
    return any(
        count[verdicts.WRONG]
        or count[verdicts.FALSE_ALARM] >= _ALLOWED_FALSE_ALARMS * count.total()
        for count in counts.values()
    )


if __name__ == "__main__":
    sys.exit(main())
