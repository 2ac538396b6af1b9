"""Means, spreads and the centred Gram matrix, against rational arithmetic."""

from fractions import Fraction

import dask.array
import numpy as np
import pytest
import scipy.sparse

from sketchlin._operands import as_operand
from sketchlin._operands.moments import column_moments
from sketchlin._operands.standardization import Standardization

ROWS = 150
CONTAINERS = {
    "dense": np.asarray,
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "uneven chunks": lambda X: dask.array.from_array(X, chunks=((1, 40, 7, len(X) - 48), -1)),
}
pytestmark = [
    pytest.mark.parametrize("container", CONTAINERS),
    pytest.mark.parametrize("dtype", ["f4", "f8"]),
]


def awkward_columns(rng, dtype):
    noise = rng.standard_normal((7, ROWS))
    columns = [
        noise[0],
        noise[1] + 1e4,
        noise[2] * 1e-6,
        noise[3] + 100 * np.arange(ROWS),
        np.sort(noise[4]) - 50,
        np.append(1e5, noise[5, 1:]),
        np.where(noise[6] > 1, 0.1, 0),
    ]
    return np.column_stack(columns).astype(dtype)


def exact_moments(X):
    """The mean and the scatter, each rounded once."""
    entries = np.array([[Fraction(entry) for entry in row] for row in X.tolist()])
    mean = entries.sum(axis=0) / len(X)
    return mean.astype(float), ((entries - mean).T @ (entries - mean)).astype(float)


def rounding(X):
    """A sum of n terms errs by about √n·eps of their size; the factor leaves room for any seed."""
    return 4 * np.sqrt(len(X)) * np.finfo(X.dtype).eps * np.linalg.norm(X.astype(float), axis=0)


def test_means_norms_and_scatter(rng, container, dtype):
    X = awkward_columns(rng, dtype)
    mean, scatter = exact_moments(X)
    norms, allowed = np.sqrt(scatter.diagonal()), rounding(X)
    operand = as_operand(CONTAINERS[container](X))
    found = column_moments(operand, "X", with_norms=True, scatter_in=np.dtype(dtype))
    assert (found.count, operand.tally.passes) == (ROWS, 1)
    np.testing.assert_array_less(np.abs(found.mean - mean), allowed / np.sqrt(ROWS))
    np.testing.assert_array_less(np.abs(found.norms - norms), allowed)
    # An offset counts once. Subtracting it after the product would make it count twice.
    cross = np.outer(norms, allowed)
    np.testing.assert_array_less(np.abs(found.scatter() - scatter), cross + cross.T)


@pytest.mark.parametrize("center", [True, False])
def test_scaled_gram_matrix_comes_with_the_spreads(rng, container, dtype, center):
    X = awkward_columns(rng, dtype)
    mean, gram = exact_moments(X)
    gram = gram if center else gram + ROWS * np.outer(mean, mean)
    norms = np.sqrt(gram.diagonal())
    allowed = rounding(X) / norms
    operand = as_operand(CONTAINERS[container](X))
    matrix = Standardization(operand, "X", center=center, scale=True)
    cosines = matrix.gram(np.dtype("f8")) / (ROWS - 1)
    errors = np.abs(cosines - gram / np.outer(norms, norms))
    np.testing.assert_array_less(errors, 2 * np.add.outer(allowed, allowed))
    np.testing.assert_array_less(np.abs(matrix.spread * np.sqrt(ROWS - 1) / norms - 1), allowed)
    assert operand.tally.passes == 1


def test_constant_columns_are_exact(rng, container, dtype):
    constants = np.array([0, 0.1, -1000.1, 1e9 / 7], dtype)
    X = np.hstack([np.tile(constants, (ROWS, 1)), awkward_columns(rng, dtype)])
    matrix = Standardization(as_operand(CONTAINERS[container](X)), "X", center=True, scale=True)
    assert not matrix.gram(np.dtype("f8"))[:4].any()
    np.testing.assert_array_equal(matrix.mean[:4], constants)
    np.testing.assert_array_equal(matrix.spread[:4], 1)


@pytest.mark.parametrize("power", [-0.8, 0.8])
def test_norms_whose_squares_are_out_of_range(rng, container, dtype, power):
    X = awkward_columns(rng, dtype)[:, [0, 1, 4, 6]]
    mean, scatter = exact_moments(X)
    unit = 2.0 ** int(power * np.finfo(dtype).maxexp)
    found = column_moments(as_operand(CONTAINERS[container](X * unit)), "X", with_norms=True)
    allowed = rounding(X)
    np.testing.assert_array_less(np.abs(found.mean / unit - mean), allowed / np.sqrt(ROWS))
    np.testing.assert_array_less(np.abs(found.norms / unit - np.sqrt(scatter.diagonal())), allowed)
