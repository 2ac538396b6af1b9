"""A filter is its polynomial, and cuts where it should."""

import numpy as np
import pytest

from sketchlin._krylov.chebyshev import Chebyshev, leading_filter, magnitude_filter
from sketchlin._krylov.product import HermitianProduct


@pytest.mark.parametrize("degree", [1, 2, 3, 9])
def test_a_filter_is_its_polynomial(rng, degree):
    values, polynomial = np.linspace(-3, 1, 50), Chebyshev(degree, -1.0, 1.5)
    product = polynomial.of(HermitianProduct(lambda Vh: Vh * values, 50, values.dtype))
    exact = np.polynomial.Chebyshev.basis(degree)((values + 1) / 1.5)
    np.testing.assert_allclose(product.apply(np.ones((2, 50)))[1], exact, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(polynomial(values[-5:]), exact[-5:])
    np.testing.assert_allclose(polynomial.inverse(exact[-5:]), values[-5:])


@pytest.mark.parametrize("count", [1, 16, 200])
def test_a_filter_cuts_below_the_wanted_values_and_above_most_others(rng, count):
    """The first fails only if χ² of count − 1 degrees passes 2·count + 24: a chance under 1e-5."""
    values = np.sort(rng.uniform(-1, 1, 20_000))[::-1]
    product = HermitianProduct(lambda Vh: Vh * values, len(values), values.dtype)
    polynomial = leading_filter(product, count, rng)
    assert values[2000] < polynomial.centre + polynomial.radius < values[count - 1]


@pytest.mark.parametrize("low", [-1.02, -1, -0.3])
def test_an_even_filter_cuts_below_the_wanted_magnitudes(rng, low):
    values = rng.uniform(low, 1, 20_000)
    product = HermitianProduct(lambda Vh: Vh * values, len(values), values.dtype)
    polynomial, sizes = magnitude_filter(product, 16, rng), np.sort(np.abs(values))[::-1]
    assert polynomial.is_even and polynomial.centre == 0
    assert sizes[4000] < polynomial.radius < sizes[15]


@pytest.mark.parametrize("sign", [1, -1])
def test_crowded_values_of_one_sign_get_a_filter(rng, sign):
    sizes = np.sort(rng.uniform(0, 1, 20_000))[::-1]
    product = HermitianProduct(lambda Vh: Vh * sign * sizes, len(sizes), sizes.dtype)
    polynomial = magnitude_filter(product, 16, rng)
    assert polynomial.degree > 1 and polynomial.is_even == (sign < 0)
    assert sizes[4000] < polynomial.interval[1] < sizes[15]


def test_one_negative_value_that_competes_makes_the_filter_even(rng):
    values = np.append(rng.uniform(0, 1, 20_000), -0.99)
    product = HermitianProduct(lambda Vh: Vh * values, len(values), values.dtype)
    assert magnitude_filter(product, 16, rng).is_even


def test_falling_values_of_one_sign_are_soon_found_to_need_no_filter(rng):
    values, products = 1 / np.arange(1.0, 2001), []

    def apply(Vh):
        products.append(len(Vh))
        return Vh * values

    assert magnitude_filter(HermitianProduct(apply, 2000, values.dtype), 5, rng) == Chebyshev()
    assert sum(products) <= 4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_copy_that_rounding_makes_of_a_repeated_value_is_no_cut(rng, dtype):
    values = np.r_[np.ones(5000), rng.uniform(0, 0.5, 15_000)].astype(dtype)
    product = HermitianProduct(lambda Vh: Vh * values, len(values), values.dtype)
    assert leading_filter(product, 10, rng).interval[1] < 0.51
