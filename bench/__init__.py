"""Reproduces the figures in the docs: python -m bench [SECTION ...]"""

import sys
from pathlib import Path

# The oracles and the emulator are shared with the tests.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
