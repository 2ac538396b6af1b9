"""Small problems as users have them, and how their fit compares with NumPy's."""

import numpy as np
import scipy.signal


def _polynomial(rng, n, d):
    t = rng.uniform(rng.choice([0, -1]), 1, n) * rng.choice([1, 10, 100, 1000])
    return np.vander(t, min(d, 12 if abs(t).max() > 10 else 30), increasing=rng.random() < 0.5)


def _products(rng, n, d):
    features = rng.random((n, 4)) * 10 ** rng.uniform(-1, 3, 4)
    return (features[:, None] ** rng.integers(3, size=(d, 4))).prod(axis=2)


def _moving_averages(rng, n, d):
    s, decays = rng.standard_normal(n), np.arange(d) / np.arange(1, d + 1)
    return 5 + np.column_stack([scipy.signal.lfilter([1 - a], [1, -a], s) for a in decays])


def _one_hot(rng, n, d):
    groups = [np.eye(size)[rng.integers(size, size=n)] for size in (d // 2 + 1, d // 3 + 1)]
    measured = rng.standard_normal((n, 2)) * 10 ** rng.uniform(-9, 9, 2)
    return np.hstack([np.ones((n, 1)), *groups, measured])


def _low_rank(rng, n, d):
    rank = rng.integers(1, min(n, d) + 1)
    return rng.standard_normal((n, rank)) @ rng.standard_normal((rank, d))


KINDS = [_polynomial, _products, _moving_averages, _one_hot, _low_rank]
KINDS.append(lambda rng, n, d: rng.standard_normal((n, d)))


def draw(rng, sides=(3, 8, 20, 60, 300)):
    """A, b and a ridge."""
    n, d = (int(side * rng.uniform(0.7, 1.3)) for side in rng.choice(sides, 2))
    A = KINDS[rng.integers(len(KINDS))](rng, n, min(d, 80) if n > 100 else d)
    d, (row, column) = A.shape[1], rng.integers(A.shape)
    has = rng.random(7) < 0.15
    if has[0]:  # Timestamps.
        A[:, column] = rng.choice([1.7e9, 1.7e12, 1.7e18]) * (1 + 1e-3 * rng.random(n))
    if has[1]:
        A[row] *= 10 ** rng.uniform(3, 12)
    if has[2]:
        A *= 10 ** rng.uniform(-6, 6, d)
    if has[3]:
        A = np.column_stack([A, A[:, column] * rng.choice([1, 1000]), A[:, 0] + A[:, -1]])
    if has[4]:
        A[rng.integers(n, size=2)] = A[row]
    if has[5]:
        A = A * np.exp(1j * rng.random(A.shape[1])) * np.exp(1j * rng.random((n, 1)))
    if (has[6] and abs(A).max() < 1e30) or (rng.random() < 0.3 and abs(A).max() < 1e30):
        A = A.astype("c8" if has[5] else "f4")
    units = np.maximum(abs(A).max(axis=0), 1e-30) ** rng.integers(2)
    fit = A @ (rng.standard_normal(len(units)) / units)
    b = [fit, fit + rng.standard_normal(n), 5 + rng.standard_normal(n)][rng.integers(3)]
    return A, b.astype(A.dtype), float(rng.choice([0, 0, 0, 1e-8, 1e-3, 1, 1e3]))


def misfit(A, b, ridge, x):
    """The root of the objective, in extended precision where there is one."""
    A, b, x = (M.astype(np.clongdouble) for M in (A, b, x))
    return float(np.sqrt(np.sum(abs(A @ x - b) ** 2) + ridge * np.sum(abs(x) ** 2)))


def excess_over_numpy(A, b, ridge, x):
    """How much worse x fits than NumPy's, in units of what rounding A and b does to NumPy's."""
    d, eps = A.shape[1], np.finfo(A.dtype).eps
    stacked = np.vstack([A, ridge**0.5 * np.eye(d)]) if ridge else A
    theirs = np.linalg.lstsq(stacked, np.pad(b, (0, len(stacked) - len(b))))[0].astype(A.dtype)
    least, sizes = misfit(A, b, ridge, theirs), abs(A).astype("f8")
    rounding = eps * np.linalg.norm(sizes @ abs(theirs) + abs(b))
    # Its arithmetic is double, and is stable only in the norm.
    rounding += (
        np.finfo("f8").eps * np.linalg.norm(sizes) * np.linalg.norm(abs(theirs).astype("f8"))
    )
    return (misfit(A, b, ridge, x) - least) / (rounding + 1e-300)


def is_as_good_as_numpy(A, b, ridge, x):
    """Within 20 roundings, or the 1e-9 of ‖b‖ that the least norm may cost."""
    return excess_over_numpy(A, b, ridge, x) < 20 or misfit(A, b, ridge, x) < 1e-9 * np.linalg.norm(
        b
    )
