import pickle

import baryrat
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy import special

import chebgpu


def dense(low, high):
    near = (high - low) * np.geomspace(1e-40, 0.4, 2001)
    return np.clip(np.r_[np.linspace(low, high, 20001), low + near, high - near, near, -near], low, high)


@pytest.mark.parametrize(
    ("f", "domain", "degree", "error"),
    [
        # Varga, Ruttan and Carpenter, "Numerical results on best uniform rational approximation of |x| on [-1, +1]".
        (np.abs, (-1, 1), (2, 2), 4.3689012e-2),
        (np.abs, (-1, 1), (5, 5), 8.5014847e-3),
        (np.abs, (-1, 1), (20, 20), 4.8759575e-6),
        (np.sqrt, (0, 1), (10, 10), 4.8759575e-6),
        (np.exp, (-1, 1), (0, 0), np.sinh(1)),
        (np.sin, (-1, 1), (0, 3), np.sin(1)),
        (lambda x: np.sin(40 * x), (0, 1), (3, 3), 1),
    ],
)
def test_known_values(f, domain, degree, error):
    r, x = chebgpu.rational(f, domain, degree), dense(*domain)
    np.testing.assert_allclose([r.error, r.lower_bound], error, rtol=1e-6)
    assert abs(f(x) - r(x)).max() <= r.error * (1 + 1e-9)


@pytest.mark.parametrize(("f", "domain", "degree"), [(special.erf, (0, 3), (3, 3)), (np.log, (0.01, 1), (4, 2))])
def test_against_baryrat(f, domain, degree):
    theirs, x = baryrat.brasil(f, domain, degree, tol=1e-5), dense(*domain)
    ours = chebgpu.rational(f, domain, degree)
    assert ours.lower_bound <= abs(f(x) - theirs(x)).max() * (1 + 1e-6) <= ours.error * (1 + 1e-4)


@pytest.mark.parametrize(
    ("f", "domain", "degree", "options"),
    [
        (np.sqrt, (0, 1), (3, 9), {}),
        (np.arccos, (-1, 1), (7, 6), {}),
        (lambda x: abs(x - 0.3), (0, 1), (8, 8), {}),
        (lambda x: special.xlogy(x, x), (0, 1), (6, 6), {}),
        (special.j0, (0, 30), (12, 12), {"weight": lambda x: 1 + x}),
        (lambda x: x**-0.5, (1e-8, 1), (9, 9), {"relative": True}),
    ],
)
def test_the_error_equioscillates(f, domain, degree, options):
    def errors(x):
        return (f(x) - r(x)) * (1 / f(x) if "relative" in options else options.get("weight", np.ones_like)(x))

    r = chebgpu.rational(f, domain, degree, **options)
    extremes = errors(r.points)
    assert len(extremes) == sum(degree) + 2 and (extremes[1:] * extremes[:-1] < 0).all()
    np.testing.assert_allclose(abs(extremes), abs(errors(dense(*domain))).max(), rtol=1e-5)
    assert (
        len(r.poles) == degree[1] and not ((r.poles.imag == 0) & (domain[0] <= r.poles) & (r.poles <= domain[1])).any()
    )


def test_degenerate_and_exact_types():
    assert chebgpu.rational(np.cos, (-3, 3), 3).degree == (2, 2)
    assert (
        chebgpu.rational(np.exp, (-1, 1), 12).error < 2e-14 and chebgpu.rational(lambda x: 0 * x, (0, 1), 2).error == 0
    )
    r = chebgpu.rational(lambda x: (x - 3) / (1 + 4 * x * x), (-1, 1), (1, 2))
    np.testing.assert_allclose(
        np.r_[sorted(r.poles, key=np.imag), r.zeros, r(1j)], [-0.5j, 0.5j, 3, (3 - 1j) / 3], atol=1e-12
    )
    np.testing.assert_allclose(np.concatenate(r.coefficients), [-0.75, 0.25, 0.25, 0, 1], atol=1e-13)


def test_relative_error_through_a_zero():
    r = pickle.loads(pickle.dumps(chebgpu.rational(np.log, (0.5, 2), 3, relative=True)))
    x = np.r_[np.linspace(0.5, 2, 5000), 1 + np.geomspace(1e-15, 1e-3)]
    assert r(1) == 0 and abs(r(x) / np.log(x) - 1).max() == pytest.approx(r.error, rel=1e-5)
    top, bottom = r.coefficients
    np.testing.assert_allclose(polyval(x, top) / polyval(x, bottom), r(x), atol=1e-14)
    assert chebgpu.plot.error_curve(r, np.log).axes[0].get_ylabel() == "relative error"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": (1, 2, 3)}, "a pair"),
        ({"degree": 1000}, "limit"),
        ({"domain": [(0, 1), (2, 3)]}, "one interval"),
        ({"f": np.log}, "infinity at the point 0"),
        ({"f": lambda x: 1j * x}, "must be real"),
        ({"f": np.sqrt, "relative": True}, "power 0.5"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chebgpu.rational(**{"f": np.exp, "domain": (0, 1), "degree": 2, **arguments})


def test_the_absolute_value_at_a_high_degree():
    """Varga, Ruttan and Carpenter give 4.39e-12."""
    result = chebgpu.rational(np.abs, (-1, 1), 80)
    assert result.converged and 4.38e-12 < result.lower_bound < 4.395e-12 and result.error < 4.41e-12


@pytest.mark.filterwarnings("ignore::chebgpu.ConvergenceWarning")
@pytest.mark.parametrize("f", [lambda t: special.j0(40 * t), lambda t: t * np.sin(200 * t)])
def test_never_worse_than_a_polynomial(f):
    assert chebgpu.rational(f, (0, 1), 10).error <= chebgpu.approximate(f, (0, 1), 10).error * (1 + 1e-7)


def test_the_search_ends_at_the_rounding_level():
    result = chebgpu.rational(lambda t: special.expit(-t), (-100, 100), 60)
    assert result.converged and result.error < 2e-14 and max(result.degree) < 36
