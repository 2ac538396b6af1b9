"""An operator whose products are in single precision fits as well as its entries would."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from tests.equations.least_squares.problems import distance


def _beyond_single_products(rng):
    """Matrices whose rank single-precision products understate, and a b for each."""
    timestamps = rng.standard_normal((20, 60))
    timestamps[:, 0] = 1.7e9 + 1e4 * np.arange(20)
    laplacian = 2 * np.eye(900) - np.eye(900, k=1) - np.eye(900, k=-1)
    for A in timestamps, 1e5 + rng.standard_normal((300, 20)), laplacian:
        yield A.astype("f4"), np.ones(len(A), "f4") + (np.arange(len(A)) % 7 == 0)


@pytest.mark.parametrize("ridge", [0, 1e-12])
def test_a_single_operator_fits_as_well_as_its_entries(rng, ridge):
    for A, b in _beyond_single_products(rng):
        stored = scipy.sparse.csr_array(A)
        fit, expected = (
            sl.lstsq(M, b, ridge=ridge, rng=rng) for M in (aslinearoperator(stored), stored)
        )
        assert fit.rank == expected.rank
        assert distance(fit.x, expected.x) < 1e-5


def test_a_single_operator_whose_entries_do_not_fit_warns(rng, monkeypatch):
    monkeypatch.setattr("sketchlin._operands.forms.can_spare", lambda size: False)
    A, b = next(_beyond_single_products(rng))
    with pytest.warns(sl.ConvergenceWarning, match="double precision"):
        assert not sl.lstsq(aslinearoperator(A), b).converged
