"""Softmax regression on each of its routes, against Newton's method in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.sharding import Mesh

import jsketch
from jsketch import Status, StatusWarning, problems, sketches
from tests.precision import ROUNDING, TOL, assert_close, both_types, by_type, in_float64
from tests.reference import relative_error, softmax_minimizer, softmax_model

KEY, slow = jax.random.key(0), pytest.mark.slow


def data(num_classes, n=240, d=6, seed=0, apart=1.0):
    random = np.random.default_rng(seed)
    labels = np.arange(n) % num_classes
    features = random.normal(size=(n, d)) + apart * random.normal(size=(num_classes, d))[labels]
    return features, labels, random.exponential(size=n) * (np.arange(n) % 11 > 0)


FEATURES, LABELS, WEIGHTS = data(3)


def build(features=FEATURES, labels=LABELS, **options):
    defaults = {"l2": 0.5, "weights": WEIGHTS, "intercept": True}
    return problems.softmax(features, labels, **defaults | options)


@both_types
def test_the_value_and_the_gradient_anywhere():
    x = np.random.default_rng(1).normal(size=(7, 3))
    value, gradient, _ = softmax_model(FEATURES, LABELS, x, 0.5, WEIGHTS, True)
    assert_close(build().value(x), value)
    assert_close(build().gradient(x), gradient)
    assert repr(build()).startswith("Problem(softmax, classes=3, shape=(240, 6)")


@pytest.mark.oldest
@both_types
def test_the_solution_and_its_history():
    exact = softmax_minimizer(FEATURES, LABELS, 0.5, WEIGHTS, True)
    found = jsketch.solve(KEY, build(), x0=np.ones((7, 3)))
    assert found.ok and relative_error(found.x, exact) < by_type(TOL, 1e-7)
    np.testing.assert_allclose(found.x.sum(axis=1), 0, atol=by_type(ROUNDING, 1e-12))
    assert_close(found.history.objective[-1], build().value(exact))


@slow
def test_iterates_have_the_shape_of_x():
    found = jsketch.solve(KEY, build(), keep_iterates=True, max_steps=30)
    assert found.history.x.shape == (31, 7, 3)
    assert_close(found.history.x[-1], found.x)


@slow
@pytest.mark.parametrize("dtype", [in_float64(np.float64), np.float32])
@pytest.mark.parametrize("num_classes", [3, 18], ids=["blocks", "eigenbasis"])
def test_large_routes_meet_tol_on_random_problems(costly_blocks, num_classes, dtype):
    outcomes = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        features, labels, weights = data(num_classes, seed=seed, apart=random.uniform(0.2, 3))
        scales = 10 ** (random.uniform(-2, 2, 6) * (seed % 2))
        features = ((features + 30 * (seed % 3 == 0)) * scales).astype(dtype)
        l2 = 10 ** random.uniform(-3, 2)
        exact = softmax_minimizer(features.astype(float), labels, l2, weights, True)
        found = jsketch.solve(KEY, build(features, labels, weights=weights, l2=l2))
        outcomes.append(relative_error(found.x[:-1], exact[:-1]))
    assert max(outcomes) < by_type(TOL, 1e-7)


@slow
@pytest.mark.parametrize("dtype", [in_float64(np.float64), np.float32])
def test_coefficients_that_move_no_margin_keep_their_digits(dtype):
    features, onehot = (1e-6 * FEATURES).astype(dtype), np.eye(3)[LABELS]
    # The intercepts alone set the probabilities, so the optimality condition gives the rest.
    residuals = WEIGHTS[:, None] * (onehot - np.average(onehot, axis=0, weights=WEIGHTS))
    x = jsketch.solve(KEY, build(features, l2=1e8)).x[:-1]
    assert relative_error(x, features.T @ residuals / 1e8) < 3 * by_type(TOL, 1e-7)


@slow
@pytest.mark.parametrize("num_classes", [3, 18])
def test_with_no_regularizer_dependent_columns_get_the_least_norm(costly_blocks, num_classes):
    features, labels, _ = data(num_classes, n=720, apart=0.2)
    exact = softmax_minimizer(features, labels, 0.0)
    problem = problems.softmax(np.c_[features, features[:, 0]], labels, l2=0.0)
    expected = np.r_[exact[:1] / 2, exact[1:], exact[:1] / 2]
    assert relative_error(jsketch.solve(KEY, problem).x, expected) < TOL


@slow
@pytest.mark.parametrize("num_classes", [3, 18])
def test_classes_that_are_partly_separable_are_never_ok(costly_blocks, num_classes):
    features, labels, _ = data(num_classes, n=720, apart=0.2)
    with pytest.warns(StatusWarning, match="NO_MINIMIZER|ILL_CONDITIONED"):
        jsketch.solve(
            KEY,
            problems.softmax(features + 9 * (labels[:, None] > 1), labels, l2=0.0, intercept=True),
        )


@slow
@pytest.mark.parametrize("num_classes", [3, 18])
@pytest.mark.parametrize("layout", ["sparse", "sharded", "sparse and sharded", "mesh", "wide"])
@pytest.mark.longest
def test_every_layout(costly_blocks, layout, num_classes):
    features, labels, weights = data(num_classes, *((40, 50) if layout == "wide" else (243, 6)))
    features, weights = features * (np.abs(features) > 0.5), weights + 0.1
    mesh = Mesh(jax.devices()[:4], ("rows",))
    given = scipy.sparse.csr_array(features) if "sparse" in layout else features
    problem = build(
        given, labels, weights=weights, shard_over=mesh if "sharded" in layout else None
    )
    found = jsketch.solve(KEY, problem, mesh=mesh if layout == "mesh" else None)
    assert relative_error(found.x, softmax_minimizer(features, labels, 0.5, weights, True)) < TOL


@slow
def test_too_many_columns_for_any_factor():
    features = scipy.sparse.random_array((20_000, 20_000), density=2e-4, format="csr", rng=0)
    problem = problems.softmax(features, labels := np.arange(20_000) % 3, l2=0.5)
    x = np.asarray(jsketch.solve(KEY, problem).x)
    residuals = scipy.special.softmax(features @ x, axis=1) - np.eye(3)[labels]
    # The objective is strongly convex, so this bounds the error.
    assert relative_error(-features.T @ residuals / 0.5, x) < TOL


@slow
def test_many_classes_keep_no_factor_each():
    n, d, k = 4096, 512, 200
    shapes = jax.ShapeDtypeStruct((n, d), np.float32), jax.ShapeDtypeStruct((n,), np.int32)
    fit = jax.jit(
        lambda *data: jsketch.solve(KEY, problems.softmax(*data, l2=1.0, num_classes=k)).x
    )
    needed = fit.lower(*shapes).compile().memory_analysis().temp_size_in_bytes / 4
    assert needed < 20 * (d * d + d * k + n * k) < k * d * d / 2


@slow
@pytest.mark.parametrize("layout", ["tall", "wide", "many classes"])
@pytest.mark.float64
def test_derivatives_against_differences(request, layout):
    if layout == "many classes":
        request.getfixturevalue("costly_blocks")
    k, shape = {"tall": (3, (60, 4)), "wide": (3, (9, 12)), "many classes": (18, (90, 3))}[layout]
    features, labels, weights = data(k, *shape)
    inputs, random = (features, weights + 0.1, 0.3), np.random.default_rng(0)
    outputs = random.normal(size=(shape[1] + 1, k))

    def fit(features, weights, l2):
        return jnp.vdot(
            outputs, jsketch.solve(KEY, build(features, labels, weights=weights, l2=l2)).x
        )

    for index, gradient in enumerate(jax.jit(jax.grad(fit, (0, 1, 2)))(*inputs)):
        move = 1e-5 * random.normal(size=np.shape(inputs[index]))
        ends = [
            [a + sign * move if i == index else a for i, a in enumerate(inputs)] for sign in (1, -1)
        ]
        high, low = (softmax_minimizer(a, labels, l2, w, True) for a, w, l2 in ends)
        np.testing.assert_allclose(np.vdot(gradient, move), np.vdot(outputs, high - low) / 2, 1e-5)


@slow
@pytest.mark.float64
def test_the_second_derivative_and_that_of_a_failed_fit():
    def fit(l2):
        return jsketch.solve(KEY, build(l2=l2)).x[0, 0]

    second = jax.jit(jax.jacfwd(jax.jacfwd(fit)))
    values = [
        softmax_minimizer(FEATURES, LABELS, l2, WEIGHTS, True)[0, 0] for l2 in (1.99, 2, 2.01)
    ]
    np.testing.assert_allclose(second(2.0), np.diff(values, 2)[0] / 1e-4, rtol=1e-4)
    assert np.isnan(second(-1.0))


@slow
def test_under_jit_bad_labels_are_a_status():
    status = jax.jit(lambda labels: jsketch.solve(KEY, build(labels=labels, num_classes=3)).status)
    labels = jnp.asarray(LABELS, float)
    assert status(labels) == status(labels.at[0].set(7)) == Status.OK  # That row has no weight.
    for wrong in -1, 3, 0.5, np.nan:
        assert status(labels.at[1].set(wrong)) == Status.INVALID_TARGETS


def test_a_class_with_no_rows_has_no_intercept():
    with pytest.warns(StatusWarning, match="a class that has no rows"):
        assert (
            jsketch.solve(KEY, build(num_classes=4), x0=np.ones((7, 4))).status
            == Status.NO_MINIMIZER
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(labels=LABELS - 1), "labels must be whole, from 0 to 1, got -1"),
        (lambda: build(labels=LABELS / 2), "labels must be whole"),
        (lambda: build(num_classes=2), "from 0 to 1, got 2"),
        (lambda: build(num_classes=1), "num_classes must be at least 2"),
        (lambda: build(labels=np.eye(3)[LABELS]), "one-hot"),
        (lambda: build(labels=LABELS * 10**9), "Number the classes from 0"),
        (lambda: jax.jit(lambda y: build(labels=y))(LABELS), "num_classes must be given"),
        (lambda: problems.logistic(FEATURES, LABELS, l2=1.0), "use problems.softmax"),
        (lambda: jsketch.solve(KEY, build(), x0=np.zeros(7)), r"shape \(7, 3\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("sketch_and_solve", lambda p, s: jsketch.sketch_and_solve(KEY, p, s, num_workers=2)),
        ("newton_step", lambda p, s: jsketch.newton_step(KEY, p, None, s, num_workers=2)),
        ("inverse_hessian", lambda p, s: jsketch.inverse_hessian(KEY, p, None, s, num_workers=2)),
        ("newton_sketch", lambda p, s: jsketch.solve(KEY, p, method="newton_sketch")),
        ("sketch", lambda p, s: jsketch.solve(KEY, p, sketch=s)),
        ("leave_one_out", lambda p, s: jsketch.solve_path(KEY, p, [1.0], leave_one_out=True)),
    ],
)
def test_what_lacks_softmax_says_so(name, call):
    with pytest.raises(ValueError, match=f"{name}.* does not support problems.softmax"):
        call(build(), sketches.uniform(40))


@slow
def test_a_zero_of_the_rounded_gradient_is_not_taken_for_the_minimiser():
    """Between columns that agree but for their last bits, rounding sets the coefficients. Equal
    columns round alike, and lose nothing."""
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(200, 60, 3)), random.integers(2, size=(200, 60))
    is_apart = np.arange(200) < 150
    features[..., 1] = features[..., 0] + 1e-6 * is_apart[:, None] * features[..., 1]
    features = np.float32(features)

    def fit(features, labels):
        return jsketch.solve(KEY, problems.softmax(features, labels, l2=1e-3, num_classes=2))

    found = jax.device_get(jax.jit(jax.vmap(fit))(features, labels))
    exact = (
        softmax_minimizer(*lane, 1e-3, np.ones(60), False)
        for lane in zip(features, labels, strict=True)
    )
    errors = np.array(list(map(relative_error, found.x, exact)))
    assert found.ok[~is_apart].all() and errors[found.ok].max() < 1e-3 < np.median(errors[is_apart])
