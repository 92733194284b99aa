"""Measures ‖H^½ H̄⁻¹ H^½ − I‖, where H̄⁻¹ is the workers' mean of their inverse Hessians."""

import time
import warnings
from typing import Any

import jax
import numpy as np
import scipy.linalg

import jsketch
from experiments.harness.averaging import Pool, require_success
from experiments.harness.results import Record

_GROUPS, _SIGN_DRAWS = 40, 100


class Inversion:
    """A ridge problem with a gradient of H^½, so that a worker's Newton step is Ĥ⁻¹H^½."""

    def __init__(self, features: np.ndarray, l2: float) -> None:
        self.features, self.l2 = features, l2
        values, vectors = np.linalg.eigh(features.T @ features)
        self.effective_dimension = float(np.sum(values / (values + l2)))
        self._root = vectors * np.sqrt(values + l2) @ vectors.T
        self._point = vectors / np.sqrt(values + l2) @ vectors.T

    def _problem(self, scale: float = 1.0) -> Any:
        return jsketch.problems.ridge(scale * self.features, 0 * self.features, l2=self.l2)

    def _step(self, key: jax.Array, problem: Any, sketch: Any, **options: Any) -> jsketch.Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jsketch.StatusWarning)
            return jsketch.newton_step(key, problem, self._point, sketch, **options)

    def _deviations(self, steps: Any, codes: Any) -> np.ndarray:
        require_success(codes, jsketch.Status.UNRELIABLE_STDERR)  # No error bar is used here.
        return self._root @ np.asarray(steps, float) - np.eye(len(self._root))

    def workers(self, key: jax.Array, sketch: Any, count: int, **options: Any) -> Pool:
        """Each worker's H^½ Ĥ⁻¹ H^½ − I."""
        found = self._step(
            key, self._problem(), sketch, num_workers=count, keep_workers=True, **options
        )
        deviations = self._deviations(found.per_worker, found.status)
        return Pool(deviations, np.asarray(found.log_weights))

    def partitions(self, key: jax.Array, size: int, count: int) -> Pool:
        """The same for whole partitions into about `size` rows each, of `count` workers in all."""
        problem, parts = self._problem(), round(len(self.features) / size)

        def average(key: jax.Array) -> Any:
            found = self._step(key, problem, jsketch.sketches.partition(), num_workers=parts)
            return found.value, found.status

        deviations = self._deviations(*jax.lax.map(average, jax.random.split(key, count // parts)))
        return Pool(deviations, np.zeros(len(deviations)))

    def against_seconds(self, key: jax.Array, sketch: Any, most: float, **options: Any) -> Record:
        """Quadruples the workers until a warm call, set-up included, takes `most` seconds twice.

        More workers can take less time, by bringing in a shortcut. Counts so beaten are left out.
        """
        curve: Record = {"workers": [], "seconds": [], "error": []}
        count, calls = 1, 0
        while min(curve["seconds"][-2:], default=0) < most:
            runs = []
            for _ in range(2):  # The first may compile.
                # The host would reuse its decomposition of the very same matrix.
                problem, calls = jax.block_until_ready(self._problem(1 + 1e-6 * calls)), calls + 1
                start, own_key = time.perf_counter(), jax.random.fold_in(key, calls)
                found = self._step(own_key, problem, sketch, num_workers=count, **options)
                error = norm(self._deviations(found.value, found.status))
                runs.append((time.perf_counter() - start, error))
            seconds, errors = np.array(runs).T
            for name, value in zip(curve, (count, seconds.min(), errors.mean()), strict=True):
                curve[name].append(value)
            count *= 4
        is_kept = np.minimum.accumulate(curve["seconds"][::-1])[::-1] == curve["seconds"]
        return {name: np.array(values)[is_kept] for name, values in curve.items()}

    def exact_seconds(self) -> float:
        """NumPy's time for H⁻¹ itself."""
        features, times = self.features, []
        for _ in range(3):
            start = time.perf_counter()
            scipy.linalg.inv(features.T @ features + self.l2 * np.eye(len(self._root)))
            times.append(time.perf_counter() - start)
        return min(times)


def norm(deviations: np.ndarray) -> np.ndarray:
    return np.linalg.norm(deviations, 2, axis=(-2, -1))


def bias_and_floor(pool: Pool) -> tuple[float, float]:
    """The norm of the pool's mean, and the norm that its noise alone would have on average.

    Random signs on the deviations of groups from that mean keep the noise and cancel the bias.
    """
    numbers = np.arange(len(pool.estimates) // _GROUPS * _GROUPS)
    groups = pool.averages(numbers.reshape(_GROUPS, -1))
    signs = np.random.default_rng(0).choice([-1, 1], (_SIGN_DRAWS, _GROUPS))
    noise = np.tensordot(signs, groups - groups.mean(axis=0), 1) / np.sqrt(_GROUPS * (_GROUPS - 1))
    return float(norm(pool.averages(numbers[None]))[0]), float(norm(noise).mean())
