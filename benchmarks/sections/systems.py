"""Kernel systems beside scikit-learn's `KernelRidge`, and beside plain CG."""

import numpy as np
from scipy.linalg.blas import dsymv
from scipy.sparse.linalg import LinearOperator, cg
from sklearn import kernel_ridge
from sklearn.metrics.pairwise import rbf_kernel

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race, watched
from benchmarks.report import Race, Section, format_bytes, format_seconds
from sketchlin.sklearn import KernelRidge

_FEW, _MANY, _SHIFT, _TOL = 15_000, 60_000, 0.1, 1e-6


def main() -> Section:
    section = Section("Kernel systems", packages=["scikit-learn"])
    X = np.array(datasets.fashion_components()[:_MANY])
    y = np.where(datasets.fashion_labels()[:_MANY] % 2, 1.0, -1.0)
    K = sl.KernelMatrix(X)
    fit = _ridge(X[:_FEW], y[:_FEW], K.gamma)

    ours, memory = watched(
        lambda: sl.solve(K, y, shift=_SHIFT, tol=_TOL, rng=0).x, lambda x: _residual(K, x, y)
    )
    product = min(race({"": lambda: K @ y}, repeats=2)[""].runs)
    steps = _plain_steps(X[:_FEW], y[:_FEW], K.gamma)
    section.text(f"""
        An RBF kernel of fashion's 50 leading components, with the default γ and a shift of
        {_SHIFT}. The target is ±1, by the parity of the class. The error is the relative residual.
        `solve` held at most {format_bytes(memory)}. Plain CG's time is an estimate: one product
        with the same blocks takes {format_seconds(product)}, and is counted {steps} times. SciPy's
        `cg` needs so many steps for the first {_FEW:,} points alone. The whole system's condition
        number is at least as large, so expect more.
    """)
    work, peer = f"`solve`, {_MANY:,} points", "plain CG, estimated"
    whole = Race(work, peer, ours.seconds, steps * product, ours.worst_score, None, "nystrom")
    section.races([fit, whole])
    return section


def _residual(K: sl.KernelMatrix, x: Array, y: Array) -> float:
    return float(np.linalg.norm(y - K @ x - _SHIFT * x) / np.linalg.norm(y))


def _ridge(X: Array, y: Array, gamma: float | None) -> Race:
    K, options = sl.KernelMatrix(X, gamma=gamma), {"kernel": "rbf", "gamma": gamma}
    ours, theirs = race(
        {
            "ours": lambda: KernelRidge(_SHIFT, kernel="rbf", gamma=gamma).fit(X, y),
            "theirs": lambda: kernel_ridge.KernelRidge(_SHIFT, **options).fit(X, y),
        },
        score=lambda model: _residual(K, model.dual_coef_, y),
        repeats=3,
        budget=5,
    ).values()
    return Race.of(f"`KernelRidge`, {len(X):,} points", "scikit-learn", ours, theirs, "nystrom")


def _plain_steps(X: Array, y: Array, gamma: float | None) -> int:
    K = rbf_kernel(X, gamma=gamma).T
    A = LinearOperator(K.shape, lambda v: dsymv(1.0, K, v) + _SHIFT * v, dtype=float)
    iterates: list[Array] = []
    cg(A, y, rtol=_TOL, callback=iterates.append)
    return len(iterates)
