"""What the programs ask of a GPU or a TPU, read from their lowering. None of this runs on one."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from jsketch._linalg import ops
from tests.distributed.lowered import pretend_gpu
from tests.distributed.support import KEY, L2, automatic, data

FEATURES, LABELS, _ = data(300, 5)


def exported(platforms, function, *arguments):
    return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def imprecise_products(module):
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    assert products
    return [line for line in products if "[HIGHEST, HIGHEST]" not in line]


def estimates(problem):
    sizes = (sketches.gaussian, sketches.rademacher, sketches.sparse_sign, sketches.leverage)
    rules = ("adaptive", "scaled", "global", "scaled")
    return [
        jsketch.sketch_and_solve(KEY, problem, sketch(16), num_workers=4, local_l2=rule).value
        for sketch, rule in zip(sizes, rules, strict=True)
    ]


def derivative(problem):
    return jax.grad(lambda problem: jsketch.solve(KEY, problem).x.sum())(problem)


def estimates_derivative(problem):
    def total(problem, sketch, rule):
        return jsketch.sketch_and_solve(
            KEY, problem, sketch, num_workers=4, local_l2=rule
        ).value.sum()

    cases = (sketches.gaussian(16), "scaled"), (sketches.uniform(4), "adaptive")
    return [jax.grad(total)(problem, *case) for case in cases]


def preconditioned(problem):
    inverse = jsketch.inverse_hessian(KEY, problem, None, sketches.uniform(16), num_workers=4)
    return jax.value_and_grad(lambda v: (inverse @ v).sum())(np.ones(5))


def papers_iteration(problem):
    sketch = sketches.leverage(16, approximate=True)
    return jsketch.solve(KEY, problem, method="newton_sketch", sketch=sketch).x


def default_solver(problem):
    return jsketch.solve(KEY, problem).x


@pytest.mark.parametrize(
    ("function", "features", "mesh"),
    [
        (estimates, FEATURES, None),
        (derivative, FEATURES, None),
        (estimates_derivative, FEATURES, None),
        (preconditioned, FEATURES, None),
        (papers_iteration, FEATURES, automatic(4)),
        (default_solver, np.ones((30_000, 200)), automatic(4)),
        (default_solver, scipy.sparse.csr_array(FEATURES.T), None),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
@pytest.mark.slow
def test_lowers_for_cuda_and_tpu_with_every_product_at_full_precision(function, features, mesh):
    problem = problems.logistic(features, np.ones(features.shape[0]), l2=L2, shard_over=mesh)
    module = exported(["cuda", "tpu"], function, problem)
    assert not imprecise_products(module)
    assert "xf64" not in module and "<f64" not in module and "callback" not in module


@pytest.mark.slow
def test_the_surrogates_ask_for_full_precision_whatever_the_callers_default():
    def surrogates(problem):
        bases = [(sketches.leverage(16), "intermediate"), (sketches.gaussian(16), "spectral")]
        both = [sketches.surrogate(base, method=method) for base, method in bases]
        return [jsketch.newton_step(KEY, problem, np.ones(5), s, num_workers=4) for s in both]

    with jax.default_matmul_precision("bfloat16"):
        lowered = jax.jit(surrogates).lower(problems.logistic(FEATURES, LABELS, l2=L2))
    assert not imprecise_products(lowered.as_text())


def test_the_check_of_precision_notices_a_plain_product():
    assert imprecise_products(exported(["cuda"], lambda a: a.T @ a, np.float32(FEATURES)))


def largest_factored_batch(platform, num_workers):
    def estimate(problem):
        options = {"num_workers": num_workers, "local_l2": 1.0}
        return jsketch.sketch_and_solve(KEY, problem, sketches.uniform(16), **options).value

    module = exported([platform], estimate, problems.ridge(FEATURES, LABELS, l2=L2))
    calls = re.findall(r"(?:stablehlo\.cholesky|custom_call @\w*potrf).*", module)
    assert calls
    return max(map(int, re.findall(r"tensor<(\d+)x5x5xf32>", "".join(calls))), default=1)


def test_workers_are_factored_together_on_a_gpu_and_all_but_a_few_in_turn_on_a_cpu(monkeypatch):
    monkeypatch.setattr(ops, "_MOST_BATCHED_WORK", 100 * 5**3)
    assert largest_factored_batch("cuda", 128) == 128
    assert largest_factored_batch("cpu", 128) == 1
    assert largest_factored_batch("cpu", 64) == 64


def test_batches_follow_the_memory_of_the_device(monkeypatch):
    def batch(gigabytes, num_workers):
        pretend_gpu(monkeypatch, gigabytes * 10**9)
        return largest_factored_batch("cuda", num_workers)

    # Unequal numbers of workers make two programs, since jit would reuse one.
    assert batch(16, 10**8 + 1) == pytest.approx(16 * batch(1, 10**8), rel=0.02)


@pytest.mark.slow
def test_the_branches_for_accelerators_give_the_results_of_those_for_cpu(monkeypatch):
    def estimate(batch_size):
        problem = problems.ridge(FEATURES, LABELS, l2=L2)
        sketch = sketches.surrogate(sketches.uniform(16), method="spectral")
        options = {"num_workers": 3, "batch_size": batch_size}
        return jsketch.sketch_and_solve(KEY, problem, sketch, **options).value

    expected, taken = estimate(2), []

    def take_default(*args, cpu, default):
        taken.append(default)
        return default(*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", take_default)
    np.testing.assert_allclose(estimate(3), expected, atol=1e-5, equal_nan=False)
    assert taken
