"""
A Gaussian process on 5,000 points
==================================

Every entry of the kernel matrix is kept within 1e-5. Solving and the log-determinant then take O(n r²) time, also where
each sample has its own noise. New points go through ``extend``, so that their covariances lie in the span of the same
factor. With the exact ones, low noise would magnify the difference between the two.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import chebgpu


def kernel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * 0.3**2))


def signal(x: np.ndarray) -> np.ndarray:
    return np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1])


def main() -> None:
    rng = np.random.default_rng(0)
    points, spreads = rng.random((5000, 2)), rng.uniform(0.01, 0.03, 5000)
    y = signal(points) + spreads * rng.standard_normal(len(points))
    K = chebgpu.lowrank(
        lambda i, j: kernel(points[i.ravel()], points[j.ravel()]), max_error=1e-5, shape=(5000, 5000), structure="psd"
    )
    assert isinstance(K, chebgpu.SymmetricLowRank)

    def log_evidence(factor: float) -> float:
        variances = (factor * spreads) ** 2
        return -(y @ K.solve(y, variances) + K.logdet(variances)) / 2

    factor = max(np.linspace(0.5, 1.5, 11), key=log_evidence)
    print(f"rank {K.rank}; the likeliest noise is {factor:.1f} times the true one")

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 2)
    across, variances = K.extend(kernel(grid, points)), (factor * spreads) ** 2
    mean = across @ K.solve(y, variances)
    # Each point is a combination of the factor's columns, whose weights have this covariance given the samples.
    covariance = np.eye(K.rank) - K.U.T @ K.solve(K.U, variances)
    deviation = np.sqrt(np.einsum("ij,jk,ik->i", across.U, covariance, across.U))
    print(f"the mean is off by at most {abs(mean - signal(grid)).max():.3f}")

    _, axes = plt.subplots(1, 3, figsize=(12, 3.6), subplot_kw={"aspect": "equal"}, layout="constrained")
    axes[0].scatter(*points.T, c=y, s=3, vmin=-1, vmax=1)
    axes[0].set_title("samples")
    for ax, values, title in ((axes[1], mean, "posterior mean"), (axes[2], deviation, "its standard deviation")):
        plt.colorbar(ax.imshow(values.reshape(40, 40), origin="lower", extent=(0, 1, 0, 1)))
        ax.set_title(title)
    plt.show()


if __name__ == "__main__":
    main()
