"""Fits a logistic regression on several processes, each of which loads only its own rows.

On this machine:       python -m experiments.multiprocess --processes 2
Slurm or a TPU pod:    python -m experiments.multiprocess --cluster   (in every task or host)
Any other hosts:       ... --processes N --coordinator HOST:PORT --process-id I

The first process saves the iterate as it goes. If one process dies the others end with an error,
and --resume continues from the saved iterate, with any number of processes.
"""

import argparse
import json
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from scipy.special import expit

import jsketch
from experiments.harness import device, processes, results
from experiments.harness.errors import InputError
from jsketch import problems, sketches

FORMAT_VERSION = 1
_NAME = "experiments.multiprocess"
_BLOCK_ROWS = 4096


def main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    if not options.cluster and options.coordinator is None:
        return processes.launch([sys.executable, "-m", _NAME, *arguments], options.processes)
    try:
        # Joining comes first: only then do the others notice that this process has failed.
        processes.join(options.coordinator, options.processes, options.process_id, options.timeout)
        _fit(options)
    except (InputError, OSError, RuntimeError, TypeError, ValueError) as error:
        processes.abandon(f"{_NAME}: error: {error}")
    except KeyboardInterrupt:
        processes.abandon("Interrupted. --resume continues from the saved iterate.")
    except Exception:
        processes.abandon(traceback.format_exc())
    return 0


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        f"python -m {_NAME}",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument_group("processes").add_argument
    add("--processes", type=_positive, default=2, help="how many (default: 2)")
    add("--cluster", action="store_true", help="let JAX detect Slurm, Open MPI or a TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--process-id", type=int, help="this process's number, from 0")
    add("--timeout", type=_positive, default=20, help="seconds of silence that mean death (20)")
    add = parser.add_argument_group("data").add_argument
    add("--features", type=Path, metavar="FILE", help="an [n, d] .npy file (default: made-up data)")
    add("--labels", type=Path, metavar="FILE", help="an [n] .npy file of 0/1, ±1 or bool")
    add("--rows", type=_positive, default=100_000, help="of the made-up data (default: 100000)")
    add("--columns", type=_positive, default=50, help="of the made-up data (default: 50)")
    add = parser.add_argument_group("fit").add_argument
    add("--l2", type=float, default=1.0, help="the regularizer (default: 1)")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--max-steps", type=_positive, default=1000, help="steps to give up after (default: 1000)")
    add("--save-every", type=_positive, default=200, help="steps between saves (default: 200)")
    add("--partition", action="store_true", help="send only vectors, however the rows differ")
    add("--out", type=Path, default=Path("results"), help="folder for multiprocess.json (results)")
    add("--resume", type=Path, metavar="FILE", help="a saved iterate to start from")
    options = parser.parse_args(arguments)
    if (options.features is None) != (options.labels is None):
        parser.error("--features and --labels go together")
    if (options.coordinator is None) != (options.process_id is None):
        parser.error("--coordinator and --process-id go together")
    if options.cluster and options.coordinator:
        parser.error("--cluster finds the coordinator by itself: give one or the other")
    return options


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text}")
    return int(text)


def _fit(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    is_first, path = jax.process_index() == 0, options.out / "multiprocess.json"
    features, labels = _own_data(options)
    x = np.zeros(features.shape[1] + 1)
    if is_first:
        print(device.description(), flush=True)
        options.out.mkdir(parents=True, exist_ok=True)
        x = x if options.resume is None else load_iterate(options.resume, len(x))

    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    problem = problems.logistic(features, labels, l2=options.l2, intercept=True, shard_over=mesh)
    del features, labels
    # Only the first process needs to see the saved file.
    x = multihost_utils.broadcast_one_to_all(x)

    warnings.simplefilter("ignore", jsketch.StatusWarning)
    sketch = sketches.partition() if options.partition else None
    stride, steps = min(options.save_every, options.max_steps), 0
    while True:
        key = jax.random.fold_in(jax.random.key(options.seed), steps)
        solution = jsketch.solve(key, problem, sketch=sketch, x0=x, max_steps=stride)
        x, steps = np.asarray(solution.x), steps + int(solution.num_steps)
        if is_first:
            objective = np.asarray(solution.history.objective)[-1]
            _save_iterate(path, solution, {"steps": steps, "objective": objective}, options)
            print(f"step {steps}: objective {objective:.12g}, saved in {path}", flush=True)
        if solution.status != jsketch.Status.MAX_STEPS or steps >= options.max_steps:
            break
    multihost_utils.sync_global_devices("saved")
    solution.check()
    if is_first:
        print(f"Converged on {jax.process_count()} × {jax.local_device_count()} devices.")


def _own_data(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    if options.features is None:
        return made_up_rows(_own_rows(options.rows), options.columns, options.seed)
    features, labels = _mapped(options.features, 2), _mapped(options.labels, 1)
    if len(features) != len(labels):
        raise InputError(f"--features has {len(features)} rows, but --labels has {len(labels)}.")
    rows = _own_rows(len(features))
    return features[rows.start : rows.stop], labels[rows.start : rows.stop]


def _own_rows(total: int) -> range:
    index, count = jax.process_index(), jax.process_count()
    if total < count:
        raise InputError(f"{total} rows are too few for {count} processes.")
    rows = range(total * index // count, total * (index + 1) // count)
    print(f"process {index} of {count} loads rows {rows.start} to {rows.stop - 1}", flush=True)
    return rows


def _mapped(path: Path, num_axes: int) -> np.ndarray:
    """Opens a .npy file without reading it."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a .npy file of numbers: {error}") from error
    if array.ndim != num_axes:
        raise InputError(f"{path} must hold a {num_axes}-D array, but has shape {array.shape}.")
    return array


def made_up_rows(rows: range, columns: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of one endless data set, which are the same however it is cut."""
    truth = np.random.default_rng([seed, 0]).normal(size=columns)
    features, labels = np.empty((len(rows), columns)), np.empty(len(rows), bool)
    for first in range(rows.start // _BLOCK_ROWS * _BLOCK_ROWS, rows.stop, _BLOCK_ROWS):
        random = np.random.default_rng([seed, 1 + first])
        block = random.normal(size=(_BLOCK_ROWS, columns)) * np.geomspace(1, 0.01, columns)
        drawn = random.random(_BLOCK_ROWS) < expit(block @ truth)
        wanted = np.arange(max(first, rows.start), min(first + _BLOCK_ROWS, rows.stop))
        features[wanted - rows.start] = block[wanted - first]
        labels[wanted - rows.start] = drawn[wanted - first]
    return features, labels


def _save_iterate(
    path: Path, solution: jsketch.Solution, progress: dict, options: argparse.Namespace
) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "status": str(solution.status),
        **progress,
        "settings": {"l2": options.l2, "seed": options.seed, "processes": jax.process_count()},
        "backend": jax.default_backend(),
        "versions": results.package_versions(),
        "x": solution.x,
    }
    with results.replacing(path) as scratch:
        scratch.write_text(json.dumps(results.plain(content), indent=1) + "\n", encoding="utf-8")


def load_iterate(path: Path, size: int) -> np.ndarray:
    """Reads the saved coefficients, of which the last is the intercept."""
    try:
        content = json.loads(path.read_bytes())
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this jsketch reads version "
                f"{FORMAT_VERSION}. Resume with the jsketch that wrote it."
            )
        x = np.array(content["x"], float)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read as a saved iterate: {error!r}") from error
    if x.shape != (size,) or not np.isfinite(x).all():
        raise InputError(f"{path} does not hold the {size} finite coefficients of this data.")
    return x


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
