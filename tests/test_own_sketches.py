"""Sketches that are written outside the library, against `prepare` and `sample`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import optimizers, problems, sketches
from tests import reference

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
A = np.float32(RANDOM.standard_t(3, size=(60, 4)))
B, L2, SIZE = np.float32(A @ [1, -2, 0, 3] + RANDOM.normal(size=60)), 5.0, 12
PROBLEM = problems.ridge(A, B, l2=L2)


class ByLeverage(sketches.Sketch):
    size: int
    power: float = 1.0

    def prepare(self, rows, l2):
        dense = rows.dense()
        solved = jnp.linalg.solve(rows.gram() + l2 * jnp.diag(rows.penalized), dense.T)
        scores = jnp.sum(dense * solved.T, axis=1) ** self.power
        return scores / scores.sum()

    def sample(self, chances, rows, key):
        indices = jax.random.choice(key, rows.num_rows, (self.size,), p=chances)
        return sketches.RowOperator(indices, (self.size * chances[indices]) ** -0.5)


class Dense(sketches.Operator):
    matrix: jax.Array

    def apply(self, rows, columns):
        return jnp.hstack([rows.rmatvec(self.matrix.T).T, self.matrix @ columns])


class Sampled(sketches.Sketch):
    """Returns whatever its function makes of the key."""

    size: int
    function: object = dataclasses.field(metadata={"static": True})

    def prepare(self, rows, l2):
        return None

    def sample(self, prepared, rows, key):
        return self.function(key)


class Wrapped(sketches.Sketch):
    size: int
    base: sketches.Sketch

    def prepare(self, rows, l2):
        return {"base": self.base.prepare(rows, l2)}

    def sample(self, prepared, rows, key):
        return self.base.sample(prepared["base"], rows, key)


def normal(key):
    return Dense(jax.random.normal(key, (SIZE, len(A))) / SIZE**0.5)


def workers(sketch, problem=PROBLEM, **options):
    return jsketch.sketch_and_solve(
        KEY, problem, sketch, num_workers=5, keep_workers=True, **options
    )


def test_the_preparation_sees_the_data_the_regularizer_and_the_fields(compilations):
    scores = np.sum(A * np.linalg.solve(A.T @ A + L2 * np.eye(4), A.T).T, axis=1)
    for power in 1.0, 0.5:
        compilations.clear()
        S, chances = ByLeverage(SIZE, power).draw(KEY, A, L2), scores**power / sum(scores**power)
        np.testing.assert_allclose(S.weights, (SIZE * chances[S.indices]) ** -0.5, rtol=1e-4)
    assert "draw" not in compilations


class Halved(ByLeverage):
    def __post_init__(self):
        if self.power < 0:
            raise ValueError
        object.__setattr__(self, "power", self.power / 2)


def test_a_field_is_converted_once():
    found, expected = Halved(SIZE, 2.0).draw(KEY, A, L2), ByLeverage(SIZE, 1.0).draw(KEY, A, L2)
    np.testing.assert_array_equal(found.weights, expected.weights)


class Coins(sketches.Sketch):
    size: int
    capacity: int

    def prepare(self, rows, l2):
        return self.size / rows.num_rows

    def sample(self, chance, rows, key):
        kept = jax.random.bernoulli(key, chance, (rows.num_rows,))
        (indices,) = jnp.nonzero(kept, size=self.capacity, fill_value=-1)
        return sketches.RowOperator(indices, (indices >= 0) * chance**-0.5)


class Buckets(sketches.Operator):
    buckets: jax.Array
    size: int

    def apply(self, rows, columns):
        return jax.ops.segment_sum(jnp.hstack([rows.dense(), columns]), self.buckets, self.size)


def bucketed(key):
    return Buckets(jax.random.randint(key, len(A), 0, SIZE), SIZE)


@pytest.mark.parametrize(
    "sketch",
    [ByLeverage(SIZE), Sampled(SIZE, normal), Coins(SIZE, 40), Sampled(SIZE, bucketed)],
    ids=["rows", "dense", "random length", "buckets"],
)
def test_each_worker_solves_the_problem_that_its_own_draw_gives(sketch):
    found = workers(sketch).check()
    dimension = np.trace(np.linalg.solve(A.T @ A + L2 * np.eye(4), A.T @ A))
    local_l2 = L2 * (1 - dimension / SIZE)
    for number, solution in enumerate(found.per_worker):
        S = sketch.draw(jax.random.fold_in(KEY, number), A, L2) @ np.eye(len(A))
        expected = reference.minimizer("ridge", np.asarray(S @ A), np.asarray(S @ B), l2=local_l2)
        assert reference.relative_error(solution, expected) < 1e-4


def test_a_random_number_of_rows_is_counted():
    S = Coins(SIZE, 40).draw(KEY, A, L2).check()
    assert S.num_rows == np.count_nonzero((S @ np.eye(len(A))).any(axis=1)) < 40


def test_a_built_in_sketch_follows_the_same_protocol():
    base = sketches.surrogate(sketches.leverage(SIZE))
    found, expected = workers(Wrapped(SIZE, base)), workers(base)
    np.testing.assert_allclose(found.per_worker, expected.per_worker, rtol=1e-4, atol=1e-5)


def test_the_failure_of_a_built_in_part_is_not_lost():
    with pytest.raises(ValueError, match="ZERO_PROBABILITY"):
        workers(Wrapped(SIZE, sketches.row_sampling(SIZE, np.arange(len(A)))))


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_the_solver_takes_one(convert):
    labels = B > 0
    problem = problems.logistic(convert(A), labels, l2=L2, intercept=True)
    expected = reference.minimizer("logistic", A, labels, l2=L2, intercept=True)
    found = jsketch.solve(KEY, problem, sketch=ByLeverage(30)).check()
    assert reference.relative_error(found.x, expected) < 1e-3


@pytest.mark.slow
def test_a_mesh_jit_and_kept_factors_change_no_worker():
    def step(sketch, **options):
        return jsketch.newton_step(KEY, PROBLEM, None, sketch, num_workers=6, **options).value

    sketch = ByLeverage(SIZE)
    inverse = jsketch.inverse_hessian(KEY, PROBLEM, None, sketch, num_workers=6)
    others = [jax.jit(step)(sketch), step(sketch, mesh=jax.make_mesh((2,), ("workers",)))]
    for other in [*others, inverse @ PROBLEM.gradient(np.zeros(4))]:
        assert reference.relative_error(other, step(sketch)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("build", [optimizers.newton_sketch, optimizers.direct_newton_sketch])
def test_the_optimizers_take_one(build):
    def predict(w, inputs):
        return inputs @ w

    def loss(outputs, targets):
        return (outputs - targets) ** 2 / 2

    def objective(w):
        return loss(predict(w, A), B).mean() + 0.05 * w @ w

    options = {"l2": 0.1, "sketch": ByLeverage(30), "num_workers": 4, "key": KEY}
    optimizer, w = build(predict, loss, **options), jnp.zeros(4)
    state, update = optimizer.init(w), jax.jit(optimizer.update)
    for _ in range(12):
        step, state = update(jax.grad(objective)(w), state, w, batch=(A, B))
        w += step
    assert reference.relative_error(w, reference.minimizer("ridge", A, B, l2=0.1 * len(A))) < 1e-3


@pytest.mark.slow
def test_a_derivative_through_the_distribution_is_refused_and_another_is_right():
    def total(features, targets):
        problem = problems.ridge(features, targets, l2=L2)
        return jsketch.sketch_and_solve(KEY, problem, ByLeverage(SIZE), num_workers=3).value.sum()

    with pytest.raises(TypeError, match="distribution depends"):
        jax.grad(total)(A, B)
    # The estimate is linear in the targets.
    assert jax.grad(total, 1)(A, B) @ B == pytest.approx(float(total(A, B)), rel=1e-3)


def picking(low, high, num_weights=SIZE):
    def sample(key):
        return sketches.RowOperator(jax.random.randint(key, SIZE, low, high), jnp.ones(num_weights))

    return Sampled(SIZE, sample)


@pytest.mark.parametrize(
    ("sketch", "error", "words"),
    [
        (Sampled(SIZE, lambda key: normal(key).matrix), TypeError, "must return a sketches.Row"),
        (Sampled(SIZE + 1, normal), ValueError, r"here of shape \(13, 5\)"),
        (Sampled(SIZE - 1, normal), ValueError, "declare the field `capacity`"),
        (ByLeverage, TypeError, "Call it with its fields"),
        (picking(0, 60, 1), ValueError, "vectors of one length"),
        (picking(50, 70), ValueError, "NONFINITE_INPUT"),
        (ByLeverage(0), ValueError, "size"),
        (ByLeverage(SIZE, "one"), TypeError, "power is a str"),
    ],
)
def test_a_mistake_is_named(sketch, error, words):
    with pytest.raises(error, match=words):
        workers(sketch)


def test_sharded_rows_are_refused():
    problem = problems.ridge(A, B, l2=L2, shard_over=jax.make_mesh((2,), ("rows",)))
    with pytest.raises(ValueError, match="whole matrix on one device"):
        workers(ByLeverage(SIZE), problem)
