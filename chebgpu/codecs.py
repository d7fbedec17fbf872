"""`compress` as a codec for Zarr 3 and for numcodecs. Both find it by its name, "chebgpu", through entry points."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ._checks import as_number, check_choice
from ._compress.api import compress
from ._compress.compressed import Compressed
from ._compress.search import EFFORTS
from ._errors import require
from ._types import EffortName

require("zarr", "zarr")
from numcodecs.abc import Codec  # noqa: E402
from numcodecs.compat import ndarray_copy  # noqa: E402
from zarr.abc.codec import ArrayBytesCodec  # noqa: E402

__all__ = ["NumcodecsCodec", "ZarrCodec"]


def _checked(tol: float, effort: str) -> float:
    check_choice(effort, "effort", EFFORTS)
    return as_number(tol, "tol")


@dataclass(frozen=True)
class ZarrCodec(ArrayBytesCodec):
    """The `serializer` of an array in Zarr's format 3. `tol` is absolute."""

    tol: float
    effort: EffortName = "balanced"
    is_fixed_size = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", _checked(self.tol, self.effort))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "ZarrCodec":
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        return {"name": "chebgpu", "configuration": asdict(self)}

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        compressed = await asyncio.to_thread(compress, chunk_array.as_numpy_array(), self.tol, effort=self.effort)
        return chunk_spec.prototype.buffer.from_bytes(compressed.to_bytes())

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        compressed = Compressed.from_bytes(chunk_bytes.to_bytes())
        if compressed.shape != tuple(chunk_spec.shape):
            raise ValueError(f"a chunk has shape {compressed.shape}, where the array needs {chunk_spec.shape}")
        return chunk_spec.prototype.nd_buffer.from_numpy_array(await asyncio.to_thread(compressed.to_dense))

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size depends on the entries")


class NumcodecsCodec(Codec):
    """The compressor of an array in Zarr's format 2. `tol` is absolute."""

    codec_id = "chebgpu"

    def __init__(self, tol: float, effort: EffortName = "balanced") -> None:
        self.tol, self.effort = _checked(tol, effort), effort

    def encode(self, buf: Any) -> bytes:
        """Bytes without a type, as from an earlier codec, are kept exactly."""
        if not isinstance(buf, np.ndarray):
            return compress(np.frombuffer(buf, np.uint8), 0, effort=self.effort).to_bytes()
        is_fortran = buf.flags.f_contiguous and not buf.flags.c_contiguous  # codecs work in the order of memory
        return compress(buf.T if is_fortran else buf, self.tol, effort=self.effort).to_bytes()

    def decode(self, buf: Any, out: Any = None) -> Any:
        values = np.ascontiguousarray(Compressed.from_bytes(buf).to_dense())
        return ndarray_copy(values.ravel(), out)
