"""Numbers and strings as bytes, and a reader that believes none of them."""

import struct
import zlib
from collections.abc import Iterable


class Damaged(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the compressed data are damaged: {cause}")


def counts(*values: int) -> bytes:
    """Integers that are not negative, seven bits to a byte, the lowest first."""
    out = bytearray()
    for value in map(int, values):
        while value >= 0x80:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


def signed(*values: int) -> bytes:
    return counts(*(2 * int(value) if value >= 0 else -2 * int(value) - 1 for value in values))


def real(value: float) -> bytes:
    return struct.pack("<d", value)


def sized(*pieces: bytes) -> bytes:
    return b"".join(counts(len(piece)) + piece for piece in pieces)


def listed(values: Iterable[int]) -> bytes:
    values = list(values)
    return counts(len(values), *values)


def deflated(content: bytes) -> bytes:
    return sized(zlib.compress(content, wbits=-15))


class Reader:
    def __init__(self, content: bytes | memoryview) -> None:
        self.content, self.at = memoryview(content), 0

    def take(self, size: int) -> memoryview:
        if self.at + size > len(self.content):
            raise Damaged("a part ends early")
        self.at += size
        return self.content[self.at - size : self.at]

    def count(self, most: int = 2**63 - 1, least: int = 0) -> int:
        value = 0
        for shift in range(0, 77, 7):
            if self.at == len(self.content):
                raise Damaged("a part ends early")
            byte = self.content[self.at]
            self.at += 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        if not least <= value <= most:
            raise Damaged(f"the number {value} is not between {least} and {most}")
        return value

    def signed(self, most: int = 2**64) -> int:
        value = self.count(2 * most)
        return -(value + 1) // 2 if value % 2 else value // 2

    def real(self) -> float:
        return struct.unpack("<d", self.take(8))[0]

    def sized(self) -> memoryview:
        return self.take(self.count())

    def listed(self, most_length: int, most: int = 2**63 - 1, least: int = 0) -> tuple[int, ...]:
        return tuple(self.count(most, least) for _ in range(self.count(most_length)))

    def inflated(self, size: int) -> bytes:
        try:
            content = zlib.decompressobj(-15).decompress(self.sized(), size + 1)
        except zlib.error as error:
            raise Damaged(str(error)) from None
        if len(content) != size:
            raise Damaged("a part has the wrong length")
        return content
