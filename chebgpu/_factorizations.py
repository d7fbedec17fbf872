"""The module paths by which pickles from version 0.1 name their classes."""

import sys

__path__: list[str] = []

for _module in ("alternance", "api", "results", "storage"):
    sys.modules[f"{__name__}.{_module}"] = sys.modules["chebgpu"]
