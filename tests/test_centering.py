"""With an intercept, the level of a column changes nothing else."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jsketch
from jsketch import Status, problems, sketches
from jsketch._linalg import Dense, Origin, Rows
from jsketch._linalg.matrices import borrowed, shifted
from jsketch.sklearn import LogisticRegression
from tests import reference
from tests.precision import EPS, assert_close, rounded

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
N, D = 300, 5
# Whole numbers, so that float32 holds them at these levels too.
NEAR = RANDOM.integers(-9, 10, size=(N, D)) * np.array([128.0, 2, 1, 1, 1])
LEVELS = np.array([1.7e9, 20240100, 2010, 0, -1e6])
FAR = (NEAR + LEVELS).astype(np.float32)
TARGETS = (NEAR @ [0.01, 1, -1, 1, 0.5] + RANDOM.normal(size=N)).astype(np.float32)
EXACT = reference.minimizer("ridge", NEAR, TARGETS, 1.0, intercept=True)


def ridge(features, targets=TARGETS, **options):
    return problems.ridge(features, targets, **{"l2": 1.0, "intercept": True} | options)


def test_a_shift_changes_only_the_intercept_which_is_rounded_once():
    near = jsketch.solve(KEY, ridge(NEAR.astype(np.float32))).check()
    far = jsketch.solve(KEY, ridge(FAR)).check()
    np.testing.assert_array_equal(far.x[:-1], near.x[:-1])
    np.testing.assert_allclose(far.x[:-1], EXACT[:-1], rtol=1e-5)
    intercept = float(near.x[-1]) - LEVELS @ np.asarray(far.x[:-1], float)
    assert abs(float(far.x[-1]) - intercept) <= 0.51 * abs(np.spacing(far.x[-1]))


def test_targets_with_a_large_mean_keep_their_digits():
    targets = np.round(TARGETS) + np.float32(1e7)
    exact = reference.minimizer("ridge", NEAR, np.round(TARGETS), 1.0, intercept=True)
    found = jsketch.solve(KEY, ridge(FAR, targets)).check()
    np.testing.assert_allclose(found.x[:-1], exact[:-1], rtol=1e-5)


def test_an_outlier_rounds_no_other_entry_of_its_column():
    features = RANDOM.normal(size=(N, D)).astype(np.float32)
    features[0, 0], features[:, 1] = 1e8, np.arange(N) == 0
    labels = features[:, 0] + RANDOM.logistic(size=N) > 0
    exact = reference.minimizer("logistic", features[1:].astype(float), labels[1:], 1, intercept=1)
    found = jsketch.solve(KEY, problems.logistic(features, labels, l2=1.0, intercept=True))
    assert reference.relative_error(found.check().x, exact) < 1e-4


def test_the_start_and_the_history_are_in_the_callers_coordinates():
    problem, x0 = ridge(NEAR + 50), np.append(EXACT[:-1], 0.1 - 50 * EXACT[:-1].sum())
    x0 = rounded(x0)
    found = jsketch.solve(KEY, problem, x0=x0, keep_iterates=True, max_steps=3).check()
    value, gradient, _ = reference.model("ridge", NEAR + 50, TARGETS, x0, 1.0, intercept=True)
    assert_close(found.history.x[0], x0)
    # The margins cancel an intercept that is several hundred times the residuals' mean.
    assert_close(found.history.objective[0], value, 1000 * EPS)
    assert_close(found.history.gradient_norm[0], np.linalg.norm(gradient), 1000 * EPS)
    np.testing.assert_array_equal(found.history.x[-1], found.x)


def test_a_sparse_column_with_a_few_zeros_is_centred_and_no_other_is_filled():
    features, weights = FAR * (np.arange(N) >= 3)[:, None], np.arange(N) >= 3
    problem = ridge(scipy.sparse.csr_array(features), weights=weights)
    assert problem._features.num_entries - 1 == np.count_nonzero(features) + 3 * 4
    exact = reference.minimizer("ridge", NEAR[3:], TARGETS[3:], 1.0, intercept=True)
    np.testing.assert_allclose(jsketch.solve(KEY, problem).check().x[:-1], exact[:-1], rtol=1e-5)


def test_a_column_beside_the_callers_own_ones_is_never_dropped_as_ok():
    features = np.column_stack([FAR[:, 0], NEAR[:, 1:], np.ones(N)]).astype(np.float32)
    solve = jax.jit(lambda features: jsketch.solve(KEY, ridge(features, l2=0.0, intercept=False)))
    assert solve(features).status == Status.ILL_CONDITIONED
    features[:, 0] = 1.7e9
    assert solve(features).ok


@pytest.mark.slow
def test_the_estimators_change_only_in_the_intercept():
    sketch, gradient = sketches.leverage(30), np.float32([1] * D + [0])
    options = {"num_workers": 9, "keep_workers": True}

    def run(features):
        problem = ridge(features.astype(np.float32))
        inverse = jsketch.inverse_hessian(KEY, problem, None, sketch, **options)
        return jsketch.sketch_and_solve(KEY, problem, sketch, **options), inverse.estimate(gradient)

    for near, far in zip(run(NEAR), run(FAR), strict=True):
        assert far.check().effective_dimension == pytest.approx(D + 1, abs=0.01)
        np.testing.assert_allclose(far.value[:-1], near.value[:-1], rtol=1e-5)
        intercepts = np.asarray(near.per_worker, float) @ np.append(-LEVELS, 1)
        np.testing.assert_allclose(far.per_worker[:, -1], intercepts, rtol=1e-5)
        np.testing.assert_allclose(far.stderr[-1], intercepts.std(ddof=1) / 3, rtol=1e-3)


def test_row_norms_are_those_of_the_callers_rows():
    design, sketch = reference.with_intercept(NEAR + 1000), sketches.row_norm(20)
    options = {"num_workers": 1, "local_l2": "global"}
    found = jsketch.sketch_and_solve(KEY, ridge(NEAR + 1000), sketch, **options)
    matrix = np.asarray(sketch.draw(jax.random.fold_in(KEY, 0), design, 1.0) @ np.eye(N), float)
    rows, targets = matrix @ design, matrix @ TARGETS
    hessian = rows.T @ rows + reference.penalty(1.0, D + 1, True)
    expected = np.linalg.solve(hessian, targets @ rows)
    assert_close(found.value[:-1], expected[:-1])
    assert_close(found.value[-1], expected[-1])


@pytest.mark.slow
def test_a_softmax_fit_changes_only_in_the_intercepts():
    labels = np.digitize(TARGETS + 10 * RANDOM.normal(size=N), [-5, 5])
    near, far = (LogisticRegression().fit(NEAR + level, labels) for level in (0, 1e3 * LEVELS))
    np.testing.assert_allclose(far.coef_, near.coef_, rtol=1e-7)
    np.testing.assert_allclose(far.intercept_, near.intercept_ - 1e3 * near.coef_ @ LEVELS, 1e-7)


@pytest.mark.parametrize("level", [1, 1e6])
def test_products_with_a_large_matrix_are_centred_in_blocks(monkeypatch, level):
    monkeypatch.setattr(shifted, "_MOST_COPIED_ENTRIES", 0)
    monkeypatch.setattr(shifted, "rows_per_block", lambda width: 128)
    monkeypatch.setattr(borrowed, "ROW_GROUP", 128)
    buffer = borrowed.aligned_copy(np.empty((N + 1, 70), np.float32)).reshape(-1)
    features = buffer[3 : 3 + 70 * N].reshape(N, 70)
    features[:] = level + RANDOM.normal(size=(N, 70))
    x, r = (RANDOM.normal(size=(size, 2)).astype(np.float32) for size in (71, N))

    @jax.jit
    def products(matrix):
        origin = Origin.of(rows := Rows.of(matrix, True), jnp.ones(N, np.float32), None)
        rows = origin.rows(rows)
        return origin, rows.matvec(x), rows.rmatvec(r), rows.column_squares(), rows.row_squares()

    origin, *found = products(borrowed.borrow(features))
    assert origin.cancels == (level > 1)
    design = reference.with_intercept(features.astype(float) - np.asarray(origin.features))
    expected = design @ x, design.T @ r, (design**2).sum(axis=0), (design**2).sum(axis=1)
    assert max(map(reference.relative_error, found, expected)) < 1e-6
    value, tangent = jax.jvp(lambda a: products(Dense(a))[1], (features,), (features - level,))
    assert reference.relative_error(value, expected[0]) < 1e-6
    assert reference.relative_error(tangent, (features - level) @ x[:-1]) < 1e-6


@pytest.mark.slow
def test_large_features_are_not_copied():
    problem = ridge(np.ones((2, 100), np.float32), np.ones(2))
    shapes = {"_features": Dense(jax.ShapeDtypeStruct((400_000, 100), np.float32))}
    shapes["_targets"] = jax.ShapeDtypeStruct((400_000,), np.float32)
    lowered = jax.jit(lambda p: jsketch.solve(KEY, p).x).lower(
        dataclasses.replace(problem, **shapes)
    )
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 400_000 * 100 * 4 / 2


@pytest.mark.parametrize("convert", [np.asarray, np.int64, scipy.sparse.csr_array, pd.DataFrame])
def test_the_cast_to_float32_names_the_columns_that_it_destroys(convert):
    features = np.column_stack(
        [NEAR[:, 1] + 2010, 1.7e9 + NEAR[:, 2], FAR[:, 0], np.full(N, 1e9 + 1)]
    )
    with pytest.warns(jsketch.StatusWarning) as caught:
        ridge(convert(features))
    (warning,) = caught
    assert "variation of column 1" in str(warning.message) and warning.filename == __file__
    assert str(warning.message).count("column") == 1
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("error")
        ridge(convert(features))


def test_a_destroyed_column_is_named_by_its_label_and_noise_on_a_constant_is_not():
    ones = 1 + 2e-16 * np.sign(NEAR[:, 1])
    frame = pd.DataFrame({"sum": ones, "tiny": 1e-50 * NEAR[:, 1], "when": 1.7e9 + NEAR[:, 2]})
    message = r"of column 1 \('tiny'\), column 2 \('when'\):"
    with pytest.warns(jsketch.StatusWarning, match=message):
        ridge(frame)


def test_a_placeholder_does_not_hide_a_destroyed_column_nor_are_targets_exempt():
    times = np.append(0, 1.7e9 + NEAR[1:, 2])
    with pytest.warns(jsketch.StatusWarning) as caught:
        ridge(np.column_stack([NEAR[:, 1] / 7, times]), times)
    assert ["features" in str(warning.message) for warning in caught] == [True, False]


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_destroyed_column_is_named_however_rare(convert):
    features = np.zeros((20_000, 4))
    features[1::997, :3] = [0.1, 0, 1.7e9] + np.linspace(0, 1, 21)[:, None] * [0, 1, 90]
    with pytest.warns(jsketch.StatusWarning, match="of column 2: "):
        ridge(convert(features), np.ones(20_000))
