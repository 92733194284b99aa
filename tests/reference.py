"""Dense NumPy references, and the statistical comparison that the tests share."""

import itertools

import numpy as np
import scipy.special
import scipy.stats

from tests.precision import EPS, by_type

# The chance that a correct sampler fails one comparison, over all its coordinates.
FALSE_ALARM = 1e-4


def relative_error(x, exact):
    return np.linalg.norm(np.asarray(x, float) - exact) / np.linalg.norm(exact)


def agrees(mean, stderr, exact):
    """Whether every coordinate is within the Bonferroni number of standard errors."""
    allowed = scipy.stats.norm.isf(FALSE_ALARM / 2 / np.size(exact))
    # A coordinate with no spread is still rounded.
    floor = 1e-12 + by_type(8 * EPS, 0) * np.abs(exact)
    return bool(np.all(np.abs(np.asarray(mean) - exact) <= allowed * np.asarray(stderr) + floor))


def sample_agrees(samples, exact):
    samples = np.asarray(samples, float)
    return agrees(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)), exact)


def with_intercept(features):
    return np.column_stack([features, np.ones(len(features))])


def penalty(l2, size, intercept):
    return l2 * np.diag([1.0] * (size - intercept) + [0.0] * intercept)


def derivatives(loss, z, y):
    """The loss, its slope and its curvature."""
    if loss == "ridge":
        return (z - y) ** 2 / 2, z - y, np.ones_like(z)
    if loss == "poisson":
        return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    if loss == "barrier":
        if np.any(np.abs(z) >= y):
            return np.full_like(z, np.inf), z, z
        return -np.log(y * y - z * z), 1 / (y - z) - 1 / (y + z), (y - z) ** -2 + (y + z) ** -2
    sign = np.where(y > 0, 1, -1)
    wrong = scipy.special.expit(-sign * z)
    return np.logaddexp(0, -sign * z), -sign * wrong, wrong * scipy.special.expit(sign * z)


def model(loss, features, targets, x, l2, weights=1.0, intercept=False, center=0.0):
    """The objective, its gradient and its Hessian."""
    design = with_intercept(features) if intercept else features
    value, slope, curvature = derivatives(loss, design @ x, targets)
    ridge, offset = penalty(l2, len(x), intercept), x - center
    return (
        np.sum(weights * value) + offset @ ridge @ offset / 2,
        design.T @ (weights * slope) + ridge @ offset,
        design.T @ ((weights * curvature)[:, None] * design) + ridge,
    )


def minimizer(loss, features, targets, l2, **options):
    """By damped Newton steps."""
    x = np.zeros(features.shape[1] + options.get("intercept", False))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(300):
            value, gradient, hessian = model(loss, features, targets, x, l2, **options)
            unit = np.sqrt(np.diag(hessian))
            step = np.linalg.solve(hessian / np.outer(unit, unit), gradient / unit) / unit
            if np.linalg.norm(step) <= 1e-10 * np.linalg.norm(x):
                return x - step
            allowed = value + 1e-13 * abs(value)
            while not model(loss, features, targets, x - step, l2, **options)[0] <= allowed:
                step /= 2
            x = x - step
    raise AssertionError("the reference did not converge")


def leverage_scores(features, l2):
    vectors, values, _ = np.linalg.svd(features, full_matrices=False)
    kept = values > 1e-12 * values.max()
    return vectors[:, kept] ** 2 @ (values[kept] ** 2 / (values[kept] ** 2 + l2))


def dpp_law(features, l2):
    """The probability of every subset, indexed by its bit mask."""
    kernel = features @ features.T / l2
    masks = np.array(list(itertools.product([False, True], repeat=len(features))))[:, ::-1]
    weights = np.array([max(np.linalg.det(kernel[np.ix_(mask, mask)]), 0) for mask in masks])
    return weights / weights.sum()


def follows(samples, law):
    """Whether samples padded with -1 have the subset frequencies of `law`."""
    samples = np.asarray(samples)
    masks = np.where(samples >= 0, 1 << np.maximum(samples, 0), 0).sum(axis=1)
    counts = np.bincount(masks, minlength=len(law))
    low, high = scipy.stats.binom.interval(1 - FALSE_ALARM / len(law), len(samples), law)
    return bool(np.all((low <= counts) & (counts <= high)))


def softmax_model(features, labels, x, l2, weights=1.0, intercept=False):
    """The objective, its gradient [d, k] and its Hessian [dk, dk]."""
    design, k = with_intercept(features) if intercept else features, x.shape[1]
    weights, scores = weights * np.ones(len(design)), design @ x
    p, own = scipy.special.softmax(scores, axis=1), np.eye(k)[labels]
    losses = scipy.special.logsumexp(scores, axis=1) - np.sum(own * scores, axis=1)
    ridge, spreads = penalty(l2, len(x), intercept), p[:, :, None] * (np.eye(k) - p[:, None, :])
    squares = np.einsum("i,ia,ib->iab", weights, design, design)
    hessian = np.einsum("iab,icd->acbd", squares, spreads, optimize=True)
    return (
        weights @ losses + np.vdot(x, ridge @ x) / 2,
        design.T @ (weights[:, None] * (p - own)) + ridge @ x,
        hessian.reshape(x.size, -1) + np.kron(ridge, np.eye(k)),
    )


def softmax_minimizer(features, labels, l2, weights=1.0, intercept=False, num_classes=None):
    """By Newton's method, with each row summing to zero."""
    k = num_classes or labels.max() + 1
    x = np.zeros((features.shape[1] + intercept, k))

    def at(x):
        return softmax_model(features, labels, x, l2, weights, intercept)

    for _ in range(200):
        value, gradient, hessian = at(x)
        held = np.kron(np.diag(np.diag(hessian).reshape(x.shape).mean(axis=1)), np.ones((k, k)))
        step = np.linalg.solve(hessian + held, gradient.ravel()).reshape(x.shape)
        if np.linalg.norm(step) <= 1e-10 * np.linalg.norm(x):
            return x - step
        while at(x - step)[0] > value * (1 + 1e-12):
            step /= 2
        x = x - step
    raise AssertionError("Newton's method did not converge")
