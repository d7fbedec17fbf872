import clarabel
import numpy as np
import pytest
from oracles import complex_normal, cone_program
from scipy.optimize import LinearConstraint, NonlinearConstraint

import chebgpu

TOLERANCES = {"auto": 1e-7, "descent": 1e-5, "smoothing": 1e-6, "centers": 1e-6}
each_method = pytest.mark.parametrize("method", TOLERANCES)


def three_curves(first):
    return lambda v: [first(*v), (2 - v[0]) ** 2 + (2 - v[1]) ** 2, 2 * np.exp(v[1] - v[0])]


@each_method
@pytest.mark.parametrize(
    ("fun", "x0", "optimum"),
    [
        (three_curves(lambda x, y: x**2 + y**4), [1, -0.1], 1.9522245),
        (three_curves(lambda x, y: x**4 + y**2), [2, 2], 2),
        (lambda v: [5 * v[0] + v[1], -5 * v[0] + v[1], v @ v + 4 * v[1]], [1, 1], -3),
    ],
)
def test_known_optima(method, fun, x0, optimum):
    result = chebgpu.minimax(fun, x0, method=method)
    assert result.success and result.fun == max(fun(result.x)) == pytest.approx(optimum, abs=TOLERANCES[method])
    assert result.multipliers.min() >= 0 and result.multipliers[result.active].sum() == pytest.approx(1, abs=1e-3)


@each_method
@pytest.mark.parametrize("x0", [0, 9])
def test_rosen_suzuki(method, x0):
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    constraint = NonlinearConstraint(
        lambda x: squares @ x**2 + linear @ x, -np.inf, [8, 10, 5], lambda x: 2 * squares * x + linear
    )
    result = chebgpu.minimax(
        lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7], np.full(4, x0), constraints=constraint, method=method
    )
    assert result.success and result.fun == pytest.approx(-44, abs=TOLERANCES[method] * (1 if method == "auto" else 44))
    np.testing.assert_allclose(
        [*result.x, *result.multipliers], [0, 1, 2, -1, 1, 1, 0, 2], atol=1e-5 if method == "auto" else 0.03
    )


def test_the_smallest_ball_matches_clarabel(rng):
    points = rng.standard_normal((10_000, 20))
    result = chebgpu.minimax(lambda x: ((points - x) ** 2).sum(axis=1), np.ones(20), jac=lambda x: 2 * (x - points))
    # The largest |p|² - 2 p x, plus |x|², is the squared radius.
    A, P = np.c_[-2 * points, -np.ones(len(points))], np.diag(np.r_[np.full(20, 2.0), 0])
    best = cone_program(
        np.eye(21)[-1], A, -(points**2).sum(axis=1), [clarabel.NonnegativeConeT(len(points))], P
    ).obj_val
    assert result.success and result.fun == pytest.approx(best, abs=1e-7) and result.nfev < 20


@each_method
def test_a_complex_system_matches_fit(method, rng):
    V, a = complex_normal(rng, 12, 2), complex_normal(rng, 12)
    result = chebgpu.minimax(lambda x: abs(a - V @ x.view(complex)) ** 2, np.zeros(4), method=method)
    assert result.fun**0.5 == pytest.approx(chebgpu.fit(V, a).error, abs=TOLERANCES[method])


@each_method
def test_the_chebyshev_point_of_disjoint_discs(method):
    result = chebgpu.minimax(lambda x: [x @ x - 1, (x - [4, 0]) @ (x - [4, 0]) - 1], [7, 5], method=method)
    assert result.fun == pytest.approx(3, abs=3 * TOLERANCES[method])


@each_method
def test_marusciacs_example_matches_one_sided(method):
    V, a = np.array([[1, 1], [-1, 1], [-1, 0], [0, -1]]), np.array([1, 2, 0, 0])
    result = chebgpu.minimax(
        lambda x: ((a - V @ x) ** 2).sum(), [3, 3], constraints=LinearConstraint(V, ub=a), method=method
    )
    assert result.fun == pytest.approx(chebgpu.one_sided(V, a).error ** 2, abs=TOLERANCES[method])


@each_method
def test_bounds_and_equalities(method):
    def fun(x):
        assert x[0] >= 1
        return [x @ x, x[2] - 5]

    result = chebgpu.minimax(
        fun,
        [0, 5, 5],
        bounds=[(1, None), (None, None), (None, 9)],
        constraints=LinearConstraint([0, 1, 1], 2, 2),
        method=method,
    )
    assert result.fun == pytest.approx(3, abs=3 * TOLERANCES[method])
    np.testing.assert_allclose([*result.constraint_multipliers, *result.bound_multipliers], [-2, 2, 0, 0], atol=0.03)


def test_smoothing_tends_to_the_strict_solution():
    V, a = np.array([[1, 0], [1, 0], [0, 1], [0, 1]]), np.array([1, -1, 0.2, 0.6])
    np.testing.assert_allclose(
        chebgpu.minimax(lambda x: (a - V @ x) ** 2, [2, 1], method="smoothing").x, [0, 0.4], atol=1e-4
    )


def test_centers_needs_only_subgradients():
    result = chebgpu.minimax(
        lambda x: abs(x - [30, -2]).sum(), [0, 0], jac=lambda x: np.sign(x - [30, -2]), method="centers"
    )
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_auto_closes_the_duality_gap_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    m, n, size, length = (
        rng.integers(1, 40),
        rng.integers(1, 12),
        10.0 ** rng.integers(-8, 9),
        10.0 ** rng.integers(-3, 4),
    )
    roots, b, c = rng.standard_normal((m, n, n)), rng.standard_normal((m, n)), rng.standard_normal(m)
    H = roots @ roots.mT + 0.01 * np.eye(n)
    result = chebgpu.minimax(
        lambda x: (size * ((H @ x / length / 2 + b) @ x / length + c), size * (H @ x / length + b) / length),
        length * np.ones(n),
        jac=True,
    )
    weights = result.multipliers
    dual = weights @ c - (weights @ b) @ np.linalg.solve(np.tensordot(weights, H, 1), weights @ b) / 2
    assert result.success and result.fun / size == pytest.approx(dual, abs=1e-7 * max(1, abs(dual)))


@each_method
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda x: [x[0] + x[1] ** 2, 2 * x[0]]}, "unbounded"),
        ({"constraints": LinearConstraint([1, 1], 5), "bounds": [(0, 1), (0, 1)]}, "infeasible"),
        (
            {"constraints": [NonlinearConstraint(lambda x, c=c: (x - c) @ (x - c), -np.inf, 1) for c in (0, 3)]},
            "infeasible",
        ),
        ({"fun": lambda x: [x @ x, np.nan if x[0] < 0.5 else 0]}, "NaN"),
        ({"maxiter": 1, "fun": lambda x: np.exp(x) - 2 * x}, "iteration limit"),
    ],
)
def test_failures_are_named(method, arguments, message):
    result = chebgpu.minimax(**{"fun": lambda x: x @ x, "x0": [1.0, 2.0], **arguments}, method=method)
    assert not result.success and message in result.message and result.nit < 1000


def test_a_wrong_jacobian_is_no_success():
    with pytest.raises(ValueError, match=r"shape \(2, 3\), and must have shape \(3, 2\)"):
        chebgpu.minimax(lambda x: [x @ x, 0, 1], [1, 2], jac=lambda x: np.ones((2, 3)))
    assert not chebgpu.minimax(lambda x: x @ x, [1, 2], jac=lambda x: -x).success


def test_callbacks_follow_scipy():
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    result = chebgpu.minimax(lambda x, k: np.cosh(k * x), [1, 2], args=(2,), callback=stop)
    assert not result.success and seen == [result.fun]
    assert chebgpu.minimax(np.cosh, [1, 2], callback=seen.append).nit == len(seen) - 1
