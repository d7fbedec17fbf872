"""
A sensor series in pieces
=========================

A day of temperatures, with an outage, is stored as the fewest parabolas that keep every reading within 0.25 degrees.
"""

import matplotlib.pyplot as plt
import numpy as np

import chebgpu


def main() -> None:
    rng, seconds = np.random.default_rng(0), np.arange(0, 86_400, 5)
    degrees = 15 - 6 * np.cos(2 * np.pi * seconds / 86_400) + 0.02 * rng.standard_normal(len(seconds)).cumsum()
    degrees[6000:6600] = np.nan
    stamps = np.datetime64("2025-06-01T00:00:00") + seconds
    result = chebgpu.piecewise(degrees, stamps, 2, max_error=0.25)
    print(f"{len(seconds):,} readings in {len(result)} pieces, within {result.error:.4f} degrees")
    assert np.nanmax(abs(result(stamps) - degrees)) <= 0.25

    chebgpu.plot.pieces(result, degrees, stamps).autofmt_xdate()
    plt.show()


if __name__ == "__main__":
    main()
