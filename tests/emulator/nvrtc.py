"""Compiles the kernels with the real NVRTC, which needs no driver, and reads what ptxas says of them."""

import re

from chebgpu._backends.cuda import source

ARCHITECTURES = (75, 80, 89, 90, 120)
PINNED_NVRTC = "13.0.88"  # the `nvrtc` extra's; another version allots registers otherwise


def compile_variant(variant, architecture):
    """The machine code, and for each kernel its registers and its bytes of spills and of stack."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source.text(variant), "kernel.cu", [], [])
    added_by_cupy = ["-ftz=true", f"-arch=sm_{architecture}"]
    try:
        nvrtc.compileProgram(program, [*source.options(variant), *added_by_cupy, "--ptxas-options=-v"])
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    if "warning" in log:
        raise RuntimeError(log)
    pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    found = re.findall(pattern, log, re.DOTALL)
    return cubin, {
        name: {"registers": int(used), "spills": int(spills), "stack": int(stack)}
        for name, stack, spills, used in found
    }
