"""An operator's tail is only estimated, and the last look must allow for that."""

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl


def test_a_tail_of_rank_one_refuses_no_right_answer(rng):
    U, V = (np.linalg.qr(rng.standard_normal((300, 3)))[0] for _ in range(2))
    A = aslinearoperator(U * [3, 2, 1.9] @ V.T)
    assert all(sl.svd(A, 2, method="krylov", rng=rng).converged for _ in range(3))
