"""Runs the unchanged CUDA source and the unchanged cuda backend on the CPU. It shows results, never speed."""

import contextlib
import os
import sys

from . import namespace
from .state import EmulationError, state

__all__ = ["EmulationError", "emulated", "state"]
ALL_VARIANTS = bool(os.environ.get("CHEBGPU_ALL_VARIANTS"))  # and not a sample of those that are slow to compile


@contextlib.contextmanager
def emulated(**settings):
    """Within the block, `import cupy` gives the stand-in. The settings are the fields of state.State."""
    modules = namespace.modules()
    saved_modules, saved_state = {name: sys.modules.get(name) for name in modules}, vars(state).copy()
    vars(state).update(vars(type(state)(**settings)))
    sys.modules.update(modules)
    try:
        yield modules["cupy"]
    finally:
        vars(state).update(saved_state)
        for name, module in saved_modules.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module
