"""The bytes around the chunks: what array they make up, and a checksum."""

import itertools
import json
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import wire

MARK = b"\x89CHZ"
VERSION = 3
STAGED = 16  # the flag of a chunk of version 2
TYPES = ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
MOST_CHUNK_ENTRIES = 1 << 24
_MOST_ORDER = 64
_CHECKSUM_BYTES = 4


class Header(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    chunks: tuple[int, ...]  # the shape of a whole one
    tol: float
    error: float
    is_masked: bool
    notes: dict[str, Any]  # such as the names of columns, or the size of an input of another type
    table: bytes = b""  # of version 3: what a table has beside its numbers

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.chunks, strict=True))

    @property
    def plain_bytes(self) -> int:
        """Of the entries as they were stored before."""
        noted = self.notes.get("plain_bytes")
        return noted if type(noted) is int and 0 <= noted < 2**63 else math.prod(self.shape) * self.dtype.itemsize

    def box(self, position: Sequence[int]) -> tuple[slice, ...]:
        return tuple(
            slice(k * step, min((k + 1) * step, n))
            for k, step, n in zip(position, self.chunks, self.shape, strict=True)
        )


def pack(header: Header, chunks: Sequence[bytes | memoryview]) -> bytes:
    kind = wire.counts(TYPES.index(header.dtype.str[1:]), header.dtype.str[0] == ">", header.is_masked)
    notes = wire.sized(json.dumps(header.notes).encode() if header.notes else b"")
    fields = (
        kind,
        wire.listed(header.shape),
        wire.counts(*header.chunks),
        wire.real(header.tol),
        wire.real(header.error),
    )
    is_new = header.dtype.kind == "c" or any(own[0] & STAGED for own in chunks if own)
    version, table = (3, wire.sized(header.table)) if header.table else (2 if is_new else 1, b"")
    pieces = [MARK, bytes([version]), *fields, notes, table, wire.counts(*map(len, chunks)), *chunks]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return b"".join([*pieces, checksum.to_bytes(_CHECKSUM_BYTES, "little")])


def _read_header(reader: wire.Reader) -> Header:
    name = TYPES[reader.count(len(TYPES) - 1)]
    order = "<>"[reader.count(1)]
    is_masked = bool(reader.count(1))
    shape = reader.listed(_MOST_ORDER)
    chunks = tuple(reader.count(max(n, 1), 1) for n in shape)
    if all(shape) and math.prod(chunks) > MOST_CHUNK_ENTRIES:
        raise wire.Damaged(f"it claims chunks of {math.prod(chunks):,} entries, more than memory is meant to hold")
    tol = reader.real()
    error = reader.real()
    text = bytes(reader.sized())
    try:
        notes = json.loads(text or b"{}")
    except (ValueError, RecursionError):
        notes = None
    if not (isinstance(notes, dict) and 0 <= error <= tol):
        raise wire.Damaged("its notes or its bound make no sense")
    return Header(np.dtype(order + name), shape, chunks, tol, error, is_masked, notes)


def unpack(content: bytes) -> tuple[Header, list[memoryview]]:
    if not content.startswith(MARK) or len(content) <= len(MARK) + _CHECKSUM_BYTES:
        raise ValueError("these bytes were not compressed by chebgpu, or all but their start is cut off")
    if (version := content[len(MARK)]) > VERSION:
        raise ValueError(
            f"the data have format version {version}, and this chebgpu reads up to {VERSION}: upgrade chebgpu"
        )
    body = memoryview(content)[:-_CHECKSUM_BYTES]
    if zlib.crc32(body) != int.from_bytes(content[-_CHECKSUM_BYTES:], "little"):
        raise wire.Damaged("their checksum is wrong, so they were truncated or changed")
    reader = wire.Reader(body[len(MARK) + 1 :])
    header = _read_header(reader)
    if version >= 3:
        header = header._replace(table=bytes(reader.sized()))
    if (count := math.prod(header.counts)) > len(body):
        raise wire.Damaged(f"it claims the shape {header.shape}, for which it has too few chunks")
    chunks = list(map(reader.take, [reader.count() for _ in itertools.repeat(None, count)]))
    if reader.at != len(reader.content):
        raise wire.Damaged("there are bytes after the last chunk")
    return header, chunks


def with_notes(content: bytes, notes: dict[str, Any]) -> bytes:
    header, chunks = unpack(content)
    return pack(header._replace(notes=header.notes | notes), chunks)
