"""Fills the missing entries of a core and of its strips, so that their singular vectors mean something.

A row is filled with its most likely values, if rows vary along the core's singular vectors as the singular values say,
and by a little noise. That is a step of iteratively reweighted least squares for the logarithm of the determinant.
"""

import numpy as np

from .._core.arrays import Array, namespace, to_host
from .._core.linalg import adjoint
from .structure import Parts

_STEPS_ON_THE_CORE, _STEPS_ON_A_STRIP = 4, 10  # of conjugate gradients, from the values so far
_SETTLING_ROUNDS = 3  # at the last level of noise


def fill(rows: Array, is_missing: Array, directions: Array, steps: int = _STEPS_ON_A_STRIP) -> None:
    """Minimises |x|² - |x @ directions|² over the missing entries of each row x, in place."""

    def outside(x: Array) -> Array:
        return (x - (x @ directions) @ adjoint(directions)) * is_missing

    def dots(a: Array, b: Array) -> Array:
        return namespace(a).einsum("ij,ij->i", a.conj(), b).real[:, None]

    rest = -outside(rows)
    direction, size = rest.copy(), dots(rest, rest)
    for _ in range(steps):
        image = outside(direction)
        length = size / (dots(direction, image) + 1e-12 * size + 1e-300)
        rows += length * direction
        rest -= length * image
        size, before = dots(rest, rest), size
        direction = rest + size / (before + 1e-300) * direction


def complete(core: Array, is_missing: Array, first: float, last: float, most: int) -> tuple[Parts, float]:
    """Fills the core in place. Returns the directions for `fill` on each strip, and the noise that it reached.

    The noise falls by steps from `first` to `last`, or until `most` singular values stand above it. At once, small
    components would be fitted to the holes.
    """
    xp, rng, noise, settled = namespace(core), np.random.default_rng(0), max(first, last), 0
    pace, probe = 1 + 1.8 * max(1 - float(is_missing.mean()), 0.2) ** 2, xp.zeros((core.shape[1], 0), core.dtype)
    width, is_turned = min(most + 8, *core.shape), False
    while settled < _SETTLING_ROUNDS:
        rows, holes = (core.T, is_missing.T) if is_turned else (core, is_missing)
        more = xp.asarray(rng.standard_normal((len(probe), max(width - probe.shape[1], 0))))
        frame = xp.linalg.qr(rows @ xp.concatenate([probe[:, :width], more], axis=1))[0]
        left, values, right = xp.linalg.svd(adjoint(frame) @ rows, full_matrices=False)
        values, probe = to_host(values), (frame @ left).conj()
        noise = min(noise, values[0] / pace + last)
        shares = xp.asarray(values / np.hypot(values, noise))
        directions = [adjoint(right) * shares, probe * shares]
        fill(rows, holes, directions[0], _STEPS_ON_THE_CORE)
        is_last = noise <= last or np.count_nonzero(values > noise) >= most
        noise, settled, is_turned = noise if is_last else noise / pace, settled + int(is_last), not is_turned
        width = min(int(1.15 * np.count_nonzero(values > noise / 4)) + 8, int(1.3 * most) + 8, *core.shape)
    return directions if is_turned else directions[::-1], noise
