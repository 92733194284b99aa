"""`solve_path`, against a NumPy solution for each l2, and leave-one-out against real refits."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh

import jsketch
from jsketch import Status, StatusWarning, problems
from tests import reference
from tests.precision import TOL, assert_close, by_type, in_float64
from tests.reference import relative_error

KEY, slow = jax.random.key(0), pytest.mark.slow
L2S = np.array([1.0, 100.0, 0.01, 10.0, 1.0])


def data(loss, n=60, d=5, seed=0):
    random = np.random.default_rng(seed)
    features = random.normal(size=(n, d)) + 1
    signal = features[:, 0] - 1 + random.normal(size=n)
    targets = {
        "ridge": signal,
        "logistic": 1.0 * (signal > 0),
        "poisson": np.floor(np.exp(signal / 2)),
    }
    return features, targets[loss], random.uniform(0.5, 2, n) * (np.arange(n) != 3)


def ridge_minimizer(features, targets, l2, weights, intercept):
    """By QR on the stacked rows, about the means."""
    means = [intercept * np.average(part, 0, weights) for part in (features, targets)]
    rows, sides = (
        (np.sqrt(weights) * (a - m).T).T for a, m in zip((features, targets), means, strict=True)
    )
    d = features.shape[1]
    stacked = np.r_[rows, np.sqrt(l2) * np.eye(d)]
    unit = np.linalg.norm(stacked, axis=0)
    x = (
        np.linalg.lstsq(stacked / unit, np.r_[sides, np.zeros((d, *sides.shape[1:]))])[0].T / unit
    ).T
    return np.concatenate([x, [means[1] - means[0] @ x]]) if intercept else x


def minimizer(loss, features, targets, l2, weights, intercept=True):
    if loss == "ridge":
        return ridge_minimizer(features, targets, l2, weights, intercept)
    return reference.minimizer(loss, features, targets, l2, weights=weights, intercept=intercept)


def by_refits(loss, features, targets, l2, weights, intercept=True):
    design, losses = reference.with_intercept(features) if intercept else features, []
    for i, row in enumerate(design):
        x = minimizer(
            loss, features, targets, l2, weights * (np.arange(len(design)) != i), intercept
        )
        losses.append(np.sum(reference.derivatives(loss, row @ x, targets[i])[0]))
    return np.average(losses, weights=weights)


def by_one_step(loss, features, targets, l2, weights):
    """A Newton step for each row, with the Hessian of the others."""
    x, design = minimizer(loss, features, targets, l2, weights), reference.with_intercept(features)
    margins = []
    for i, row in enumerate(design):
        others = weights * (np.arange(len(design)) != i)
        _, gradient, hessian = reference.model(loss, features, targets, x, l2, others, True)
        margins.append(row @ (x - np.linalg.solve(hessian, gradient)))
    return np.average(reference.derivatives(loss, np.array(margins), targets)[0], weights=weights)


def path_of(loss, features, targets, weights, l2s=L2S, intercept=True, shard_over=None, **options):
    build = getattr(problems, loss)
    problem = build(
        features, targets, l2=7.0, weights=weights, intercept=intercept, shard_over=shard_over
    )
    return jsketch.solve_path(KEY, problem, l2s, **options)


def worst_error(path, exact):
    return max(relative_error(x, one) for x, one in zip(path.x, exact, strict=True))


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("shape", "k", "intercept"),
    [
        ((60, 5), 0, True),
        in_float64((60, 5), 7, False, marks=[slow]),
        pytest.param((12, 40), 0, False, marks=slow),
        in_float64((12, 40), 7, True, marks=[slow]),
    ],
)
def test_ridge_takes_no_steps_and_leaves_out_exactly(shape, k, intercept):
    features, targets, weights = data("ridge", *shape)
    targets = np.cos(targets[:, None] * np.arange(1, k + 1)) if k else targets
    path = path_of("ridge", features, targets, weights, intercept=intercept, leave_one_out=True)
    cases = [("ridge", features, targets, l2, weights, intercept) for l2 in L2S]
    assert path.ok.all() and not path.num_steps.any()
    assert worst_error(path, [minimizer(*case) for case in cases]) < by_type(TOL, 1e-10)
    assert_close(path.leave_one_out_loss, [by_refits(*c) for c in cases], TOL, rtol=1e-9)
    for x, l2, value in zip(path.x, L2S, path.history.objective[:, -1], strict=True):
        problem = problems.ridge(features, targets, l2=l2, weights=weights, intercept=intercept)
        assert_close(value, problem.value(x), TOL, rtol=1e-9)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        ("logistic", (60, 5)),
        in_float64("poisson", (60, 5), marks=[slow]),
        pytest.param("logistic", (20, 40), marks=slow),
    ],
)
def test_other_losses_leave_out_by_one_step(loss, shape):
    features, targets, weights = data(loss, *shape)
    path = path_of(loss, features, targets, weights, leave_one_out=True)
    cases = [(loss, features, targets, l2, weights) for l2 in L2S]
    assert path.ok.all()
    assert worst_error(path, [minimizer(*case) for case in cases]) < by_type(TOL, 1e-7)
    assert_close(path.leave_one_out_loss, [by_one_step(*c) for c in cases], TOL, rtol=1e-6)
    # The step covers nine tenths of the way from the training loss to that of real refits.
    refitted, margins = by_refits(*cases[0]), reference.with_intercept(features) @ path.x[0]
    training = np.average(reference.derivatives(loss, margins, targets)[0], weights=weights)
    assert abs(path.leave_one_out_loss[0] - refitted) < 0.1 * (refitted - training)
    assert path.num_steps[-1] <= 1  # It repeats the first l2.


@slow
@pytest.mark.parametrize("dtype", [in_float64(np.float64), np.float32])
@pytest.mark.parametrize("shape", [(50, 6), (14, 40)], ids=["tall", "wide"])
@pytest.mark.longest
def test_a_hard_ridge_point_is_right_or_says_so(shape, dtype):
    tol, l2s = by_type(TOL, 1e-7), np.logspace(-8, 4, 5)
    for seed in range(12):
        random, (features, targets, weights) = (
            np.random.default_rng(seed),
            data("ridge", *shape, seed),
        )
        features[:, 1] = features[:, 2] + 10 ** random.uniform(-6, 0) * features[:, 1]
        # Rows that differ by rounding alone count as the same, so these differ by more.
        features[1] = features[2] + 10 ** random.uniform(-6 if seed % 3 else -2, 0) * features[1]
        features = (features + 1e3 * (seed % 3 == 0)) * 10 ** (
            random.uniform(-3, 3, shape[1]) * (seed % 2)
        )
        features, targets, weights = (a.astype(dtype) for a in (features, targets, weights))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StatusWarning)
            path = path_of("ridge", features, targets, weights, l2s, leave_one_out=True)
        for i in np.flatnonzero(path.ok):
            case = (
                "ridge",
                features.astype(float),
                targets.astype(float),
                l2s[i],
                weights.astype(float),
            )
            assert relative_error(path.x[i, :-1], minimizer(*case)[:-1]) < 2 * tol  # An estimate.
            expected = by_refits(*case)
            np.testing.assert_allclose(
                path.leave_one_out_loss[i], expected, np.finfo(dtype).eps ** (1 / 3)
            )
        assert np.isinf(path.leave_one_out_loss[~path.ok]).all()
        # Refusing everything would not do.
        assert path.ok[-2:].all() or (dtype == np.float32 and seed % 2)


@slow
def test_wide_float32_features_with_a_few_strong_factors_can_be_left_out():
    random, l2s = np.random.default_rng(0), np.logspace(-3, 3, 7)
    features = random.normal(size=(200, 1000)) + 3 * random.normal(size=(200, 5)) @ random.normal(
        size=(5, 1000)
    )
    features, targets = np.float32(features), np.float32(features[:, 0] + random.normal(size=200))
    path = path_of("ridge", features, targets, None, l2s, intercept=False, leave_one_out=True)
    kernel = np.float64(features) @ features.T
    inverses = [np.linalg.inv(kernel + l2 * np.eye(200)) for l2 in l2s]
    expected = [np.mean((inverse @ targets / np.diag(inverse)) ** 2) / 2 for inverse in inverses]
    np.testing.assert_allclose(path.leave_one_out_loss, expected, rtol=5e-3)


@slow
def test_coefficients_that_hardly_move_the_margins_keep_their_digits():
    features, targets, weights = map(np.float32, data("ridge"))
    path = path_of("ridge", features * np.float32(1e-7), targets, weights)
    for x, l2 in zip(path.x, L2S, strict=True):
        exact = minimizer(
            "ridge", 1e-7 * np.float64(features), np.float64(targets), l2, np.float64(weights)
        )
        assert relative_error(x[:-1], exact[:-1]) < 1e-4


@slow
def test_zero_gets_the_least_norm_and_a_row_that_alone_sets_a_column_cannot_be_left_out():
    features, targets, _ = data("ridge")
    features = np.c_[features, features[:, 0], np.arange(60) == 0]
    path = path_of("ridge", features, targets, None, [0.0, 1.0], intercept=False)
    assert relative_error(path.x[0], np.linalg.lstsq(features, targets)[0]) < TOL
    with pytest.warns(StatusWarning, match=r"ILL_CONDITIONED.*at the points \[0\]"):
        path = path_of("ridge", features, targets, None, [0.0, 1.0], False, leave_one_out=True)
    assert path.leave_one_out_loss.argmin() == 1


@slow
def test_each_point_has_its_own_status():
    features, _, weights = data("logistic")
    with pytest.warns(StatusWarning, match=r"NO_MINIMIZER.*at the points \[1\]"):
        path = path_of("logistic", features, features[:, 0] > 1, weights, [1.0, 0.0, 3.0])
    assert path.status.tolist() == [Status.OK, Status.NO_MINIMIZER, Status.OK]
    with pytest.raises(RuntimeError, match="No minimiser"):
        path.check()


@slow
@pytest.mark.parametrize("loss", ["ridge", "logistic"])
@pytest.mark.parametrize("layout", ["sparse", "sharded", "jit"])
def test_every_layout(layout, loss):
    features, targets, weights = data(loss, n=61)
    given = scipy.sparse.csr_array(features) if layout == "sparse" else features
    mesh = Mesh(jax.devices()[:4], ("rows",)) if layout == "sharded" else None

    def run(l2s):
        return path_of(loss, given, targets, weights, l2s, shard_over=mesh, leave_one_out=True)

    run = jax.jit(run) if layout == "jit" else run
    path, cases = run(L2S), [(loss, features, targets, l2, weights) for l2 in L2S]
    assert worst_error(path, [minimizer(*case) for case in cases]) < TOL
    assert_close(path.leave_one_out_loss, [by_one_step(*c) for c in cases], TOL)
    if layout == "jit":
        path = run(np.array([1, -1, np.nan, 100, 0.01]))
        assert path.status.tolist() == [0, Status.NEGATIVE_INPUT, Status.NONFINITE_INPUT, 0, 0]
        assert relative_error(path.x[-1], minimizer(*cases[2])) < TOL


@slow
@pytest.mark.float64
def test_a_sampled_path_meets_tol_in_fewer_passes_than_fits_apart():
    features, targets, weights = data("logistic", 30_000, 200)
    features, l2s = features * np.logspace(0, -3, 200), np.logspace(2, -3, 11)
    path = path_of("logistic", features, targets, weights, l2s, leave_one_out=True)
    for x, l2, held_out in list(zip(np.asarray(path.x), l2s, path.leave_one_out_loss, strict=True))[
        ::2
    ]:
        _, gradient, hessian = reference.model("logistic", features, targets, x, l2, weights, True)
        assert np.linalg.norm(np.linalg.solve(hessian, gradient)) < 1e-7 * np.linalg.norm(x)
        design = reference.with_intercept(features)
        _, slopes, curvature = reference.derivatives("logistic", design @ x, targets)
        unit = weights * np.sum(design @ np.linalg.inv(hessian) * design, axis=1)
        margins = design @ x + slopes * unit / (1 - curvature * unit)
        losses = reference.derivatives("logistic", margins, targets)[0]
        np.testing.assert_allclose(held_out, np.average(losses, weights=weights), rtol=1e-5)
    apart = problems.logistic(features, targets, l2=l2s[5], weights=weights, intercept=True)
    assert path.num_passes[1:].mean() < jsketch.solve(KEY, apart).num_passes


@slow
@pytest.mark.parametrize(
    ("num_classes", "is_cheap"), [(3, True), in_float64(3, False), (18, False)]
)
def test_softmax(request, num_classes, is_cheap):
    if not is_cheap:
        request.getfixturevalue("costly_blocks")
    (features, _, weights), labels = data("ridge", 90), np.arange(90) % num_classes
    path = path_of("softmax", features, labels, weights)
    exact = [reference.softmax_minimizer(features, labels, l2, weights, True) for l2 in L2S]
    assert path.ok.all() and worst_error(path, exact) < by_type(TOL, 1e-7)


@slow
def test_a_barrier_and_a_loss_of_the_callers():
    features, targets, _ = data("ridge")
    builders = [
        lambda l2: problems.log_barrier(features, np.ones(5), bound=2.0, l2=l2),
        lambda l2: problems.glm(lambda z, y: jnp.hypot(1, z - y), features, targets, l2=l2),
    ]
    for build in builders:
        path = jsketch.solve_path(KEY, problem := build(1.0), L2S)
        for x, l2 in zip(path.x, L2S, strict=True):
            # Strong convexity bounds the error.
            gradient = problem.gradient(x) + (l2 - 1) * (x - (build is builders[0]))
            assert np.linalg.norm(gradient) < 100 * TOL * max(l2, 1) * np.linalg.norm(x)


@slow
@pytest.mark.parametrize("loss", [in_float64("ridge"), "logistic"])
@pytest.mark.longest
def test_x_is_differentiable_and_the_held_out_loss_does_not_pretend_to_be(loss):
    features, targets, weights = data(loss)

    def fit(l2s):
        path = path_of(loss, features, targets, weights, l2s, leave_one_out=True)
        return path.x[:, 0].sum(), path.leave_one_out_loss.sum()

    _, pull_back = jax.vjp(fit, L2S)
    of_x, of_loss = jax.jit(jax.grad(lambda l2s: fit(l2s)[0]))(L2S), pull_back((0.0, 1.0))[0]
    ends = [
        [minimizer(loss, features, targets, l2 + h, weights)[0] for l2 in L2S]
        for h in (1e-4, -1e-4)
    ]
    assert_close(of_x, np.subtract(*ends) / 2e-4, TOL, rtol=1e-5)
    assert np.isnan(of_loss).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2s": 1.0}, "l2s must be a list"),
        ({"l2s": []}, "l2s must be a list"),
        ({"l2s": [1.0, -1.0]}, "l2s must not be negative"),
        ({"l2s": [np.inf]}, "l2s must be finite"),
        ({"leave_one_out": "yes"}, "leave_one_out must be True or False"),
        ({"tol": -1.0}, "tol must not be negative"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        path_of("ridge", *data("ridge"), **options)


def test_leaving_out_needs_a_factor():
    problem = problems.ridge(scipy.sparse.eye_array(20_000, format="csr"), np.ones(20_000), l2=1.0)
    with pytest.raises(ValueError, match="leave_one_out needs a factor"):
        jsketch.solve_path(KEY, problem, [1.0], leave_one_out=True)
