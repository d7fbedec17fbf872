"""
A Gaussian process on 5,000 points
==================================

Every entry of the kernel matrix is kept within 0.0001. Solving and the log-determinant then take O(n r²) time.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import chebgpu


def kernel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * 0.3**2))


def main() -> None:
    rng = np.random.default_rng(0)
    points = rng.random((5000, 2))
    y = np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) + 0.2 * rng.standard_normal(len(points))
    K = chebgpu.lowrank(
        lambda i, j: kernel(points[i.ravel()], points[j.ravel()]), max_error=1e-4, shape=(5000, 5000), structure="psd"
    )
    assert isinstance(K, chebgpu.SymmetricLowRank)

    def log_evidence(noise: float) -> float:
        return -(y @ K.solve(y, noise**2) + K.logdet(noise**2)) / 2

    noise = max(np.linspace(0.1, 0.3, 21), key=log_evidence)
    print(f"rank {K.rank}; the likeliest noise is {noise:.2f}, and the true one 0.20")

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1)
    mean = kernel(grid.reshape(-1, 2), points) @ K.solve(y, noise**2)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), subplot_kw={"aspect": "equal"})
    left.scatter(*points.T, c=y, s=3, vmin=-1, vmax=1)
    left.set_title("samples")
    right.imshow(mean.reshape(40, 40), origin="lower", extent=(0, 1, 0, 1), vmin=-1, vmax=1)
    right.set_title("posterior mean")
    plt.show()


if __name__ == "__main__":
    main()
