"""Puts the result of a fit into PyTorch's graph."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._arrays import adopt, to_host
from ..problems import Problems
from ..result import Fit
from . import refusal
from .support import Library, changes, equations_of

_FIELDS = ("x", "error", "lower_bound")


def _on(device: Any, value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.to(device)
    return torch.as_tensor(np.array(to_host(adopt(value, "an input"))), device=device)


class _Refusing(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, variant: str, value: Any, *_: Any) -> Any:
        context.variant = variant
        return value.clone()

    @staticmethod
    def backward(context: Any, *_: Any) -> Any:
        raise refusal(context.variant)


def refusing(result: Fit, variant: str, inputs: list[Any]) -> Fit:
    """It raises only when a gradient does flow through it."""
    fields = {name: _on(inputs[0].device, getattr(result, name)) for name in _FIELDS}
    return replace(result, **{name: _Refusing.apply(variant, value, *inputs) for name, value in fields.items()})


def differentiable(result: Fit, problems: Problems, V: Any, a: Any, weights: Any, device: Any) -> Fit:
    library = Library(torch, lambda value: _on(device, value), torch.Tensor.double, torch.Tensor.detach)
    x, error, bound = (_on(device, getattr(result, name)) for name in _FIELDS)
    of_x, of_error = changes(library, V, a, weights, x, error, equations_of(problems, result.support, result.dual))
    return replace(result, x=x + of_x.to(x.dtype), error=error + of_error, lower_bound=bound + of_error)
