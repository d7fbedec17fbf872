"""Arrays of other libraries, the estimator, and the plots."""

import sys

import emulator
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import check_estimator

import chebgpu
from chebgpu._core.arrays import adopt


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, pd.DataFrame, lambda A: pd.DataFrame(A).convert_dtypes(), sparse.csr_array, sparse.coo_matrix],
)
def test_host_containers(rng, convert):
    A = rng.integers(-5, 5, (9, 7))
    np.testing.assert_allclose(
        chebgpu.lowrank(convert(A), 2, effort="fast").error, chebgpu.lowrank(A, 2, effort="fast").error, rtol=0.01
    )
    np.testing.assert_allclose(
        chebgpu.fit(convert(A[:, :3]), pd.Series(A[:, 3])).error, chebgpu.fit(A[:, :3], A[:, 3]).error
    )


def test_containers_that_cannot_be_used():
    with pytest.raises(TypeError, match="text"):
        chebgpu.lowrank(pd.DataFrame({"a": [1, 2], "b": ["3", "x"]}), 1)
    with pytest.raises(MemoryError, match="as a dense array"):
        chebgpu.fit(np.ones((10**7, 1)), sparse.coo_array((10**7, 10**7)))


def test_torch_in_torch_out_without_a_copy(rng):
    torch = pytest.importorskip("torch")
    A = torch.tensor(rng.standard_normal((9, 7)), dtype=torch.float32, requires_grad=True)
    assert adopt(A.T, "A").ctypes.data == A.data_ptr()
    result, fit = chebgpu.lowrank(A, 2), chebgpu.fit(A[:, :3], A[:, 3])
    assert all(
        isinstance(value, torch.Tensor) for value in (result.U, result[2], result @ A.T, fit.x, fit.error, fit.support)
    )
    assert result.U.dtype == torch.float32 and (A - result.to_dense()).abs().max().item() == pytest.approx(
        result.error, rel=1e-5
    )
    assert chebgpu.fit(A[:, :3], A[:, 3], start=fit).iterations == 0
    assert chebgpu.lowrank(A.bfloat16(), 2).V.dtype == torch.float32
    result.save("torch.npz")
    np.testing.assert_array_equal(chebgpu.load("torch.npz").U, result.U)


class OnGpu:
    """An array of some library that follows the array API standard, as JAX does."""

    def __init__(self, array):
        self.emulated_array, self.shape = array, array.shape

    def __dlpack_device__(self):
        return self.emulated_array.__dlpack_device__()

    def __array_namespace__(self):
        return type("Library", (), {"from_dlpack": OnGpu})


def test_a_foreign_gpu_array_stays_on_the_device(rng):
    A = rng.standard_normal((9, 7))
    with emulator.emulated() as cupy:
        result = chebgpu.lowrank(OnGpu(cupy.asarray(A)), 7)
        np.testing.assert_array_equal(result.to_dense().emulated_array.get(), A)
        assert emulator.state.counts["launches"] > 0


def test_the_regressor(rng):
    check_estimator(chebgpu.ChebyshevRegressor())
    X = rng.standard_normal((400, 2))
    y = X @ [2, -1] + 5 + rng.uniform(-1, 1, 400)
    model = chebgpu.ChebyshevRegressor().fit(X, y)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [2, -1, 5], atol=0.03)
    assert model.error_ == pytest.approx(abs(model.predict(X) - y).max())
    assert chebgpu.ChebyshevRegressor(positive=True).fit(X, y).coef_.min() == 0


def test_plots_show_the_numbers(rng):
    A = rng.standard_normal((12, 9))
    fit, result = chebgpu.fit(A[:, :2], A[:, 2]), chebgpu.lowrank(A, 2)
    np.testing.assert_allclose(
        abs(chebgpu.plot.fit_error(A[:, :2], A[:, 2], fit).axes[0].lines[1].get_ydata()), fit.error
    )
    np.testing.assert_array_equal(chebgpu.plot.convergence(result).axes[0].lines[0].get_ydata(), result.history)
    svd, ours = (line.get_ydata() for line in chebgpu.plot.error_against_rank(A, [1, 2]).axes[0].lines)
    assert ours[1] == result.error < svd[1]
    marks = chebgpu.plot.approximation(A, result).axes[2].collections
    assert sum(len(mark.get_offsets()) for mark in marks) == len(chebgpu.alternance(A, result).signs)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"chebgpu\[plot\]"):
        chebgpu.plot.convergence(chebgpu.lowrank(np.eye(2), 2))
