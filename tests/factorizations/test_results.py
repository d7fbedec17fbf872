import pickle
from pathlib import Path

import numpy as np
import pytest
from oracles import complex_normal, hilbert, true_error
from scipy.sparse.linalg import aslinearoperator, svds

import chebgpu

DATA = Path(__file__).parents[1] / "data"


def test_products_without_the_matrix(rng):
    result = chebgpu.LowRank(complex_normal(rng, 7, 2), complex_normal(rng, 5, 2))
    A, x, Y = result.U @ result.V.T, rng.standard_normal(5), rng.standard_normal((3, 7))
    for found, expected in (
        (result @ x, A @ x),
        (Y @ result, Y @ A),
        (result.T @ Y.T, A.T @ Y.T),
        (result @ result.T, A @ A.T),
    ):
        np.testing.assert_allclose(np.asarray(found), expected)
    operator = aslinearoperator(result)
    np.testing.assert_allclose(operator.H @ Y.T, A.conj().T @ Y.T)
    np.testing.assert_allclose(svds(operator, 1)[1], np.linalg.norm(A, 2))
    with pytest.raises(ValueError, match="cannot multiply"):
        result @ Y


@pytest.mark.parametrize("shape", [(7, 5), (7, 5, 3)])
@pytest.mark.parametrize(
    "key",
    [2, (-1, 3), np.s_[1:5:2, ::-1], np.s_[:, 1], ([0, 3], [1, 2]), np.s_[..., [2, 0]], np.arange(7) > 3, np.s_[3:3]],
)
def test_indexing_is_numpys(rng, shape, key):
    factors = [rng.standard_normal((n, 2)) for n in shape]
    result = chebgpu.LowRank(*factors) if len(shape) == 2 else chebgpu.CP(factors)
    np.testing.assert_allclose(result[key], result.to_dense()[key], strict=True)


def test_save_and_load(rng):
    A = rng.standard_normal((6, 5), np.float32)
    for result in (chebgpu.rank1(A), chebgpu.lowrank(A, tol=99), chebgpu.cp(A.reshape(2, 3, 5), 2, effort="fast")):
        result.save("result")
        loaded = chebgpu.load("result")
        assert type(loaded) is type(result) and loaded.dtype == np.float32
        np.testing.assert_equal(vars(loaded), vars(result))


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    result = chebgpu.lowrank(np.eye(3), 3)
    result.save("kept.npz")
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        result.save("kept.npz")
    assert chebgpu.load("kept.npz").error == 0 and [path.name for path in Path().iterdir()] == ["kept.npz"]


@pytest.mark.parametrize(
    ("name", "shape"), [("lowrank", (6, 5)), ("rank1", (6, 5)), ("cp", (4, 3, 2)), ("checkpoint", (6, 5))]
)
def test_files_of_format_version_1_open(name, shape):
    result = chebgpu.load(DATA / f"v1-{name}.npz")
    assert (
        result.error == pytest.approx(true_error(hilbert(*shape), result), rel=1e-9)
        and result.history[-1] == result.error
    )
    assert result.optimal is (True if name == "rank1" else None)


def test_a_checkpoint_of_format_version_1_resumes():
    Path("run.npz").write_bytes((DATA / "v1-checkpoint.npz").read_bytes())
    saved, resumed = chebgpu.load("run.npz"), chebgpu.lowrank(hilbert(6, 5), 2, checkpoint="run.npz")
    assert resumed.converged and resumed.error < saved.error and resumed.history[0] == saved.history[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "upgrade"),
        ({"format": "other"}, "not saved by chebgpu"),
        ({"V": np.ones(3)}, "damaged"),
        ({"U": [{}]}, "pickled"),
    ],
)
def test_foreign_and_damaged_files_are_refused(changes, message):
    np.savez("odd.npz", **{**np.load(DATA / "v1-lowrank.npz"), **changes})
    with pytest.raises(ValueError, match=message):
        chebgpu.load("odd.npz")


def test_pickled_functions_of_version_2_open_whole():
    saved, t = pickle.loads((DATA / "v2-functions.pickle").read_bytes()), np.linspace(0.01, 1, 50)
    for name in ("relative", "powers", "rational"):
        again = pickle.loads(pickle.dumps(saved[name]))
        errors = abs(again(t) - np.sin(t)) / (np.sin(t) if again.relative else 1)
        assert 0.9 * again.error < errors.max() <= again.error * (1 + 1e-6) and "double" in again.to_source()
    assert abs(saved["filter"].taps.sum() - 1) <= saved["filter"].error and chebgpu.plot.filter_response(
        saved["filter"]
    )
    assert type(saved["error"]) is chebgpu.InfeasibleError
    assert (saved["fit"].method, saved["fit"].outcome) == ("unknown", "proven")


def test_pickles_of_version_1_open_whole():
    saved, A, t = pickle.loads((DATA / "v1-results.pickle").read_bytes()), hilbert(6, 5), np.linspace(0, 1, 9)
    for name, array in (("lowrank", A), ("rank1", A), ("cp", hilbert(4, 3, 2))):
        saved[name].save("again.npz")
        assert chebgpu.load("again.npz").error == pytest.approx(abs(array - saved[name][...]).max(), rel=1e-9)
        assert pickle.loads(pickle.dumps(saved[name])).rank == saved[name].rank and "error" in repr(saved[name])
    assert (
        saved["rank1"].optimal and chebgpu.lowrank(A, 2, init=saved["lowrank"]).error <= saved["lowrank"].error * 1.001
    )
    assert saved["alternance"].error == pytest.approx(saved["lowrank"].error)
    assert saved["fit"].error == pytest.approx(abs(np.exp(t) - np.vander(t, 3) @ saved["fit"].x).max())
    assert saved["one_sided"].converged and saved["point"].fun == pytest.approx(0.5)
    assert abs(saved["approximant"](t) - np.exp(t)).max() <= saved["approximant"].error * (1 + 1e-9)
    assert saved["approximant"].to_polynomial().degree() == 4
    assert abs(saved["surface"]([0.5, 0.5]) - np.e) <= saved["surface"].error
    assert repr(saved["box"]) == "Box((0.0, 1.0), (2.0, 3.0))" and saved["constraint"].derivative == 1
