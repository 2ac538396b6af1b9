"""The view against its formula, on blocks and around products, and from both sides."""

import itertools

import dask.array
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.seeds import gaussian
from sketchlin._operands import as_operand, forms
from sketchlin._operands.views.affine import Affine

CONTAINERS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "dask": lambda A: dask.array.from_array(A, chunks=(11, 3)),
    "operator": aslinearoperator,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_every_combination_of_parts_is_the_formula(rng, container, dtype):
    n, d, dtype = 30, 7, np.dtype(dtype)
    A = gaussian(rng, (n, d), dtype) * (rng.random((n, d)) < 0.4)
    Vh, Y = gaussian(rng, (3, d), dtype), gaussian(rng, (n, 3), dtype)
    parts = (
        gaussian(rng, (1, d), dtype)[0],
        rng.uniform(1, 2, d),
        rng.random(n) * (np.arange(n) > 2),
    )
    for mean, spread, factors in itertools.product(*((None, part) for part in parts)):
        view = Affine(mean, spread, factors, Scale(-3), far=np.arange(d) == 2)
        B = view.of(as_operand(CONTAINERS[container](A)))
        exact = (A - (0 if mean is None else mean)) / (1 if spread is None else spread) / 8
        exact = exact if factors is None else factors[:, None] * exact
        for found, expected in [
            (B.times(Vh), exact @ Vh.conj().T),
            (B.left_times(B.as_rows(Y)), Y.conj().T @ exact),
            (forms.gram(B, dtype), exact.conj().T @ exact),
            (forms.dense(B.adjoint()), exact.conj().T),
            (forms.squared_norm(B), np.linalg.norm(exact) ** 2),
            (forms.squared_norm(B.adjoint()), np.linalg.norm(exact) ** 2),
        ]:
            np.testing.assert_allclose(np.asarray(found), expected, atol=1e-13)


def test_an_operator_that_is_centred_by_its_own_mean_needs_none_given(rng):
    A, factors = 1e3 + rng.standard_normal((30, 7)), rng.random(30)
    B = Affine(row_factors=factors, is_own_mean=True).of(as_operand(aslinearoperator(A)))
    exact = factors[:, None] * (A - np.average(A, axis=0, weights=factors**2))
    np.testing.assert_allclose(forms.dense(B), exact, atol=1e-11)
    np.testing.assert_allclose(forms.dense(B.adjoint()), exact.T, atol=1e-11)


def test_an_empty_view_is_the_matrix_itself():
    A = as_operand(np.eye(2))
    assert Affine().of(A) is A
