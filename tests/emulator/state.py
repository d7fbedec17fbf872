"""The settings of the emulated device, and what has been counted on it."""

import collections
from dataclasses import dataclass, field


class EmulationError(Exception):
    """What a GPU would have refused, hung on, or got wrong."""


@dataclass
class State:
    checks: str = "none"  # or "races", or "sanitizers"
    seed: int = 0
    fused: bool = True  # multiply-adds, as NVRTC makes them by default
    # As CuPy's -ftz=true does to float32. A CPU cannot spare float64, so a test of its denormals turns this off.
    flushes_denormals: bool = True
    removed_barrier: int | None = None  # an index into compiler.barriers; -1 removes none of them
    has_solver: bool = True
    devices: int = 2
    compute_capability: str = "80"
    processors: int = 2
    shared_per_block: int = 64 << 10
    free_memory: int = 4 << 30
    pooled: dict = field(default_factory=dict)  # free bytes in the memory pool of each device
    device: int = 0
    stream: object = None
    counts: collections.Counter = field(default_factory=collections.Counter)
    launches: list = field(default_factory=list)


state = State()
