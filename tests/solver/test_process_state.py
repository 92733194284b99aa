"""A fit leaves the rest of the process as it found it."""

import subprocess
import sys

_SCRIPT = """
import threading, jax, numpy, threadpoolctl, jsketch

blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
state = lambda: (blas.info(), dict(jax.config.values))
seen = [state()]
jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: seen.append(state()))
jsketch.solve(jax.random.key(0), jsketch.problems.ridge(numpy.eye(3), numpy.ones(3), l2=1.0))
print(len(seen) > 1, all(found == seen[0] for found in seen), threading.active_count())
"""


def test_a_fit_changes_no_setting_even_while_it_compiles_and_leaves_no_thread(
    monkeypatch, tmp_path
):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    shown = subprocess.check_output([sys.executable, "-c", _SCRIPT], text=True, timeout=120)
    assert shown.split() == ["True", "True", "1"]
