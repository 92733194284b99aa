"""What the experiments measure with, against plain NumPy and scikit-learn."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import jsketch
from experiments import logistic_newton
from experiments.harness import averaging, datasets, inversion, newton, plotting, sketches
from experiments.harness.ridge import ExactRidge
from tests import reference
from tests.precision import ROUNDING


@pytest.mark.parametrize(
    ("shape", "l2"), [((30, 5), 2), ((30, 5), 1e-9), ((30, 5), 1e12), ((4, 9), 2)]
)
def test_the_reference_agrees_with_scikit_learn(shape, l2):
    rng = np.random.default_rng(0)
    features, targets = rng.standard_normal(shape), rng.standard_normal(shape[0])
    ridge = ExactRidge(datasets.Dataset(features, targets))
    expected = Ridge(alpha=l2, fit_intercept=False).fit(features, targets).coef_
    np.testing.assert_allclose(ridge.solution(l2), expected)
    gram = features.T @ features
    trace = np.trace(np.linalg.solve(gram + l2 * np.eye(shape[1]), gram))
    np.testing.assert_allclose(ridge.effective_dimension(l2), trace)


def test_each_trial_averages_its_own_workers_even_when_weights_overflow():
    rng = np.random.default_rng(0)
    estimates, log_weights = rng.standard_normal((37, 1)), rng.standard_normal(37)
    pool = averaging.Pool(estimates, log_weights + 5000)
    curve = averaging.error_curve(pool, lambda x: x[:, 0] ** 2, most_workers=12, max_trials=5)
    assert (curve["workers"][0], curve["workers"][-1]) == (1, 12)
    assert (curve["trials"][0], curve["trials"][-1]) == (5, 3)
    errors = [
        np.average(estimates[group, 0], weights=np.exp(log_weights[group])) ** 2
        for group in np.arange(36).reshape(3, 12)
    ]
    assert curve["error"][-1] == pytest.approx(np.mean(errors))
    assert curve["error_stderr"][-1] == pytest.approx(np.std(errors, ddof=1) / np.sqrt(3))


@pytest.mark.parametrize("name", logistic_newton.LOADERS_AND_SIZES)
@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")
@pytest.mark.float64
def test_100_workers_are_within_4_steps_of_exact_newton(data_dir, name):
    load, size = logistic_newton.LOADERS_AND_SIZES[name]
    features, labels = datasets.standardized(load())
    l2 = logistic_newton.L2
    peer = LogisticRegression(C=1 / l2, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    expected = peer.fit(features, labels).coef_[0]

    def steps_to_agree(iterates):
        errors = np.linalg.norm(iterates - expected, axis=1) / np.linalg.norm(expected)
        assert errors[-1] <= 1e-6
        return np.argmax(errors <= 1e-6)

    problem = jsketch.problems.logistic(features, labels, l2=l2)
    sketch = sketches.BY_NAME["surrogate leverage"](size)
    iterates, *_ = newton.sketched_run(jax.random.key(0), problem, sketch, "scaled", 100, 20)
    exact_steps = steps_to_agree(newton.exact_iterates(problem, features.shape[1]))
    assert steps_to_agree(iterates) <= exact_steps + 4


@pytest.mark.parametrize(("workers", "d"), [(400, 6), (100, 60)])
def test_the_test_for_bias_has_its_level_and_sees_a_quiet_coordinate(workers, d):
    random, trials = np.random.default_rng(0), 400
    errors = random.standard_t(6, size=(trials, workers, d)) * np.logspace(0, -4, d)
    rejected = [averaging.bias_p_value(trial) < 0.1 for trial in errors]
    assert reference.sample_agrees(rejected, 0.1) and not reference.sample_agrees(rejected, 0.25)
    errors[:, :, -1] += 2e-4
    assert max(map(averaging.bias_p_value, errors)) < 1e-3


def test_dealing_a_pool_again_smooths_the_mean_and_keeps_it():
    found = []
    for seed in range(60):
        pool = averaging.Pool(np.random.default_rng(seed).normal(size=(100, 1)), np.zeros(100))
        curves = (averaging.error_curve(pool, np.square, 10, regroup=r) for r in (False, True))
        found.append([curve["error"][-1] for curve in curves])
    assert reference.sample_agrees(found, [0.1, 0.1])
    assert not reference.sample_agrees(found, [0.1, 0.2])
    assert np.std(found, axis=0).argmin() == 1


def test_the_noise_floor_is_the_norm_of_an_unbiased_mean_and_ignores_a_bias():
    noise = np.random.default_rng(0).normal(size=(100, 400, 3, 3))
    found = [inversion.bias_and_floor(averaging.Pool(pool, np.zeros(400))) for pool in noise]
    norms, floors = np.transpose(found)
    assert reference.sample_agrees(norms - floors, 0)
    assert not reference.sample_agrees(norms - 1.5 * floors, 0)
    shifted = averaging.Pool(noise[0] + 5 * np.eye(3), np.zeros(400))
    assert inversion.bias_and_floor(shifted) == pytest.approx((5, floors[0]), rel=0.05)


@pytest.mark.slow
def test_a_workers_deviation_is_that_of_its_own_sketch():
    features, key = np.random.default_rng(0).normal(size=(30, 3)), jax.random.key(0)
    sketch, hessian = jsketch.sketches.uniform(8), features.T @ features + 2 * np.eye(3)
    pool = inversion.Inversion(features, 2.0).workers(key, sketch, 2, local_l2="global")
    rows = sketch.draw(jax.random.fold_in(key, 1), features, 2.0) @ features
    ratios = np.linalg.eigvals(np.linalg.solve(rows.T @ rows + 2 * np.eye(3), hessian))
    assert inversion.norm(pool.estimates[1]) == pytest.approx(np.abs(ratios - 1).max(), ROUNDING)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [((0.15, 5), {"0.2", "1", "4"}), ((1, 2e4), {"1", "10,000"}), ((1e-8, 2), {"$10^{-8}$"})],
)
def test_ticks_are_plain_numbers_unless_those_would_be_long(limits, expected):
    figure, (axes,) = plotting.panels([""], "", "")
    axes.set_ylim(limits)
    plotting.save(lambda: figure, [])
    labels = {label.get_text() for label in axes.get_yticklabels(which="both")}
    assert expected <= labels and not any("times" in label for label in labels)
