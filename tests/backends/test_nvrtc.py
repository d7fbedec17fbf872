import importlib.metadata
import warnings

import emulator
import pytest
from emulator.nvrtc import ARCHITECTURES, PINNED_NVRTC, compile_variant

from chebgpu._backends.cuda import source

pytest.importorskip("cupy_backends")
# The variants that are slow to compile take the architectures in turn.
IN_TURN = () if emulator.ALL_VARIANTS else ("lean", "batch", "newton", "fit")
CASES = [
    (variant, architecture)
    for number, variant in enumerate(source.VARIANTS)
    for place, architecture in enumerate(ARCHITECTURES)
    if not variant.startswith(IN_TURN) or place == number % len(ARCHITECTURES)
    if not variant.startswith("anchored") or architecture >= source.LEAST_TENSOR_ARCHITECTURE
]


@pytest.mark.parametrize(("variant", "architecture"), CASES)
def test_compiles_without_warnings_or_spills(variant, architecture):
    cubin, kernels = compile_variant(variant, architecture)
    assert cubin.startswith(b"\x7fELF") and kernels
    spilling = {name: kernel for name, kernel in kernels.items() if kernel["spills"] or kernel["stack"]}
    versions = [own.version for own in importlib.metadata.distributions(name="nvidia-cuda-nvrtc")]
    if spilling and PINNED_NVRTC not in versions:
        warnings.warn(f"with this NVRTC, {variant} spills on sm_{architecture}: {spilling}", stacklevel=1)
    else:
        assert not spilling
