"""The cuda backend. Importing it needs no CuPy."""

from .backend import CudaBackend

__all__ = ["CudaBackend"]
