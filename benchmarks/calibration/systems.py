"""`solve` and `KernelRidge`: is the residual within `tol`, by a product of our own?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import RBF, Matern

import sketchlin as sl
from benchmarks.calibration.cases import Outcome, Setting, observed, share
from benchmarks.datasets.synthetic import clustered_points
from benchmarks.spectra import Generator
from sketchlin.sklearn import KernelRidge

CASES = 80
# Kernels of the larger order are solved by iteration.
_ORDERS = 300, 1800


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng, ("kernel", "kernel", "dense", "sparse", "operator"))
    n = _ORDERS[0] if setting.container == "dense" else int(rng.choice(_ORDERS))
    given: Any
    if setting.container == "kernel":
        nu = float(rng.choice([0.5, 1.5, 2.5, np.inf]))
        setting = replace(setting, spectrum=f"nu={nu}", dtype=np.finfo(setting.dtype).dtype)
        X = setting.given(clustered_points(n, rng))
        points = X.astype(np.float64)
        scale = points.std(axis=0) * 10 ** rng.uniform(-0.5, 1)
        options: Any = {"kernel": "matern", "nu": nu} if nu < np.inf else {}
        given = sl.KernelMatrix(X, length_scale=scale, **options)
        K = (Matern(scale, nu=nu) if options else RBF(scale))(points)
        if not options:
            yield _ridge(setting, points / scale, K, rng)
    else:
        exact = setting.matrix(setting.values(n, rng), rng, hermitian=True)
        given, K = setting.given(exact), exact.astype(setting.dtype).astype(exact.dtype)
    shift = float(abs(K).max() * 10 ** rng.uniform(-5, 0))
    b = rng.standard_normal((K.shape[0], int(rng.integers(1, 4)))).astype(setting.dtype)
    result, warned = observed(sl.solve, given, b, shift=shift, tol=setting.tol, rng=rng)

    x = result.x.astype(K.dtype)
    true = np.linalg.norm(b - K @ x - shift * x, axis=0) / np.linalg.norm(b, axis=0)
    yield setting.outcome("`solve`", "residual within `tol`", warned, share(true, setting.tol))


def _ridge(setting: Setting, X: Any, K: Any, rng: Generator) -> Outcome:
    y, weights = rng.standard_normal(len(X)), 10 ** rng.uniform(-2, 1, len(X))
    alpha = 10 ** rng.uniform(-3, 1)
    model, warned = observed(KernelRidge(alpha, kernel="rbf", gamma=0.5).fit, X, y, weights)
    residual = y - K @ model.dual_coef_ - alpha / weights * model.dual_coef_
    used = share(np.linalg.norm(residual), 1e-6 * np.linalg.norm(y))
    return setting.outcome("`KernelRidge`", "residual within 1e-6", warned, used)
