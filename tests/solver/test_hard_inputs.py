"""Each input gives the right answer, or a failed status that names the cause."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import Status, problems
from jsketch._linalg import krylov
from jsketch._runtime import device
from tests import reference
from tests.precision import EPS, TOL, assert_close, both_types, by_type, in_float64, rounded

KEY = jax.random.key(0)
N, D = 120, 4
solve = jax.jit(lambda problem, x0=None: jsketch.solve(KEY, problem, x0=x0))


def fit(loss, features, targets, l2, x0=None):
    """Always the same shapes, so that every case of a loss shares one compiled program."""
    n, d = features.shape
    padded = np.pad(features, ((0, N - n), (0, 0)), mode="edge")
    problem = getattr(problems, loss)(
        padded, np.resize(targets, N), l2=l2, weights=np.arange(N) < n, intercept=True
    )
    solution = solve(problem, np.zeros(d + 1) if x0 is None else x0)
    assert np.isfinite(solution.x).all()
    return solution


def data(seed, n=N):
    random = np.random.default_rng(seed)
    features = random.normal(size=(n, D))
    return random, features, features @ random.normal(size=D)


def assert_solves(solution, exact, features):
    """In float32 to `tol` in the manual's norms, and in float64 for each coefficient."""
    x = np.asarray(solution.check().x)
    assert_close(x, exact, TOL, rtol=1e-6)
    for unit in 1, features.std(axis=0):
        assert reference.relative_error(unit * x[:-1], unit * exact[:-1]) < TOL


@pytest.mark.parametrize("l2", [0.0, 1e-10, 1.0])
@pytest.mark.parametrize("seed", [*range(4), in_float64(3)])
def test_logistic_with_badly_scaled_and_shifted_columns(seed, l2):
    random, features, margins = data(seed)
    labels = margins + 2 * random.logistic(size=N) > 0
    features = rounded(features * [1, 1e3, 1e4, 1e-3] + [1e3 * seed, 0, 1e5, 0])
    exact = reference.minimizer("logistic", features, labels, l2, intercept=True)
    assert_solves(fit("logistic", features, labels, l2), exact, features)


@pytest.mark.parametrize("seed", [*range(6), in_float64(0), in_float64(1)])
def test_separable_labels_have_no_minimiser_until_they_are_regularized(seed):
    _, features, margins = data(seed)
    assert fit("logistic", features, margins > 0, 0.0).status == Status.NO_MINIMIZER
    exact = reference.minimizer("logistic", features, margins > 0, 1e-9, intercept=True)
    solution = fit("logistic", features, margins > 0, 1e-9).check()
    assert reference.relative_error(solution.x, exact) < by_type(TOL, 1e-6)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_labels_that_are_separable_in_part_have_no_minimiser(seed, rotated):
    random, features, _ = data(seed)
    labels = random.integers(2, size=N)
    features[:, 0] = (np.arange(N) < 5) * random.uniform(0.2, 3, size=N) ** (seed % 2)
    labels[:5] = 1
    features = features @ random.normal(size=(D, D)) if rotated else features
    assert fit("logistic", features, labels, 0.0).status == Status.NO_MINIMIZER
    assert fit("poisson", features, 1 - labels, 0.0).status == Status.NO_MINIMIZER


@pytest.mark.parametrize(("loss", "label"), [("logistic", 0), ("logistic", 1), ("poisson", 0)])
def test_a_single_class_with_an_intercept_has_no_minimiser(loss, label):
    solution = fit(loss, data(0)[1], np.full(N, label), 1.0)
    with pytest.raises(RuntimeError, match="No minimiser exists"):
        solution.check()


@pytest.mark.parametrize("l2", [0.0, 1.0])
@pytest.mark.parametrize("seed", [*range(4), in_float64(3)])
def test_poisson_with_counts_up_to_a_million(seed, l2):
    random, features, margins = data(seed)
    counts = random.poisson(1e6 * np.exp((1 + seed) * (margins - margins.max())))
    exact = reference.minimizer("poisson", features, counts, l2, intercept=True)
    assert_solves(fit("poisson", features, counts, l2), exact, features)


def least_norm(features, targets, l2):
    mean = features.mean(axis=0)
    left, values, right = np.linalg.svd(features - mean, full_matrices=False)
    kept = values > 1e-12 * np.abs(features).max()
    x = right[kept].T @ (values[kept] / (values[kept] ** 2 + l2) * (targets @ left[:, kept]))
    return np.append(x, targets.mean() - mean @ x)


DEGENERATE = {
    "duplicated": lambda a: a[:, [0, 1, 1, 2]],
    "scaled duplicate": lambda a: a[:, [0, 1, 1, 2]] * [1e-2, 1, 1e3, 1],
    "constant": lambda a: a * [1, 1, 1, 0] + [0, 0, 0, 0.3],
    "zero": lambda a: a * [1, 0, 1, 1],
    "all three": lambda a: a[:, [0, 0, 1, 1]] * [1, 1, 0, 0] + [0, 0, 0, 7],
    "all zero": lambda a: 0 * a,
    "one-hot": lambda a: np.eye(D)[a.argmax(axis=1)],
    "one row": lambda a: a[:1],
    "three rows": lambda a: a[:3],
}
# For each type: none, one that rounding swamps, and one that it does not.
SMALL_L2S = [0.0, 1e-9, 1e-3, 1.0, *map(in_float64, [0.0, 1e-15, 1e-9])]


@pytest.mark.parametrize("l2", SMALL_L2S)
@pytest.mark.parametrize("case", DEGENERATE)
def test_dependent_columns_give_the_least_norm_solution(case, l2):
    random, features, margins = data(0)
    features = DEGENERATE[case](features)
    targets = (margins + random.normal(size=N))[: len(features)]
    exact = least_norm(features, targets, l2)
    for x0 in None, exact + 1e-2:
        solution = fit("ridge", features, targets, l2, x0).check()
        assert reference.relative_error(solution.x, exact) < by_type(TOL, 1e-6)


@pytest.mark.parametrize("l2", SMALL_L2S)
@pytest.mark.parametrize(
    "rows", [[0, 1, 2, 3], [0, 0, 1, 2], [0, 0, 0, 0], [0, 1, 2, -1], [-1] * 4]
)
def test_wide_degenerate_rows_give_the_least_norm_solution(rows, l2):
    random = np.random.default_rng(0)
    pool = np.vstack([random.normal(size=(4, 9)), np.zeros(9)])
    features, targets = pool[rows], random.normal(size=4)
    for columns in features, features * np.logspace(0, 4, 9), features * (np.arange(9) < 2) + 1:
        solution = solve(problems.ridge(columns, targets, l2=l2, intercept=True)).check()
        exact = least_norm(columns, targets, l2)
        assert reference.relative_error(solution.x, exact) < by_type(TOL, 1e-6)


def test_logistic_splits_a_duplicated_column_evenly():
    random, features, margins = data(0)
    labels = margins + random.logistic(size=N) > 0
    exact = reference.minimizer("logistic", features[:, :3], labels, 0.0, intercept=True)
    solution = fit("logistic", features[:, [0, 1, 2, 2]], labels, 0.0).check()
    assert_close(solution.x, exact[[0, 1, 2, 2, 3]] / [1, 1, 2, 2, 1], TOL)


@pytest.mark.parametrize("scale", [in_float64(1e-100), 1e-8, 1e8, in_float64(1e100)])
def test_the_tolerance_is_free_of_scale(scale):
    random, features, margins = data(0)
    targets = margins + random.normal(size=N)
    exact = least_norm(features, targets, 2.0)
    assert_close(fit("ridge", features, scale * targets, 2.0).check().x, scale * exact, TOL)
    rescaled = fit("ridge", scale * features, targets, 2.0 * scale**2).check()
    assert_close(np.asarray(rescaled.x) * ([scale] * D + [1]), exact, TOL)


@both_types
def test_an_optimal_start_and_trivial_targets():
    random, features, margins = data(0)
    labels = margins + random.logistic(size=N) > 0
    exact = reference.minimizer("logistic", features, labels, 1.0, intercept=True)
    assert fit("logistic", features, labels, 1.0, exact).check().num_steps == 0
    far = fit("logistic", features, labels, 1.0, -1e6 * exact).check()
    assert_close(far.x, exact, TOL, rtol=1e-6)
    for x0 in None, exact:
        assert not fit("ridge", features, np.zeros(N), 1.0, x0).check().x.any()
    constant = fit("ridge", features, np.full(N, 0.1), 0.0).check()
    np.testing.assert_allclose(constant.x, [0, 0, 0, 0, 0.1], atol=by_type(4 * EPS, 1e-15))
    mirrored = fit("logistic", np.tile(features[:60], (2, 1)), np.arange(N) < 60, 1.0).check()
    np.testing.assert_allclose(mirrored.x, 0, atol=by_type(40 * EPS, 1e-14))


def test_sparse_ridge_with_an_intercept_scales_with_its_weights():
    random = np.random.default_rng(0)
    features = scipy.sparse.random_array((10, 3), density=0.6, format="csr", rng=random)
    targets, weights = random.normal(size=10), random.uniform(size=10) * (np.arange(10) != 4)
    kept = weights > 0
    exact = reference.minimizer(
        "ridge", features.toarray()[kept], targets[kept], 0.5, weights=weights[kept], intercept=True
    )
    for scale in 1, 2:
        options = {"l2": 0.5 * scale, "weights": scale * weights, "intercept": True}
        solution = jsketch.solve(KEY, problems.ridge(features, targets, **options))
        assert_close(solution.x, exact, TOL)


@both_types
def test_noiseless_ridge_and_its_fallback_outside_jit():
    random = np.random.default_rng(0)
    features, exact = random.normal(size=(100, 50)), random.normal(size=50)
    for _ in range(2):
        solution = jsketch.solve(KEY, problems.ridge(features, features @ exact, l2=1e-15))
        assert_close(solution.check().x, exact, TOL)
        features[:, 1], exact[1] = features[:, 0], exact[0]


def test_one_row_and_one_feature():
    assert jsketch.solve(KEY, problems.ridge([[2.0]], [3.0], l2=1.0)).x == pytest.approx([1.2])
    for l2 in 0.0, 1e-15:
        problem = problems.ridge([[3.0, 0.0, 4.0]], [25.0], l2=l2)
        assert_close(jsketch.solve(KEY, problem).x, [3, 0, 4])


def test_a_rare_column_among_half_a_million_float32_rows():
    random = np.random.default_rng(0)
    features = random.normal(size=(500_000, 48)).astype(np.float32)
    features[:, 0] = 0
    features[random.choice(500_000, 5), 0] = 1
    margins = features @ np.append(3, random.normal(size=47) / 7)
    labels = margins + random.logistic(size=500_000) > 0
    labels[features[:, 0] == 1] = [1, 1, 1, 1, 0]
    x = np.asarray(jsketch.solve(KEY, problems.logistic(features, labels, l2=1e-6)).check().x)
    _, gradient, hessian = reference.model("logistic", features.astype(float), labels, x, 1e-6)
    assert x.dtype == np.float32
    assert np.linalg.norm(np.linalg.solve(hessian, gradient)) < 1e-4 * np.linalg.norm(x)


def test_sparse_float32_dummies_that_sum_to_the_intercept():
    random = np.random.default_rng(0)
    levels = random.integers(30, size=300_000)
    features = scipy.sparse.eye_array(30, format="csr", dtype=np.float32)[levels] * np.float32(0.3)
    targets = levels % 3 + random.normal(size=300_000)
    solution = solve(problems.ridge(features, targets, l2=0.1, intercept=True)).check()
    exact = reference.minimizer("ridge", features.toarray(), targets, 0.1, intercept=True)
    assert reference.relative_error(solution.x, exact) < 2e-4


def test_float32_never_passes_off_a_direction_lost_to_rounding():
    accurate = 0
    for seed in range(60):
        random, features, margins = data(seed)
        # Two columns differ only on rows that are classified with near certainty.
        features[3:, 1] = features[3:, 0]
        labels = margins + 3 * random.logistic(size=N) > 0
        labels[:3] = features[:3, 1] > features[:3, 0]
        features, l2 = features.astype(np.float32), 10.0 ** -(seed % 10)
        solution = fit("logistic", features, labels, l2)
        if solution.ok:
            exact = reference.minimizer(
                "logistic", features.astype(float), labels, l2, intercept=True
            )
            assert reference.relative_error(solution.x, exact) < 1e-3
            accurate += 1
        else:
            assert solution.status == Status.ILL_CONDITIONED
    assert accurate >= 12


@pytest.mark.parametrize("method", ["accelerated", "newton_sketch"])
@pytest.mark.slow
@pytest.mark.float64
def test_a_barrier_from_next_to_its_boundary(method):
    _, features, margins = data(0)
    center = np.linalg.lstsq(features, margins)[0]
    edge = center / np.abs(margins).max()
    run = jax.jit(lambda key, problem, x0: jsketch.solve(key, problem, x0=x0, method=method))
    for l2, gap in itertools.product((10.0, 1e4), (1e-7, 1e-9)):
        problem = problems.log_barrier(features, center, bound=1.0, l2=l2)
        exact = reference.minimizer("barrier", features, 1.0, l2, center=center)
        solutions = [run(key, problem, (1 - gap) * edge) for key in jax.random.split(KEY, 12)]
        if method == "newton_sketch" and gap < 1e-8:
            # The gradient's rounding, ε/gap, can then exceed a worker's step, and it says so.
            solutions = [found for found in solutions if found.status != Status.SINGULAR_SKETCH]
        assert solutions
        for solution in solutions:
            assert reference.relative_error(solution.check().x, exact) < 1e-6
            assert np.isfinite(solution.history.objective).all()
    outside = run(KEY, problem, 1.001 * edge)
    assert outside.status == Status.INFEASIBLE_START
    np.testing.assert_array_equal(outside.x, 1.001 * edge)


def log_cosh(z, y):
    return jnp.logaddexp(z - y, y - z)


@pytest.mark.float64
def test_a_custom_loss_whose_curvature_underflows_at_the_start():
    random, features, margins = data(0)
    targets = 1e4 + margins + random.normal(size=N)
    problem = problems.glm(log_cosh, features, targets, l2=1.0, intercept=True)
    x = np.asarray(solve(problem).check().x)
    design = reference.with_intercept(features)
    gradient = design.T @ np.tanh(design @ x - targets) + np.append(x[:-1], 0)
    np.testing.assert_allclose(gradient, 0, atol=1e-5)


def test_a_loss_that_is_not_convex_is_reported():
    _, features, margins = data(0)
    problem = problems.glm(lambda z, y: jnp.log1p((z - y) ** 2), features, margins**3, l2=1.0)
    with pytest.warns(jsketch.StatusWarning, match="NOT_CONVEX"):
        assert not jsketch.solve(KEY, problem).ok


@pytest.mark.slow
def test_a_repeated_row_of_wide_features_is_not_blamed_on_a_custom_loss():
    def loss(z, y):  # A new function, so that its first program has no fallbacks.
        return pseudo_huber(z, y)

    for random in map(np.random.default_rng, range(4)):
        features, targets = random.normal(size=(16, 40)), random.normal(size=16)
        features[-3:] = features[:3]
        problem = problems.glm(loss, features, targets, l2=1.0)
        x = np.asarray(jsketch.solve(KEY, problem).check().x)
        residuals = features @ x - targets
        # This is the gradient, in which the Hessian magnifies the error.
        np.testing.assert_allclose(
            x, -features.T @ (residuals / np.hypot(1, residuals)), atol=10 * TOL
        )


@pytest.mark.parametrize(("name", "digits"), [("Norris", 9), ("Pontius", 9), ("Filip", 6)])
@pytest.mark.float64
def test_nist_certified_values(data_dir, name, digits):
    text = (data_dir / "nist" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)", text, re.MULTILINE), float)
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    y, x = np.loadtxt(text.splitlines()[first - 1 : last]).T
    solution = solve(problems.ridge(np.vander(x, len(certified), increasing=True), y, l2=0.0))
    if name == "Filip" and not solution.ok:
        assert solution.status == Status.ILL_CONDITIONED
    else:
        np.testing.assert_allclose(solution.check().x, certified, rtol=10.0**-digits)


@pytest.mark.slow
@pytest.mark.float64
def test_rounding_in_an_autodiff_curvature_is_no_failure():
    solve = jax.jit(lambda problem: jsketch.solve(KEY, problem))
    for seed, spread in enumerate([30, 300, 1000]):
        random, features, margins = data(seed, 2000)
        targets = spread * (5 + margins + random.standard_t(2, 2000))
        exact, found = (
            solve(
                problems.glm(pseudo_huber, features.astype(dtype), targets, l2=0.01, intercept=True)
            )
            for dtype in (np.float64, np.float32)
        )
        design, x = reference.with_intercept(features), np.asarray(exact.check().x)
        residuals, penalty = design @ x - targets, reference.penalty(0.01, D + 1, True)
        roots = np.hypot(1, residuals)
        gradient = design.T @ (residuals / roots) + penalty @ x
        step = np.linalg.solve(design.T / roots**3 @ design + penalty, gradient)
        assert np.linalg.norm(step) < 1e-7 * np.linalg.norm(x)
        assert reference.relative_error(found.check().x, exact.x) < 1e-4


def pseudo_huber(z, y):
    return jnp.sqrt(1 + (z - y) ** 2)


@pytest.mark.parametrize(("dtype", "scale"), [in_float64(np.float64, 1e9), (np.float32, 1e4)])
def test_the_diagonal_vouches_for_a_large_column_but_not_for_its_twin(monkeypatch, dtype, scale):
    monkeypatch.setattr(device, "largest_factor", lambda: 0)
    random = np.random.default_rng(0)
    levels, (price, other) = np.eye(41)[random.integers(41, size=500)], random.normal(size=(2, 500))
    targets = (levels @ random.normal(size=41) + price + random.normal(size=500)).astype(dtype)
    solve = jax.jit(lambda problem: jsketch.solve(KEY, problem))

    def fit(twin):
        features = np.column_stack([levels, scale * (3 + price), twin]).astype(dtype)
        return features, solve(problems.ridge(features, targets, l2=1.0, intercept=True))

    features, found = fit(scale * other)
    exact = reference.minimizer("ridge", features.astype(float), targets, 1.0, intercept=True)
    np.testing.assert_allclose(found.check().x, exact, rtol=1e4 * np.finfo(dtype).eps)
    assert found.num_steps < 100
    # Steps scaled by the diagonal share a repeated column out wrongly, and no gradient shows it.
    _, found = fit(4 * features[:, -2])
    assert found.status == Status.ILL_CONDITIONED and found.num_steps < 200


@pytest.mark.float64
def test_the_least_eigenvalue_is_bounded_from_below_and_closely():
    bound = jax.jit(
        lambda e, noise: krylov.least_eigenvalue(lambda v: e * v, lambda r: r, noise)[0]
    )
    for seed in range(20):
        random = np.random.default_rng(seed)
        eigenvalues = 10 ** random.uniform(-1, 0.5, size=(2000, 1))
        eigenvalues[: seed % 3] = 10 ** random.uniform(-9, -1)
        found = bound(eigenvalues, random.normal(size=(2000, 1)))
        assert eigenvalues.min() / 10 < found <= eigenvalues.min()


@pytest.mark.slow
def test_the_step_that_confirms_a_warm_start_does_not_leave_it_outside_tol():
    """The intercept's rounding is a fair share of the gradient, as the features are so small."""
    for seed in range(200):
        random, features, signal = data(seed)
        features, targets = np.float32(3e-7 * features), np.float32(signal + random.normal(size=N))
        exact = reference.minimizer(
            "ridge", np.float64(features), np.float64(targets), 1.0, intercept=True
        )
        problem = problems.ridge(features, targets, l2=1.0, intercept=True)
        found = solve(problem, np.float32(np.r_[1.3 * exact[:-1], exact[-1]])).check()
        assert reference.relative_error(found.x[:-1], exact[:-1]) < 1e-4, seed
