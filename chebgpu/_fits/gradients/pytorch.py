"""Puts the result of a fit into PyTorch's graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..._core.arrays import adopt, to_host
from ..._core.types import Data
from ..problems import Problems
from ..result import Fit
from . import refusal
from .support import Equations, Library, changes, equations_of

if TYPE_CHECKING:
    from torch.autograd.function import FunctionCtx

_FIELDS = ("x", "error", "lower_bound")


def _on(device: torch.device, value: object) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value.to(device)
    return torch.as_tensor(np.array(to_host(adopt(value, "an input"))), device=device)


class _Refusing(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(variant: str, value: torch.Tensor, *_: object) -> Any:
        return value.clone()

    @staticmethod
    def setup_context(context: "FunctionCtx", inputs: tuple[torch.Tensor | None, ...], _: object) -> None:
        context.variant = inputs[0]

    @staticmethod
    def backward(context: "FunctionCtx", *_: object) -> Any:
        raise refusal(context.variant)

    jvp = backward


class _Solving(torch.autograd.Function):
    """Takes V, a and the weights out of every transform."""

    @staticmethod
    def forward(solve: Callable[..., tuple[Any, ...]], *tensors: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return solve(*tensors)

    @staticmethod
    def setup_context(context: "FunctionCtx", _: object, outputs: tuple[torch.Tensor | None, ...]) -> None:
        context.mark_non_differentiable(*outputs)

    @staticmethod
    def vmap(_: object, mapped_axes: tuple[object, ...], solve: Any, *tensors: torch.Tensor) -> Any:
        axes = mapped_axes[1:]
        moved = [own[None] if axis is None else own.movedim(axis, 0) for own, axis in zip(tensors, axes, strict=True)]
        outputs = _Solving.apply(solve, *moved)
        return outputs, (0,) * len(outputs)


def refusing(result: Fit, variant: str, inputs: list[Any]) -> Fit:
    """It raises only when a gradient does flow through it."""
    fields = {name: _on(inputs[0].device, getattr(result, name)) for name in _FIELDS}
    return replace(result, **{name: _Refusing.apply(variant, value, *inputs) for name, value in fields.items()})


def _with_derivatives(
    result: Fit, equations: Equations, V: Data, a: Data, weights: Data | None, device: torch.device
) -> Fit:
    library = Library(torch, lambda value: _on(device, value), torch.Tensor.double, torch.Tensor.detach)
    x, error, bound = (_on(device, getattr(result, name)) for name in _FIELDS)
    of_x, of_error = changes(library, V, a, weights, x, error, equations)
    return replace(result, x=x + of_x.to(x.dtype), error=error + of_error, lower_bound=bound + of_error)


def differentiable(
    result: Fit, problems: Problems, V: Data, a: Data, weights: Data | None, device: torch.device
) -> Fit:
    return _with_derivatives(result, equations_of(problems, result.support, result.dual), V, a, weights, device)


def transformed_fit(
    solve: Callable[..., tuple[Fit, Problems]],
    V: torch.Tensor,
    a: torch.Tensor,
    weights: torch.Tensor | None,
    variant: str,
) -> Fit:
    """Under vmap, torch.func or forward mode. `variant` names a kind of fit that has no derivatives, or is empty."""
    given = {"V": V, "a": a, "weights": weights}
    tensors = {name: own for name, own in given.items() if isinstance(own, torch.Tensor)}
    cores = tuple(2 if name == "V" else 1 for name in tensors)
    depth = max(len(np.shape(own)) - (2 if name == "V" else 1) for name, own in given.items())
    device = next(iter(tensors.values())).device
    names = list[str]()

    def on_plain_tensors(*plain: torch.Tensor) -> tuple[Any, ...]:
        nonlocal variant
        result, problems = solve(**given | dict(zip(tensors, plain, strict=True)))
        variant = "complex" if problems.is_complex else variant
        names[:] = [name for name, value in vars(result).items() if value is not None]
        equations = () if variant else equations_of(problems, result.support, result.dual)
        return tuple(_on(device, own) for own in (*(getattr(result, name) for name in names), *equations))

    # With as many batch axes each, the axes that vmap puts in front broadcast like any others.
    pairs = zip(tensors.values(), cores, strict=True)
    aligned = [own.detach()[(None,) * (max(depth, 0) + core - own.ndim)] for own, core in pairs]
    outputs = _Solving.apply(on_plain_tensors, *aligned)
    result = Fit(**dict(zip(names, outputs, strict=False)))
    if variant:
        return refusing(result, variant, list(tensors.values()))
    return _with_derivatives(result, Equations(*outputs[len(names) :]), V, a, weights, device)


def _flattened(result: Fit) -> tuple[list[Any], list[str]]:
    fields = {name: value for name, value in vars(result).items() if value is not None}
    return list(fields.values()), list(fields)


# So that a mapped function may return a whole Fit.
torch.utils._pytree.register_pytree_node(Fit, _flattened, lambda own, names: Fit(**dict(zip(names, own, strict=True))))
