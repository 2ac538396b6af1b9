import numpy as np
import pytest
import scipy.linalg

from sketchlin._linalg import small


def test_the_order_is_the_first_whose_workspace_overflows():
    n = small._OVERFLOWING_ORDER
    assert 2 * (n - 1) ** 2 + 6 * (n - 1) + 1 < 2**31 <= 2 * n**2 + 6 * n + 1


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("count", [None, 60])
def test_from_that_order_divide_and_conquer_is_not_called(monkeypatch, rng, dtype, count):
    factor = rng.standard_normal((120, 120)).astype(dtype)
    G, eigh = factor @ factor.T, scipy.linalg.eigh
    exact = np.linalg.eigvalsh(G)[::-1]

    def other_drivers(matrix, driver, **options):
        assert driver != "evd"
        return eigh(matrix, driver=driver, **options)

    monkeypatch.setattr(small, "_OVERFLOWING_ORDER", 120)
    monkeypatch.setattr(scipy.linalg, "eigh", other_drivers)
    monkeypatch.delattr(np.linalg, "eigh")  # It is always divide and conquer.
    values, vectors = small.partial_eigh(G, count)
    rounding = 120 * np.finfo(dtype).eps * exact[0]
    np.testing.assert_allclose(values, exact, atol=rounding)
    np.testing.assert_allclose(G @ vectors, vectors * values, atol=rounding)
