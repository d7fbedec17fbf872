import itertools
import warnings

import numpy as np
import pytest
from oracles import highs_error
from scipy import signal

import chebgpu
from chebgpu.signal import design, remez


@pytest.fixture(params=["kernel", "numpy"])
def either_exchange(request, monkeypatch):
    """With the kernel alone, so that a silent fall to the slower exchange fails, and without it."""
    if request.param == "kernel":
        monkeypatch.setattr("chebgpu._functions.filters.design._attempts", lambda *_: pytest.fail("the kernel gave up"))
    else:
        monkeypatch.setattr("chebgpu._backends.cpu.compiled", lambda: None)


def gains(taps, low, high):
    f, response = signal.freqz(taps, worN=1 << 18, fs=1, include_nyquist=True)
    return abs(
        np.r_[response[(low <= f) & (f <= high)], signal.freqz(taps, worN=np.array([low, high], float), fs=1)[1]]
    )


def ripple(taps, bands, desired, weight):
    parts = zip(np.reshape(bands, (-1, 2)), desired, weight, strict=True)
    return max(own * abs(gains(taps, *band) - gain).max() for band, gain, own in parts)


@pytest.mark.parametrize(
    ("numtaps", "either_exchange"),
    [(2, "numpy"), *itertools.product([5, 32, 33], ["kernel", "numpy"])],
    indirect=["either_exchange"],
)
@pytest.mark.parametrize(
    ("bands", "desired", "options"),
    [
        ([0, 0.2, 0.3, 0.5], [1, 0], {"weight": [1, 10]}),
        ([0, 2e3, 3e3, 5e3, 6e3, 11025], [0, 2, 0], {"fs": 22050}),
        ([0.05, 0.45], [1], {"type": "hilbert"}),
        ([0, 0.2, 0.3, 0.5], [2, 0], {"type": "differentiator"}),
        ([0, 40], [1], {"type": "differentiator", "fs": 100}),
    ],
)
def test_the_taps_are_scipys_on_a_fine_grid(either_exchange, numtaps, bands, desired, options):
    theirs = signal.remez(numtaps, bands, desired, grid_density=3000, maxiter=100, **options)
    np.testing.assert_allclose(
        remez(numtaps, bands, desired, maxiter=25, grid_density=16, **options), theirs, atol=2e-4
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_figures_are_true_and_beat_scipy(either_exchange, seed):
    rng = np.random.default_rng(seed)
    count, numtaps = rng.integers(2, 5), 2 * rng.integers(10, 300) + 1
    cuts = (np.arange(1, count) + rng.uniform(-0.3, 0.3, count - 1)) / (2 * count)
    bands = np.r_[0, np.add.outer(cuts, np.array([-1, 1]) * rng.uniform(0.5, 1.5) / numtaps).ravel(), 0.5]
    desired, weight = (np.arange(count) + seed) % 2, rng.choice([1, 10], count)
    ours = design(numtaps, bands, desired, weight=weight)
    measured = ripple(ours.taps, bands, desired, weight)
    assert ours.ripple * (1 - 1e-4) <= measured <= ours.ripple <= ours.lower_bound * (1 + 2e-6)
    assert ours.lower_bound <= ripple(signal.remez(numtaps, bands, desired, weight=weight), bands, desired, weight)
    np.testing.assert_allclose(ours.band_ripples * weight, ours.ripple, rtol=1e-5)


@pytest.mark.parametrize(
    ("numtaps", "edges", "most"),
    [
        (542, (0.155, 0.2), 1e-12),
        (2001, (0.1, 0.3), 1e-12),
        (2049, (3 / 256, 4 / 256), 4.2e-7),
        (403, (0.24, 0.26), 1e-6),
    ],
)
def test_long_lax_and_half_band_filters(numtaps, edges, most):
    ours = design(numtaps, bands := [0, *edges, 0.5], [1, 0])
    assert len(ours.taps) == numtaps and ripple(ours.taps, bands, [1, 0], [1, 1]) <= ours.ripple + 2e-15 <= most
    assert gains(ours.taps, *edges).max() <= 1 + most


def test_a_large_gain_between_bands_is_reported_and_can_be_capped():
    numtaps, bands = 61, [0, 0.1, 0.13, 0.25, 0.4, 0.5]
    with pytest.warns(chebgpu.FilterWarning, match="max_gain"):
        free = design(numtaps, bands, [0, 1, 0])
    assert free.gain == pytest.approx(gains(free.taps, 0.25, 0.4).max(), rel=1e-6)
    capped = design(numtaps, bands, [0, 1, 0], max_gain=1.2)
    assert gains(capped.taps, 0, 0.5).max() <= 1.2 and capped.lower_bound > free.ripple
    f = np.concatenate([np.linspace(*band, 700) for band in np.reshape(bands, (-1, 2))])
    V, G = (np.cos(2 * np.pi * np.outer(own, range(31))) for own in (f, np.linspace(0.25, 0.4, 700)))
    expected = highs_error(V, 1.0 * (abs(f - 0.2) < 0.08), np.r_[G, -G], np.full(1400, -1.2))
    assert capped.ripple == pytest.approx(expected, rel=2e-4)
    assert len(chebgpu.plot.filter_response(capped).axes) == 2


def test_a_gain_beyond_float64_is_flagged():
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = design(101, bands := [0.1, 0.2, 0.22, 0.3], [1, 0])
    assert {own.category for own in caught} == {chebgpu.ConvergenceWarning, chebgpu.FilterWarning}
    assert not ours.converged and ripple(ours.taps, bands, [1, 0], [1, 1]) <= ours.ripple < 0.005


def test_odd_bands():
    notch = design(31, [0, 0.1, 0.2, 0.2, 0.3, 0.5], [1, 0, 1])
    assert gains(notch.taps, 0.2, 0.2).max() == pytest.approx(notch.ripple, rel=1e-6)
    whole = remez(41, [0, 0.1, 0.2, 0.5], [1, 0])
    np.testing.assert_allclose(remez(41, [0, 0.1, 0.2, 0.3, 0.3, 0.5], [1, 0, 0]), whole, atol=1e-8)
    np.testing.assert_allclose(remez(41, [0, 0.1, 0.12, 0.13, 0.2, 0.5], [1, 5, 0], weight=[1, 0, 1]), whole, atol=1e-8)
    with pytest.warns(chebgpu.FilterWarning) as caught:
        remez(32, [0, 0.2, 0.3, 0.5], [0, 1])
    assert "one more tap" in str(caught[0].message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bands": [0, 0.3, 0.2, 0.5]}, "overlap"),
        ({"bands": [0, 0.2, 0.2, 0.5]}, "different gains"),
        ({"bands": [0.1, 0, 0.2, 0.5]}, "ends before it starts"),
        ({"bands": [0, 0.1, 0.2, 0.6]}, "Nyquist"),
        ({"bands": [0, 0.1, 0.2]}, "two edges"),
        ({"bands": [0, 0.1, np.nan, 0.5]}, "NaN"),
        ({"desired": [1]}, "each of the 2 bands"),
        ({"weight": [1, -1]}, "negative"),
        ({"type": "lowpass"}, "hilbert"),
        ({"numtaps": 10**7}, "limit"),
        ({"fs": 0}, "fs"),
        ({"max_gain": 0.5}, "above the largest"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        remez(**{"numtaps": 21, "bands": [0, 0.1, 0.2, 0.5], "desired": [1, 0], **arguments})


@pytest.mark.filterwarnings("ignore::chebgpu.FilterWarning", "ignore::chebgpu.ConvergenceWarning")
@pytest.mark.parametrize("edge", [0, 1e-9, 1e-3])
def test_a_band_near_a_null_counts_whole(edge):
    from scipy.signal import freqz

    result = chebgpu.signal.design(31, [edge, 0.5 - edge], [1], type="hilbert")
    gains = abs(freqz(result.taps, worN=np.linspace(edge, 0.5 - edge, 20001), fs=1)[1])
    assert result.ripple == pytest.approx(abs(gains - 1).max(), rel=1e-5)
    assert result.converged == (edge != 1e-9)  # so near a null, and not on it, the bound proves too little


@pytest.mark.parametrize("numtaps", [41, 42])
def test_functions_for_the_response_and_the_weight(numtaps):
    def droop(f):
        return 1 / np.sinc(f / 48)

    result = chebgpu.signal.design(numtaps, [0, 9, 12, 24], [droop, 0], weight=[1, lambda f: f / 4], fs=48)
    f = np.r_[np.linspace(0, 9, 1500), np.linspace(12, 24, 2000)]
    weights, wanted = np.where(f < 10, 1, f / 4), np.where(f < 10, droop(f), 0)
    cosines = weights[:, None] * np.cos(2 * np.pi * f[:, None] / 48 * (np.arange(numtaps) - (numtaps - 1) / 2))
    best = chebgpu.fit(cosines[:, : (numtaps + 1) // 2], weights * wanted).error
    assert (
        result.converged and best <= abs(cosines @ result.taps - weights * wanted).max() <= result.ripple < 1.001 * best
    )
    with pytest.raises(ValueError, match="above 0"):
        chebgpu.signal.design(numtaps, [0, 0.4], droop, weight=lambda f: f)
