import math

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial
from oracles import highs_error, spline_basis
from scipy.optimize import LinearConstraint

import chebgpu
from chebgpu import Box, ContinuousConstraint

DENSE = np.cos(np.linspace(0, np.pi, 100_001))


@pytest.mark.parametrize(
    ("f", "degree", "error"),
    [
        (np.abs, 2, 1 / 8),
        (np.abs, 10, 0.0278451),
        (np.exp, 1, 0.2788016),
        (math.exp, 0, math.sinh(1)),
        (lambda x: x**12, 11, 2.0**-11),
        (np.sign, 5, 1),
        (lambda x: 1 / (x - 2), 9, (2 - 3**0.5) ** 9 / 3),
        (Chebyshev.basis(120), 60, 1),
        (lambda x: np.sin(3000 * x), 4, 1),
    ],
)
def test_known_values(f, degree, error):
    p = chebgpu.approximate(f, (-1, 1), degree)
    np.testing.assert_allclose([p.error, p.lower_bound], error, rtol=2e-6)
    assert abs((np.exp if f is math.exp else f)(DENSE) - p(DENSE)).max() <= p.error * (1 + 1e-9) + 1e-15


@pytest.mark.parametrize(
    ("f", "degree"), [(lambda x: 0 * x, 5), (lambda x: 0, 3), (lambda x: x**3 - x, 7), (np.exp, 130)]
)
def test_answers_at_rounding_level(f, degree):
    p = chebgpu.approximate(f, (-1, 1), degree)
    assert p.converged and abs(f(DENSE) - p(DENSE)).max() < 1e-13 > p.error


@pytest.mark.parametrize(
    ("f", "domain", "degree"),
    [
        (np.cos, (-3, 3), 6),
        (np.sin, (-3, 3), 6),
        (np.sqrt, (0, 1), 30),
        (np.abs, (-1, 1), 150),
        (lambda x: abs(x - 0.3) ** 0.5, (0, 1), 8),
    ],
)
def test_the_error_equioscillates(f, domain, degree):
    p = chebgpu.approximate(f, domain, degree)
    residual, x = f(p.points) - p(p.points), np.interp(DENSE, (-1, 1), domain)
    assert len(p.points) == degree + 2 and (residual[1:] * residual[:-1] < 0).all()
    np.testing.assert_allclose(abs(residual), p.error, rtol=1e-7)
    assert abs(f(x) - p(x)).max() <= p.error * (1 + 1e-9)


def test_a_long_filter_with_a_band_in_touching_pieces():
    def design(bands):
        return chebgpu.approximate(
            lambda w: 1.0 * (w < 1.02),
            bands,
            basis=lambda w: np.cos(np.outer(w, range(200))),
            weight=lambda w: 1 + 9.0 * (w > 1.02),
        )

    whole, pieces = design([(0, 1), (1.05, np.pi)]), design([(0, 0.4), (1.05, 2), (0.4, 1), (2, np.pi)])
    assert pieces.error == pytest.approx(whole.error, rel=1e-7) and len(whole.points) == 201


def test_relative_error_and_conversion():
    p = chebgpu.approximate(np.exp, (0, 5), 6, weight=lambda x: np.exp(-x))
    x = np.linspace(0, 5, 50_001)
    assert abs(p.to_polynomial(Polynomial)(x) / np.exp(x) - 1).max() == pytest.approx(p.error, rel=1e-7)
    assert p(1.0) == pytest.approx(p.to_polynomial()(1.0)) and p(np.ones((2, 3))).shape == (2, 3)


def test_complex():
    p = chebgpu.approximate(
        lambda t: 1 / (np.exp(1j * t) - 2), (0, 2 * np.pi), basis=lambda t: np.exp(1j * np.outer(t, range(6)))
    )
    assert p.error == pytest.approx(1 / 96, rel=1e-7)


@pytest.mark.parametrize(
    ("f", "dimension", "degree", "error"),
    [
        (lambda p: (p**2).prod(axis=1), 2, 3, 1 / 4),
        (lambda p: np.abs(p).sum(axis=1), 2, (2, 2), 1 / 4),
        (lambda p: p.prod(axis=1) + p[:, 0] ** 2, 3, 2, 1),
    ],
)
def test_known_values_in_boxes(f, dimension, degree, error):
    assert chebgpu.approximate(f, Box(*[(-1, 1)] * dimension), degree).error == pytest.approx(error, rel=1e-7)


def test_a_surface_has_no_larger_error_elsewhere(rng):
    def f(p):
        return np.exp(p[:, 0] * p[:, 1]) + np.sin(2 * p[:, 0])

    p, points = chebgpu.approximate(f, Box((0, 1), (-1, 2)), 5), rng.uniform((0, -1), (1, 2), (200_000, 2))
    assert 0.99 * p.error < abs(f(points) - p(points)).max() <= p.error * (1 + 1e-9)


@pytest.mark.parametrize("f", [np.sqrt, lambda t: abs(t - 0.3), lambda t: np.sin(30 * t * t)])
@pytest.mark.parametrize("constraints", [(), ContinuousConstraint(upper=0.9)], ids=["free", "capped"])
def test_splines_converge_although_the_optimum_is_not_unique(f, constraints):
    basis, t = spline_basis(60), np.linspace(0, 1, 50_001) ** 2
    p = chebgpu.approximate(f, (0, 1), basis=basis, constraints=constraints)
    assert p.converged and p.iterations < 15 and p.error <= p.lower_bound * (1 + 1e-8)
    assert (1 - 1e-4) * p.error < abs(f(t) - p(t)).max() <= p.error * (1 + 1e-9)


def test_a_surface_whose_error_peaks_along_circles(rng):
    def f(p):
        return np.exp(-30 * ((p - 0.4) ** 2).sum(axis=1))

    p, points = chebgpu.approximate(f, Box((0, 1), (0, 1)), 6), rng.random((100_000, 2))
    assert p.converged and 0.999 * p.error < abs(f(points) - p(points)).max() <= p.error * (1 + 1e-9)


def test_constraints_hold_on_the_whole_interval():
    def f(x):
        return np.tanh(8 * x)

    at_one = LinearConstraint(np.ones(10), 1, 1)
    p = chebgpu.approximate(f, (-1, 1), 9, constraints=[ContinuousConstraint(lower=0, derivative=1), at_one])
    assert p.to_polynomial().deriv()(DENSE).min() > -1e-7 and p(1) == pytest.approx(1)
    x = DENSE[::50]
    G = np.vstack([np.transpose([Chebyshev.basis(k).deriv()(x) for k in range(10)]), at_one.A, -at_one.A])
    assert p.error == pytest.approx(highs_error(p.basis(x), f(x), G, np.r_[0 * x, 1, -1]), rel=1e-3)
    below = chebgpu.approximate(np.exp, (-1, 1), 3, constraints=ContinuousConstraint(upper=np.exp))
    assert below.error == pytest.approx(2 * chebgpu.approximate(np.exp, (-1, 1), 3).error, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"f": np.sqrt}, ValueError, "f returned NaN at the point -1"),
        ({"f": math.log}, ValueError, "f failed at the point -1"),
        ({"domain": (1, 0)}, ValueError, "a < b"),
        ({"domain": [(0, 1), (0, 1)]}, ValueError, "chebgpu.Box"),
        ({"degree": None}, ValueError, "either degree or basis"),
        ({"degree": -1}, ValueError, "at least 0"),
        ({"weight": lambda x: x}, ValueError, "not negative"),
        ({"constraints": ContinuousConstraint(lower=np.exp, upper=1)}, chebgpu.InfeasibleError, "no coefficients"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        chebgpu.approximate(**{"f": np.exp, "domain": (-1, 1), "degree": 2, **arguments})
