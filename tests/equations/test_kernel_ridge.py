"""Kernel ridge regression against a dense solve, where `solve` alone would not do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchlin as sl
from sketchlin._operands import as_operand
from sketchlin.equations.kernel_ridge import kernel_ridge


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_it_solves_what_is_not_semidefinite(rng, seed, is_symmetric):
    K, b = rng.standard_normal((30, 30)), rng.standard_normal((30, 3)) * [1, 1e-9, 0]
    K = K + K.T if is_symmetric else K
    x = kernel_ridge(as_operand(K), b, 0.1, 1e-6, seed)
    assert_allclose(x, np.linalg.solve(K + 0.1 * np.eye(30), b))


def test_a_singular_kernel_gets_least_squares_and_a_warning(rng, seed):
    X, b = rng.standard_normal((30, 2)), rng.standard_normal((30, 1))
    with pytest.warns(sl.ConvergenceWarning, match="alpha=0"):
        x = kernel_ridge(as_operand(X @ X.T), b, 0.0, 1e-6, seed)
    assert_allclose(x, np.linalg.lstsq(X @ X.T, b)[0])


def test_an_ill_conditioned_kernel_keeps_its_cholesky_solution(rng, seed):
    X, b = rng.standard_normal((30, 2)), rng.standard_normal((30, 1))
    K = as_operand(X @ X.T)
    assert_allclose(
        kernel_ridge(K, b, 1e-8, 1e-12, seed),
        np.linalg.solve(X @ X.T + 1e-8 * np.eye(30), b),
        rtol=1e-2,
    )
    with pytest.warns(sl.ConvergenceWarning, match="residual of"):
        kernel_ridge(K, b, 1e-12, 1e-6, seed)
