import pytest
from emulator.nvrtc import ARCHITECTURES, compile_variant

from chebgpu._backends.cuda import source

pytest.importorskip("cupy_backends")


@pytest.mark.parametrize("variant", source.VARIANTS)
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_compiles_without_warnings_or_spills(variant, architecture):
    cubin, kernels = compile_variant(variant, architecture)
    assert cubin.startswith(b"\x7fELF") and kernels
    assert all(kernel["spills"] == kernel["stack"] == 0 for kernel in kernels.values())
