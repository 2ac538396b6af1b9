"""The Nyström preconditioner against its dense form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._operands import as_operand
from sketchlin.kernels.preconditioner import nystrom_preconditioner


@pytest.mark.parametrize("container", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("rank", [3, 60])
def test_its_parts_agree(rng, container, rank):
    F = (rng.standard_normal((60, rank)) + 1j * rng.random((60, rank))) * 0.8 ** np.arange(rank)
    P = nystrom_preconditioner(as_operand(container(F @ F.conj().T)), 0.1, rng)
    inverse, R = P.inverse(np.eye(60)), P.inverse_root(np.eye(60))
    assert_allclose(R @ R.conj().T, inverse, atol=1e-10)
    assert_allclose(P.inverse_root_adjoint(np.eye(60)), R.conj().T, atol=1e-10)
    assert P.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_it_brings_a_smooth_kernel_near_the_identity(rng):
    K = sl.KernelMatrix(rng.random((200, 2)))
    P = nystrom_preconditioner(as_operand(K), 1e-3, rng)
    R = P.inverse_root(np.eye(200))
    assert np.linalg.cond(R.T @ (K @ R + 1e-3 * R)) < 4  # From about 1e5.
