"""The experiment that compares the optimizer with Adam and L-BFGS."""

import jax.numpy as jnp
import numpy as np
import optax

from experiments import optax_comparison
from experiments.harness.results import Result
from tests.precision import assert_close


def test_a_curve_starts_at_the_start_and_has_a_time_for_each_value():
    batch = jnp.eye(3), jnp.arange(3)
    layers = [(jnp.zeros((3, 3)), jnp.zeros(3))]
    curve = optax_comparison.train(optax.adam(0.1), layers, batch, 5)
    assert_close(curve["objective"][0], np.log(3))
    assert len(curve["objective"]) == len(curve["seconds"]) == 6
    assert (np.diff(curve["objective"]) < 0).all()


def test_adam_gets_its_best_trial_and_the_clock_of_its_timed_run():
    def record(method, setting, objective, seconds=(0, 9, 9)):
        fields = {"method": method, "setting": setting, "objective": objective}
        return {"model": "network", "seconds": seconds, "compile_seconds": 1} | fields

    records = [
        record("Adam trial", "lowest", [5, 3, 1]),
        record("Adam trial", "quickest", [5, 1.05, 1.05]),
        record("Adam trial", "diverged", [5, None, None]),
        record("Adam", "", [5, 4, 3], (0, 0.5, 1)),
        record("L-BFGS", "", [5, 4, 2]),
    ]
    result = Result("optax_comparison", {}, {}, records=records)
    rows = [
        [row[c] for c in ("method", "steps", "seconds")]
        for row in optax_comparison.summarize(result)
    ]
    assert rows == [["Adam quickest", 1, 0.5], ["L-BFGS", None, None]]
    assert len(optax_comparison.draw(result).axes) == 2
