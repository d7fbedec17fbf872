"""Each idea has one name that works everywhere, and older names keep their meaning."""

import numpy as np
import pytest
from oracles import hilbert
from scipy.optimize import Bounds

import chebgpu
from chebgpu import signal

A, T, t = hilbert(12, 10), hilbert(5, 4, 3), np.linspace(0, 1, 20)
BANDS = (21, [0, 0.2, 0.3, 0.5], [1, 0])


def parabolas(x):
    return (x.sum() - np.array([0, 2, 7])) ** 2 + x @ x


CASES = [
    (chebgpu.lowrank, (A,), "max_error", "tol", 1e-3),
    (chebgpu.cp, (T,), "max_error", "tol", 1e-2),
    (chebgpu.tt, (T,), "max_error", "tol", 1e-2),
    (chebgpu.tucker, (T,), "max_error", "tol", 1e-2),
    (chebgpu.lowrank_batch, ([A],), "max_error", "tol", 1e-3),
    (chebgpu.compress, (A,), "max_error", "tol", 1e-3),
    (chebgpu.lowrank, (A, 1), "start", "init", (A[:, :1], A[:1].T)),
    (chebgpu.approximate, (np.exp, (0, 1), 3), "weights", "weight", np.cos),
    (chebgpu.approximate, (np.exp, (0, 1), 3), "gap", "tol", 0.5),
    (chebgpu.rational, (np.exp, (0, 1), 1), "weights", "weight", np.cos),
    (signal.design, BANDS, "weights", "weight", [1, 9]),
    (chebgpu.curve_fit, (lambda t, a: np.sin(a * t), t, np.sin(9 * t) + 0.1 * t), "start", "p0", [8.8]),
    (chebgpu.minimax, (parabolas,), "start", "x0", [1.0, 2.0]),
]


def figure(result):
    return result.fun if isinstance(result, dict) else result.error


@pytest.mark.parametrize(("function", "arguments", "new", "old", "value"), CASES)
def test_two_names_give_one_result_and_cannot_both_be_given(function, arguments, new, old, value):
    assert figure(function(*arguments, **{new: value})) == figure(function(*arguments, **{old: value}))
    with pytest.raises(TypeError, match=f"{new} and {old} are two names"):
        function(*arguments, **{new: value, old: value})


def test_shares_of_each_value_and_of_the_range():
    for function, more in ((chebgpu.approximate, {}), (chebgpu.rational, {}), (chebgpu.piecewise, {"pieces": 2})):
        new, old, plain = (
            function(np.exp, (1, 3), 1, **more, **{name: True} if name else {})
            for name in ("pointwise", "relative", "")
        )
        assert new.error == old.error < plain.error / 3
    assert (
        chebgpu.compress(A, 0.01, of_range=True).tol == chebgpu.compress(A, 0.01, relative=True).tol == 0.01 * np.ptp(A)
    )


@pytest.mark.parametrize("bounds", [[(0, 0.5), (None, 0.25), (1, None)], ([0, -np.inf, 1], [0.5, 0.25, np.inf])])
def test_both_forms_of_bounds_work_everywhere(bounds):
    V, same = np.vander(t, 3), Bounds([0, -np.inf, 1], [0.5, 0.25, np.inf])
    for solve in (
        lambda own: chebgpu.fit(V, np.exp(t), bounds=own).x,
        lambda own: chebgpu.minimax(parabolas, np.zeros(3), bounds=own).x,
        lambda own: chebgpu.approximate(np.exp, (0, 2), 2, bounds=own).coefficients,
        lambda own: chebgpu.curve_fit(lambda t, a, b, c: a * t**2 + b * t + c, t, np.exp(t), bounds=own).x,
    ):
        np.testing.assert_array_equal(solve(bounds), solve(same))


def test_two_by_two_bounds_keep_the_meaning_that_each_function_gave_them():
    bounds = [(0, 1), (2, 3)]
    assert chebgpu.fit(np.eye(2), [9, 9], bounds=bounds, strict=True).x.tolist() == [2, 3]
    assert chebgpu.minimax(lambda x: -x.sum(), [0, 2], bounds=bounds).x == pytest.approx([1, 3])


def test_none_is_no_limit_unless_it_is_ambiguous():
    assert chebgpu.fit(np.eye(3), [9, 9, 9], bounds=([None, 0, None], [1, None, 3]), strict=True).x == pytest.approx(
        [1, 9, 3]
    )
    with pytest.raises(ValueError, match="could be"):
        chebgpu.fit(np.eye(2), [9, 9], bounds=([None, None], [1, 2]))


def test_an_endless_gap_takes_one_round():
    circle = chebgpu.ContinuousConstraint(lambda t: np.c_[np.cos(t), np.sin(t)], upper=1, domain=(0, 2 * np.pi))
    assert chebgpu.semi_infinite([3, 4], circle, gap=np.inf).nit == 1


def test_functions_take_a_backend(backend):
    found = chebgpu.approximate(np.abs, (-1, 1), 2, backend=backend)
    batch = chebgpu.approximate(lambda x: np.stack([x**3, 2 * x**3]), (-1, 1), 2, backend=backend)
    assert found.error == pytest.approx(1 / 8) and batch.error == pytest.approx([1 / 4, 1 / 2])
    assert chebgpu.rational(np.exp, (-1, 1), (2, 2), backend=backend).error == pytest.approx(8.68999e-5, rel=1e-5)


@pytest.mark.parametrize("kind", ["bandpass", "hilbert", "differentiator"])
@pytest.mark.parametrize("taps", [24, 61])
def test_the_filter_kernel_agrees_with_the_numpy_steps(kind, taps):
    compiled, plain = (
        signal.design(taps, [0.02, 0.2, 0.26, 0.48], [1, 0], type=kind, backend=own) for own in ("cpu", "numpy")
    )
    assert compiled.error == pytest.approx(plain.error, rel=2e-6) and abs(compiled.taps - plain.taps).max() < 1e-6
