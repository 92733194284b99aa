"""Writes what a release offered and stored. Run it from a checkout of that release:

python -m tests.released.record FOLDER    # with this file copied in
"""

import contextlib
import importlib
import inspect
import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax

from experiments import __main__ as experiments
from experiments.harness import runner
from jsketch import optimizers, sketches, sklearn

MODULES = [f"jsketch{name}" for name in ("", ".problems", ".sketches", ".dpp", ".optimizers")]
RANDOM = np.random.RandomState(0)
FEATURES = RANDOM.normal(size=(40, 3))
TARGETS = FEATURES @ [1.0, -2.0, 0.5] + RANDOM.normal(size=40)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(TARGETS, [-1, 1])]
ESTIMATORS = {
    "Ridge": TARGETS,
    "LogisticRegression": CLASSES,
    "RidgeCV": TARGETS,
    "LogisticRegressionCV": CLASSES,
}
OPTIMIZERS = [
    f"{kind}{name}"
    for kind in ("", "usual ")
    for name in ("newton_sketch", "scale_by_newton_sketch")
]
MULTIPROCESS = ["experiments.multiprocess", "--processes=1", "--rows=300", "--columns=4"]
FIGURES = [
    "boston_ridge",
    "contraction_rates",
    "determinantal_averaging",
    "local_l2_sweep",
    "logistic_newton",
]


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Each public function's parameters, each class's attributes, and each command's flags."""
    offered = {"functions": {}, "members": {}}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                offered["functions"][path] = parameters(value)
            elif inspect.isclass(value):
                ours = [cls for cls in value.__mro__ if cls.__module__.startswith("jsketch")]
                names = {n for cls in ours for n in [*vars(cls), *inspect.get_annotations(cls)]}
                names &= {*dir(value), *(n for cls in ours for n in inspect.get_annotations(cls))}
                offered["members"][path] = sorted(n for n in names if not n.startswith("_"))
    for name in sklearn.__all__:
        offered["functions"][f"jsketch.sklearn.{name}"] = parameters(getattr(sklearn, name))
    status = importlib.import_module("jsketch").Status
    offered["members"]["jsketch.Status"] = [f"{code.name}={code.value}" for code in status]
    for name, experiment in experiments.discover().items():
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            runner.main(experiment, ["--help"])
        flags = re.findall(r"^  (--[a-z0-9-]+)", text.getvalue(), re.MULTILINE)
        offered["members"][f"experiments.{name}"] = sorted(flags)
    return offered


def trainer(title):
    """The first state of one of `OPTIMIZERS`, and a function that makes one update."""
    is_usual, _, name = title.rpartition(" ")
    direct = {"sketch": sketches.uniform(12), "num_workers": 3, "key": jax.random.key(0)}
    optimizer = getattr(optimizers, name if is_usual else name.replace("newton", "direct_newton"))(
        lambda w, inputs: inputs @ w, optax.log_cosh, l2=0.1, **({} if is_usual else direct)
    )

    def update(w, state):
        grads = jax.grad(lambda w: optax.log_cosh(FEATURES @ w, TARGETS).mean() + 0.05 * w @ w)(w)
        step, state = optimizer.update(grads, state, w, batch=(FEATURES, TARGETS))
        return w + (step if name == "newton_sketch" else -step / 4), state

    return optimizer.init(np.zeros(3)), update


def main(folder):
    jax.config.update("jax_enable_x64", True)
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")
    stored = {}
    for name in OPTIMIZERS:
        state, update = trainer(name)
        saved = update(np.zeros(3), state)
        stored[name] = jax.device_get((saved, update(*saved)))
    for name, y in ESTIMATORS.items():
        model = getattr(sklearn, name)().fit(FEATURES, y)
        stored[name] = model, model.predict(FEATURES)
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    for command in [*MULTIPROCESS, "--max-steps=1"], ["experiments", *FIGURES, "--quick"]:
        subprocess.run([sys.executable, "-m", *command, f"--out={folder}"])
    for figure in [*folder.glob("*.png"), *folder.glob("*.pdf")]:
        figure.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
