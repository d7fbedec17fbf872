"""Nonlinear models."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

import chebgpu
from chebgpu import curve_fit

T = np.linspace(0, 4, 60)


def decay(t, a, rate, c):
    return a * 2.0 ** (-rate * t) + c


@pytest.fixture
def curves(rng):
    return decay(T, *rng.uniform([1, 0.5, -1], [5, 3, 1], (12, 3)).T[..., None]) + rng.uniform(-0.05, 0.05, (12, 60))


def by_slsqp(model, x, y, start, weights=1, bounds=None):
    def slack(p):
        residual = weights * (model(x, *p[:-1]) - y)
        return np.r_[p[-1] - residual, p[-1] + residual]

    limits = bounds and [*zip(*bounds, strict=True), (None, None)]
    options = {"constraints": {"type": "ineq", "fun": slack}, "bounds": limits, "options": {"ftol": 1e-13}}
    return abs(
        weights * (model(x, *minimize(lambda p: p[-1], [*start, 9], method="SLSQP", **options).x[:-1]) - y)
    ).max()


def test_with_bounds_weights_and_missing_points(curves, rng, backend):
    weights, bounds = rng.uniform(0.5, 2, curves.shape) * (rng.random(curves.shape) > 0.1), ([0, 0, -0.2], [4, 2, 9])
    y = np.where(weights > 0, curves, np.nan)
    result = curve_fit(decay, T, y, [2, 1, 0], weights=weights, bounds=Bounds(*bounds), backend=backend)
    assert result.converged.all() and (bounds[0] <= result.x).all() and (result.x <= bounds[1]).all()
    assert result.error == pytest.approx(abs(weights * (decay(T, *result.x.T[..., None]) - curves)).max(axis=1))
    best = [by_slsqp(decay, T, row, [2, 1, 0], own, bounds) for row, own in zip(curves, weights, strict=True)]
    assert result.error == pytest.approx(best, 1e-4) and (result.error <= np.multiply(best, 1 + 1e-6)).all()


def test_a_smooth_optimum_takes_few_steps():
    """The smallest circle around points, two of which span it."""
    points = np.array([[-1, 1, 0.2, -0.3], [0, 0, 0.5, -0.4]]) + np.array([[3], [2]])
    result = curve_fit(
        lambda z, a, b: (z[0] - a) ** 2 + 30 * (z[1] - b) ** 2 * (abs(z[0] - 3) == 1), points, np.zeros(4), [1, 5]
    )
    assert result.converged and result.iterations < 12 and result.x == pytest.approx([3, 2], abs=1e-6)


def test_every_way_to_call_gives_the_same(curves):
    def jac(t, a, rate, c):
        return np.stack([2.0 ** (-rate * t), -math.log(2) * a * t * 2.0 ** (-rate * t), np.ones(len(t))], axis=1)

    wanted = curve_fit(decay, T, curves, [2, 1, 0]).error
    for model, x, options in (
        (decay, T, {"jac": jac}),
        (decay, T, {"jac": lambda t, a, rate, c: [2 ** (-rate * t), -math.log(2) * a * t * 2 ** (-rate * t), 1]}),
        (decay, np.tile(T, (12, 1)), {}),
        (lambda t, a, rate, c: decay(t, float(a), rate, c), list(T), {}),
        (lambda t, a, rate, c: (bump := a * 2 ** (-rate * t)) - bump.mean() + c, T, {}),
    ):
        assert curve_fit(model, x, curves, **options).error == pytest.approx(wanted, 1e-6)
    assert curve_fit(decay, T, curves.reshape(3, 4, 60)).x.shape == (3, 4, 3)


def test_tensors_stay_tensors(curves):
    torch = pytest.importorskip("torch")
    result = curve_fit(lambda t, a, b, c: a * torch.exp2(-b * t) + c, torch.tensor(T), torch.tensor(curves), [2, 1, 0])
    assert result.converged.all() and result.error.numpy() == pytest.approx(curve_fit(decay, T, curves).error, 1e-6)


def test_arrays_stay_on_the_device(curves, gpu):
    import cupy

    result = curve_fit(decay, cupy.asarray(T), cupy.asarray(curves), [2, 1, 0], bounds=(-9, 9))
    assert result.error.get() == pytest.approx(curve_fit(decay, T, curves).error, 1e-6)


def test_a_failing_curve_is_flagged_alone(curves):
    start = np.ones((12, 3))
    start[4, 1] = -1
    with pytest.warns(chebgpu.ConvergenceWarning, match="on 1 of them"):
        result = curve_fit(lambda t, a, b, c: decay(t, a, np.sqrt(b), c), T, curves, start)
    assert np.isnan(result.error[4]) and result.converged.tolist() == [k != 4 for k in range(12)]
    assert np.delete(result.error, 4) == pytest.approx(np.delete(curve_fit(decay, T, curves).error, 4), 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_exact_data_and_idle_parameters(scale):
    result = curve_fit(
        lambda t, a, b, rate, idle: a * b * np.exp(-rate * t), T, scale * np.exp(-1.5 * T), [scale, 2, 1, 1]
    )
    assert result.converged and result.error < 1e-14 * scale


def test_refusals(curves):
    for options, message in (
        ({"p0": [[1, 1, 1]] * 5}, "shape"),
        ({"bounds": (1, 0)}, "bound"),
        ({"weights": -1}, "neg"),
    ):
        with pytest.raises(ValueError, match=message):
            curve_fit(decay, T, curves, **options)
    with pytest.raises(ValueError, match="returned shape"):
        curve_fit(decay, T[1:], curves)


@pytest.mark.filterwarnings("ignore::chebgpu.ConvergenceWarning")
@pytest.mark.parametrize("unit", [1e8, 1e9, 1e12])
def test_differences_find_the_scale_of_a_parameter_that_starts_at_0(unit):
    result = curve_fit(decay, T * unit, decay(T, 3, 1, 0.5), [1, 0, 0])
    assert result.converged and result.error < 1e-12
