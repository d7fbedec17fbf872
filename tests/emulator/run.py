"""Runs a script with the cuda backend emulated on the CPU: python tests/emulator/run.py [-m] SCRIPT [ARGS]

CHEBGPU_EMULATOR_CHECKS may be "races" or "sanitizers", and CHEBGPU_EMULATOR_SEED sets the order of the lanes.
"""

import os
import runpy
import sys
from pathlib import Path


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if not sys.flags.safe_path:
        del sys.path[0]  # the folder of this script
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from emulator import compiler, emulated

    checks = os.environ.get("CHEBGPU_EMULATOR_CHECKS", "none")
    if checks == "sanitizers" and "libasan" not in os.environ.get("LD_PRELOAD", ""):
        os.execve(sys.executable, [sys.executable, *sys.argv], compiler.sanitizer_environment())
    is_module = sys.argv[1] == "-m"
    sys.argv = sys.argv[2:] if is_module else sys.argv[1:]
    if not is_module:
        sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
    with emulated(checks=checks, seed=int(os.environ.get("CHEBGPU_EMULATOR_SEED", "0"))):
        (runpy.run_module if is_module else runpy.run_path)(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
