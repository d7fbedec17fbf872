"""An equiripple low-pass filter, beside scipy.signal.remez, which works on a grid."""

import numpy as np
from scipy import signal

import chebgpu

TAPS, PASS, STOP = 101, 0.20, 0.23  # in cycles a sample


def ripple(taps: np.ndarray) -> float:
    frequency, response = signal.freqz(taps, worN=1 << 16, fs=1)
    return max(abs(abs(response[frequency <= PASS]) - 1).max(), abs(response[frequency >= STOP]).max())


def main() -> None:
    design = chebgpu.approximate(
        lambda f: 1.0 * (f <= PASS),
        [(0, PASS), (STOP, 0.5)],
        basis=lambda f: np.cos(2 * np.pi * np.outer(f, range(TAPS // 2 + 1))),
    )
    c = design.coefficients
    ours, theirs = (
        ripple(np.r_[c[:0:-1] / 2, c[0], c[1:] / 2]),
        ripple(signal.remez(TAPS, [0, PASS, STOP, 0.5], [1, 0], fs=1)),
    )
    print(
        f"ripple {ours:.6g}, against {theirs:.6g} from scipy.signal.remez; none can be below {design.lower_bound:.6g}"
    )
    assert ours <= design.error * (1 + 1e-9) <= theirs


if __name__ == "__main__":
    main()
