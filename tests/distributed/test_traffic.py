"""What travels between devices and what each one holds, read from the compiled programs."""

import functools

import jax
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jsketch
from benchmarks import _traffic
from jsketch import problems, sketches
from tests.distributed.support import KEY, L2, automatic, data, explicit

pytestmark = pytest.mark.slow

D, SIZE, WORKERS = 4, 12, 8


def default_solver(problem, _):
    return jsketch.solve(KEY, problem).x


def estimate(make_sketch, problem, probabilities):
    sketch = make_sketch(probabilities)
    return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=WORKERS, local_l2=1.0).value


def given_surrogate(probabilities):
    return sketches.surrogate(sketches.row_sampling(SIZE, probabilities))


def compiled(function, mesh, n):
    """The problem is built inside jit, where its sharding is hardest to see."""

    def run(features, labels, probabilities):
        return function(problems.logistic(features, labels, l2=L2), probabilities)

    rows = NamedSharding(mesh, PartitionSpec("rows"))
    arrays = (jax.ShapeDtypeStruct(shape, "f4", sharding=rows) for shape in [(n, D), (n,), (n,)])
    return jax.jit(run).lower(*arrays).compile()


def bytes_per_device(program):
    memory = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes


@pytest.mark.parametrize(
    ("function", "make_mesh", "largest"),
    [
        # The largest is the fallback to QR, which stacks the d × d factors of the devices.
        (default_solver, automatic, 8 * D * D),
        (
            functools.partial(estimate, lambda _: sketches.gaussian(SIZE)),
            explicit,
            WORKERS * SIZE * (D + 1),
        ),
        # Algorithm 1 embeds the rows into 256, and its samples have room for fewer than 100.
        (functools.partial(estimate, given_surrogate), automatic, WORKERS * 100 * D),
    ],
    ids=["solver", "gaussian", "surrogate"],
)
def test_no_message_grows_with_the_rows_and_a_devices_memory_falls(function, make_mesh, largest):
    n = 2**24
    few, many = compiled(function, make_mesh(4), n), compiled(function, make_mesh(8), n)
    for program in (few, many):
        assert 0 < max(_traffic.message_sizes(program).values()) <= 4 * largest
    assert bytes_per_device(many) < 0.7 * bytes_per_device(few)


def test_the_reading_of_programs_notices_a_gathered_matrix():
    whole = NamedSharding(automatic(4), PartitionSpec())

    def gather(problem, _):
        return jax.lax.with_sharding_constraint(jax.tree.leaves(problem)[0], whole)

    sizes = _traffic.message_sizes(compiled(gather, automatic(4), 1024))
    assert list(sizes.values()) == [1024 * D * 4]


def test_a_step_of_the_papers_iteration_is_one_round_of_about_d_numbers():
    problem = problems.logistic(*data(400, D)[:2], l2=L2)

    def fit(problem):
        solution = jsketch.solve(KEY, problem, method="newton_sketch", mesh=automatic(4))
        return solution.status, solution.num_steps

    program = jax.jit(fit).lower(problem).compile()
    status, steps = map(int, program(problem))
    assert status == jsketch.Status.OK
    numbers = D + 2 + len(jsketch.Status)
    assert _traffic.executed(program, problem) == (steps + 1, (steps + 1) * numbers * 4)
