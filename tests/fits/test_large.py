"""Fits that do not fit in the memory they are given."""

import numpy as np
import pytest
from oracles import assert_certified, complex_normal, member

import chebgpu


def test_working_sets_give_the_same_proof(backend, rng):
    V, a, weights = rng.standard_normal((9000, 3)), rng.standard_normal((2, 9000)), rng.random((2, 9000))
    weights[:, 5], a[:, 5], V[5] = 0, np.nan, np.nan
    fit = chebgpu.fit(V, a, weights=weights, memory_limit=4e5, backend=backend)
    for k in range(2):
        assert_certified(V, a[k], member(fit, k), weights[k])


def test_problems_leave_the_scans_as_they_finish(backend, rng):
    V, a = rng.standard_normal((9000, 4)), rng.standard_normal((6, 9000))
    whole = chebgpu.fit(V, a, backend="cpu")
    start = whole.x + np.array([0, 9, 0, 0, 9, 9])[:, None]
    fit = chebgpu.fit(V, a, start=start, memory_limit=5e5, backend=backend)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.error, whole.error, rtol=1e-10)
    np.testing.assert_array_equal(fit.support, whole.support)


@pytest.mark.parametrize("kind", ["bounds", "complex", "own bases", "smooth", "exact", "float32"])
def test_working_sets_in_every_kind_of_fit(backend, rng, kind):
    V, a, options = rng.standard_normal((9000, 3)), rng.standard_normal(9000), {}
    t = np.linspace(0, 1, 9000)
    match kind:
        case "bounds":
            options = {"bounds": (0.5, None)}
        case "complex":
            a = complex_normal(rng, 9000)
        case "own bases":
            V = np.stack([V, V**2])
        case "smooth":
            V, a = np.vander(t, 5), np.sqrt(t)
        case "exact":
            a = V @ a[:3]
        case "float32":
            V, a = V.astype("f"), a.astype("f")
    limited, whole = chebgpu.fit(V, a, **options, memory_limit=5e5, backend=backend), chebgpu.fit(V, a, **options)
    np.testing.assert_allclose(
        [limited.error, limited.lower_bound], [whole.error, whole.lower_bound], rtol=1e-6, atol=1e-14
    )
    if kind == "bounds":
        np.testing.assert_allclose(limited.bound_dual, whole.bound_dual, atol=1e-9)


@pytest.mark.parametrize("store", ["memmap", "hdf5", "zarr"])
@pytest.mark.parametrize(("k", "n"), [(2, 20000), (900, 40)])
def test_from_disk(rng, store, k, n):
    import h5py
    import zarr

    arrays = {"V": rng.standard_normal((n, 3)), "a": rng.standard_normal((k, n))}
    with h5py.File("data.h5", "w") as file:
        stored = {}
        for name, array in arrays.items():
            np.save(name, array)
            stored[name] = {
                "memmap": np.load(f"{name}.npy", mmap_mode="r"),
                "hdf5": file.create_dataset(name, data=array),
                "zarr": zarr.array(array, chunks=tuple(min(length, 5000) for length in array.shape)),
            }[store]
        np.testing.assert_allclose(
            chebgpu.fit(**stored, memory_limit=1e6).error, chebgpu.fit(**arrays).error, rtol=1e-10
        )


@pytest.mark.parametrize("name", ["V", "a"])
def test_a_nan_in_a_tall_fit_has_its_position(rng, name):
    arrays = {"V": rng.standard_normal((9000, 3)), "a": rng.standard_normal(9000)}
    arrays[name][8123] = np.nan
    with pytest.raises(ValueError, match=rf"{name} contains NaN at index \(8123,"):
        chebgpu.fit(**arrays, memory_limit=4e5)


def test_what_cannot_fit_is_refused_with_the_sizes(rng):
    with pytest.raises(MemoryError, match=r"needs .* MB of memory, and the limit is 100 kB"):
        chebgpu.fit(rng.standard_normal((300, 100)), np.ones(300), memory_limit=1e5)
