"""Derivatives of a fit, for PyTorch and JAX. Each library is imported only once the caller has passed its arrays."""

import sys
from typing import Any

from ..._core.arrays import is_transformed


def _leaves(value: object) -> list[Any]:
    return [leaf for item in value for leaf in _leaves(item)] if isinstance(value, list | tuple) else [value]


def tensors_with_gradients(*arguments: object) -> list[Any]:
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_grad_enabled():
        return []
    return [leaf for leaf in _leaves(arguments) if isinstance(leaf, torch.Tensor) and leaf.requires_grad]


def has_transformed(*arguments: object) -> bool:
    return "torch" in sys.modules and any(map(is_transformed, _leaves(arguments)))


def is_compiling() -> bool:
    return "torch" in sys.modules and sys.modules["torch"].compiler.is_compiling()


def refusal(variant: str) -> NotImplementedError:
    return NotImplementedError(f"a {variant} fit has no gradient: detach its inputs, or stop the gradient at them")
