"""The steps that evaluate powers, for every kind of function that prints as source."""

import math

import numpy as np

from ..._hardware.program import Steps


def horner(coefficients: list[float], variable: str) -> Steps:
    """In the square of the variable where every other coefficient is 0. repr reads back exactly in both languages."""
    used = np.flatnonzero(coefficients).tolist() or [0]
    stride = 2 if len(used) > 1 and math.gcd(*np.diff(used).tolist()) % 2 == 0 else 1
    steps, base = ([("s", f"{variable} * {variable}")], "s") if stride == 2 else ([], variable)
    steps.append(("p", repr(coefficients[used[-1]])))
    for own in coefficients[used[0] : used[-1] : stride][::-1]:
        steps.append(("p", f"p * {base}{plus(own)}"))
    return steps + [("p", f"p * {variable}")] * used[0]


def plus(value: float) -> str:
    return f" {'-' if value < 0 else '+'} {abs(value)!r}" if value else ""
