import clarabel
import numpy as np
import pytest
from oracles import cone_program, spline_basis
from scipy.optimize import LinearConstraint

import chebgpu
from chebgpu import Box, ContinuousConstraint


def tangents(t):
    return np.c_[np.cos(t), np.sin(t)]


DISC = ContinuousConstraint(tangents, upper=1, domain=(0, 2 * np.pi))


def test_the_chebyshev_point_of_a_spline_is_its_best_approximation():
    basis = spline_basis(30)
    point = chebgpu.chebyshev_point(ContinuousConstraint(basis, lower=np.sqrt, upper=np.sqrt, domain=(0, 1)))
    assert point.success and point.nit < 25
    assert point.fun == pytest.approx(chebgpu.approximate(np.sqrt, (0, 1), basis=basis).error, rel=1e-6)


def test_over_a_disc():
    linear = chebgpu.semi_infinite([3, 4], DISC)
    assert (
        linear.success and linear.fun == pytest.approx(-5, rel=1e-8) and linear.multipliers[0].sum() == pytest.approx(5)
    )
    np.testing.assert_allclose(tangents(linear.points[0]) - [-0.6, -0.8], 0, atol=1e-3)
    np.testing.assert_allclose(chebgpu.semi_infinite([-3, -4], DISC, Q=np.eye(2)).x, [0.6, 0.8], atol=1e-5)
    np.testing.assert_allclose(chebgpu.semi_infinite([-0.3, 0], DISC, Q=np.eye(2)).x, [0.3, 0], atol=1e-12)


@pytest.mark.parametrize("is_quadratic", [False, True])
def test_matches_clarabel_on_a_fine_grid(rng, is_quadratic):
    c, t = 1 / np.arange(1, 6), np.linspace(0, 1, 3001)
    Q = np.cov(rng.standard_normal((5, 20))) if is_quadratic else None
    result = chebgpu.semi_infinite(c, ContinuousConstraint(lambda t: np.vander(t, 5, True), np.tan, domain=(0, 1)), Q=Q)
    best = cone_program(c, -np.vander(t, 5, True), -np.tan(t), [clarabel.NonnegativeConeT(len(t))], Q).obj_val
    assert result.fun == pytest.approx(best, rel=1e-6) and (np.vander(t, 5, True) @ result.x >= np.tan(t) - 1e-8).all()


def test_over_a_box_with_finite_constraints():
    above = ContinuousConstraint(
        lambda p: np.c_[p[:, 0] ** 0, p], lambda p: -((p - 0.3) ** 2).sum(axis=1), domain=Box((0, 1), (0, 1))
    )
    result = chebgpu.semi_infinite([1, 0.5, 0.5], [above, LinearConstraint([0, 1, -1], 0, 0)], bounds=(-9, 9))
    assert result.fun == pytest.approx(-0.08, abs=1e-8)


def test_chebyshev_point():
    shifted = ContinuousConstraint(tangents, upper=lambda t: 1 + 3 * np.cos(t), domain=(0, 2 * np.pi))
    for constraints, x, violation in (([shifted], [3, 0], -1), ([shifted, DISC], [1.5, 0], 0.5)):
        result = chebgpu.chebyshev_point(constraints)
        assert result.fun == pytest.approx(violation, abs=1e-8)
        np.testing.assert_allclose(result.x, x, atol=1e-3)


def test_infeasible_and_unbounded_are_named():
    half_plane = ContinuousConstraint(tangents, upper=1, domain=(0, 1))
    for Q in (None, np.eye(2)):
        with pytest.raises(chebgpu.InfeasibleError, match="infeasible"):
            chebgpu.semi_infinite([1, 1], DISC, Q=Q, bounds=(0.8, None))
    with pytest.raises(chebgpu.UnboundedError, match="unbounded"):
        chebgpu.semi_infinite([1, 1], half_plane)
    with pytest.raises(chebgpu.UnboundedError, match="unbounded"):
        chebgpu.chebyshev_point(half_plane)
    with pytest.raises(ValueError, match="positive definite"):
        chebgpu.semi_infinite([1, 1], DISC, Q=np.diag([1, -1]))
