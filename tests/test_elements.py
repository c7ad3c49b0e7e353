"""The two families of elements, and the closed form of their scalar products."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpnb import Box, Lipschitz, Quadratic
from mpnb.elements import maximisers, scalar_products

KINDS = [(Quadratic, 0.5), (Quadratic, 1.5), (Lipschitz, 1.0), (Lipschitz, 2.0)]


def test_values_are_the_formulas():
    centres, x = [[0, 1], [0, -2]], [3, 4]
    assert_allclose(Quadratic(centres, c=2)(x), [-25 / 4, -40 / 4])
    assert_allclose(Lipschitz(centres, A=2)(x), [-14, -16])
    assert_allclose(Quadratic([0, 1], c=0.5)([0, 3]), [[0, -1], [-9, -4]])
    assert Lipschitz(centres, A=1)(np.meshgrid(range(3), range(5))).shape == (5, 3, 2)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("test", "element"), list(itertools.product(KINDS, repeat=2)))
def test_products_and_maximisers_against_a_search(dim, test, element):
    # With centres on multiples of 1/2 and these constants, maximisers are multiples of 1/8.
    lower, upper = np.array([[-1, 0, -0.5], [1, 1.5, 0.5]])[:, :dim]
    axes = [np.arange(low, high + 0.01, 1 / 8) for low, high in zip(lower, upper, strict=True)]
    x = np.reshape(np.meshgrid(*axes), (dim, -1))
    random = np.random.default_rng(dim)
    z = test[0](random.integers(-5, 6, (dim, 7)) / 2, test[1])
    w = element[0](random.integers(-5, 6, (dim, 9)) / 2, element[1])

    sums = z(x)[:, :, None] + w(x)[:, None, :]
    assert_allclose(scalar_products(z, w, Box(lower, upper)), sums.max(axis=0), atol=1e-12)

    best = np.where(sums >= sums.max(axis=0) - 1e-12, x[:, :, None, None], np.nan)
    low, high = maximisers(z, w, Box(lower, upper))
    assert_allclose(low, np.nanmin(best, axis=1), atol=1e-12)
    assert_allclose(high, np.nanmax(best, axis=1), atol=1e-12)
    on_boundary = (low == lower[:, None, None]) | (high == upper[:, None, None])
    assert on_boundary.any() and not on_boundary.all()
    assert (low < high).any() == (test == element and test[0] is Lipschitz)


def test_products_on_the_whole_line():
    line, d = Box(-np.inf, np.inf), np.array([0.0, 0.3, -5.0])
    parabolas, origin = Quadratic(d, c=0.7), [0.0]
    assert_allclose(scalar_products(Quadratic(origin, 0.4), parabolas, line)[0], -(d**2) / 2.2)
    huber = [0, -(0.3**2) / 1.4, -2 * 5 + 0.7 * 2**2 / 2]
    assert_allclose(scalar_products(Lipschitz(origin, 2), parabolas, line)[0], huber)
    assert_allclose(scalar_products(Lipschitz(origin, 2), Lipschitz(d, 3), line)[0], -2 * abs(d))


def test_equal_cones_peak_on_the_whole_stretch_between_them():
    low, high = maximisers(Lipschitz([-0.5], 1), Lipschitz([0.25, 3, -0.5], 1), Box(-1, 1))
    assert_array_equal([low, high], [[[-0.5, -0.5, -0.5]], [[0.25, 1, -0.5]]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quadratic([0], c=0), "c must be positive"),
        (lambda: Lipschitz([0], A=np.inf), "A must be positive and finite"),
        (lambda: Quadratic([], c=1), "centres must be finite points"),
        (lambda: Quadratic([0, np.inf], c=1), "centres must be finite points"),
        (lambda: Quadratic(np.ones((2, 4)), c=1)(np.ones((5, 2))), "transposed"),
        (lambda: scalar_products([0], Quadratic([0], 1), Box(0, 1)), "tests must be mpnb"),
        (lambda: maximisers(*[Quadratic([0], 1)] * 2, (0, 1)), "states must be an mpnb.Box"),
        (lambda: maximisers(*[Quadratic(np.ones((5, 2)), 1)] * 2, Box([0, 0], 1)), "centres.T"),
        (lambda: scalar_products(*[Quadratic(np.ones(10**6), 1)] * 2, Box(0, 1)), "GB"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
