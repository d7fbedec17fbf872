"""L-BFGS in compact form: two passes over the stored vectors a step, and all else on a few host numbers."""

from typing import Any

import numpy as np

from .._arrays import Array, to_host

MEMORY = 6


class Lbfgs:
    """Rows of `vectors`: the last steps s, the changes y of the gradient over them, and the gradient."""

    def __init__(self, xp: Any, gradient: Array, first_step: float) -> None:
        self.xp, self.gamma, self.newest = xp, first_step, -1
        self.vectors = xp.zeros((2 * MEMORY + 1, len(gradient)), gradient.dtype)
        self.vectors[-1] = gradient
        self.dots = to_host(self.vectors @ gradient).astype(float)
        self.inverse = np.zeros((MEMORY, MEMORY))  # of the triangle of S'Y, in order of age
        self.yy, self.sy = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)

    def direction(self) -> tuple[Array, float]:
        """The step to try, and the slope along it."""
        u = self.inverse @ self.dots[:MEMORY]
        along_s = (self.sy * u + self.gamma * (self.yy @ u - self.dots[MEMORY:-1])) @ self.inverse
        mix = np.concatenate([-along_s, self.gamma * u, [-self.gamma]])
        return self.xp.asarray(mix.astype(self.vectors.dtype)) @ self.vectors, float(mix @ self.dots)

    def forget(self) -> None:
        self.inverse[:] = 0

    def update(self, step: Array, slope: float, gradient: Array) -> None:
        """Record a step, the old gradient's product with it, and the new gradient."""
        k, old = (self.newest + 1) % MEMORY, self.dots
        self.vectors[k] = step
        self.xp.subtract(gradient, self.vectors[-1], out=self.vectors[MEMORY + k])
        self.vectors[-1] = gradient
        self.dots = new = to_host(self.vectors @ gradient).astype(float)
        sy, yy = new[k] - slope, 2 * new[MEMORY + k] - new[-1] + old[-1]
        self.inverse[k] = self.inverse[:, k] = 0
        if not (sy > -1e-4 * slope and yy > 1e-6 * old[-1]):  # no curvature to learn from: be bolder
            self.gamma *= 2
            return
        change = new - old
        self.inverse[:, k] = self.inverse @ change[:MEMORY] / -sy
        self.inverse[k, k] = 1 / sy
        self.yy[k] = self.yy[:, k] = change[MEMORY:-1]
        self.yy[k, k], self.sy[k], self.gamma, self.newest = yy, sy, sy / yy, k
