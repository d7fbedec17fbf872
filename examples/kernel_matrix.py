"""
A kernel matrix at a tolerance
==============================

The least rank that keeps every entry of a Matérn kernel within 0.02, beside the rank that truncated SVD needs.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import chebgpu
from chebgpu import plot

TOL = 0.02


def main() -> None:
    points = np.random.default_rng(0).random((300, 2))
    distances = 4 * cdist(points, points)
    K = (1 + distances) * np.exp(-distances)
    result = chebgpu.lowrank(K, max_error=TOL)
    assert abs(K - result.U @ result.V.T).max() <= TOL

    U, sigma, Vt = np.linalg.svd(K)
    svd_rank = next(r for r in range(len(K)) if abs(K - U[:, :r] * sigma[:r] @ Vt[:r]).max() <= TOL)
    print(f"rank {result.rank} is enough, where truncated SVD needs {svd_rank}")
    plot.error_against_rank(K, [4, 8, 16, 24, 32], effort="fast")
    plt.show()


if __name__ == "__main__":
    main()
