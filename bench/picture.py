"""The README's picture."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import chebgpu

RANK = 32


def run(_: Namespace) -> None:
    A = data.camera().astype(float)
    left, sigma, right = np.linalg.svd(A)
    errors = {
        "truncated SVD": abs(A - left[:, :RANK] * sigma[:RANK] @ right[:RANK]),
        "chebgpu": abs(A - chebgpu.lowrank(A, RANK).to_dense()),
    }
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    axes = figure.subplots(1, 3)
    axes[0].imshow(A, cmap="gray")
    axes[0].set_title("a photograph", fontsize=10)
    for ax, (name, error) in zip(axes[1:], errors.items(), strict=True):
        shown = ax.imshow(error, cmap="magma", vmin=0, vmax=errors["truncated SVD"].max(), interpolation="nearest")
        ax.set_title(f"{name}, rank {RANK}: up to {error.max():.0f} off", fontsize=10)
    for ax in axes:
        ax.set_axis_off()
    figure.colorbar(shown, label="error in grey levels")
    figure.savefig(path := Path(__file__).parents[1] / "docs" / "camera.jpg", dpi=100, pil_kwargs={"quality": 88})
    print(f"\nWrote {path}")
