"""The coder of kernels/cpu/coding in plain Python, for installations without the extension. It gives the same bytes."""

import bisect
from typing import NamedTuple

import numpy as np

from .prediction import IN_ROW, TAPS

_SYMBOLS, _PROBABILITY_BITS, _SPARE_BITS = 16, 20, 10
_WHOLE = ((1 << _PROBABILITY_BITS) - _SYMBOLS) << _SPARE_BITS
_ESCAPE, _ONE, _RUN, _SHARES = _SYMBOLS - 1, 256, 32, 16
_MOST_VALUE, _MOST_MAGNITUDE, _MOST_LENGTH = 1 << 35, 1 << 16, 40
_ALL_BITS = (1 << 64) - 1


class Options(NamedTuple):
    width: int
    dead_zone: int
    is_sparse: int
    near_share: int
    row_share: int
    column_share: int
    plane_share: int
    plane_rate: int
    weights: np.ndarray | None
    weight_bits: int


class _Model:
    def __init__(self, mean: int) -> None:
        self.sums, self.count, rest = [_WHOLE] * _SYMBOLS, 12, _WHOLE
        for symbol in range(_ESCAPE):
            rest = rest * mean // (mean + _ONE)
            self.sums[symbol] -= rest

    def end_of(self, symbol: int) -> int:
        return (self.sums[symbol] >> _SPARE_BITS) + symbol + 1 if symbol >= 0 else 0

    def learn(self, symbol: int) -> None:
        rate = self.count.bit_length() - 1
        self.sums = [old + ((_WHOLE * (k >= symbol) - old) >> rate) for k, old in enumerate(self.sums)]
        self.count = min(self.count + 1, 1023)


class _Coder:
    """Each method codes the value that it is given, or ignores it and decodes one."""

    def __init__(self, content: bytes | None) -> None:
        self.decodes, self.bytes, self.range = content is not None, bytearray(content or b""), _ALL_BITS
        self.low, self.at = int.from_bytes(self.bytes[:8].ljust(8, b"\0")), 8  # in a decoder, the offset from it

    def _write(self, amount: int, ends_word: bool) -> None:
        self.low, at = self.low + amount, len(self.bytes)
        while self.low > _ALL_BITS and at and (at == len(self.bytes) or self.bytes[at] == 0):
            at -= 1
            self.bytes[at] = (self.bytes[at] + 1) % 256
        self.low &= _ALL_BITS
        if ends_word:
            self.bytes += (self.low >> 32).to_bytes(4)
            self.low = self.low << 32 & _ALL_BITS

    def _narrow(self, unit: int, start: int, length: int) -> None:
        ends_word = unit * length >> 32 == 0
        self.range = unit * length << 32 * ends_word
        if not self.decodes:
            self._write(unit * start, ends_word)
            return
        self.low -= unit * start
        if ends_word:
            word, self.at = self.bytes[self.at : self.at + 4].ljust(4, b"\0"), self.at + 4
            self.low = (self.low << 32 | int.from_bytes(word)) & _ALL_BITS

    def symbol(self, model: _Model, symbol: int) -> int:
        unit = self.range >> _PROBABILITY_BITS
        if self.decodes:
            symbol = bisect.bisect(range(_ESCAPE), self.low // unit, key=model.end_of)
        self._narrow(unit, model.end_of(symbol - 1), model.end_of(symbol) - model.end_of(symbol - 1))
        model.learn(symbol)
        return symbol

    def bits(self, count: int, value: int) -> int:
        unit, most = self.range >> count, (1 << count) - 1
        value = min(self.low // unit, most) if self.decodes else value & most
        self._narrow(unit, value, 1)
        return value

    def finish(self) -> bytes:
        self._write((1 << 32) - 1, True)
        return bytes(self.bytes.rstrip(b"\0"))


def _shift_for(context: int) -> int:
    return max(context // 2 - 7, 0)


class _Integers:
    def __init__(self, coder: _Coder) -> None:
        self.coder, self.lengths = coder, [_Model(2 * _ONE) for _ in range(3)]
        self.leading = [_Model(2 * ((5 + 2 * (k % 2)) << k // 2 >> 1) >> _shift_for(k)) for k in range(48)]

    def _long(self, value: int) -> int:
        length, found = 0, 1
        for model in self.lengths:
            length += (step := self.coder.symbol(model, min(value.bit_length() - 1 - length, _ESCAPE)))
            if step < _ESCAPE:
                break
        for rest in range(min(length, _MOST_LENGTH), 0, -16):
            found = found << min(rest, 16) | self.coder.bits(min(rest, 16), value >> max(rest - 16, 0))
        return found

    def code(self, expected: int, value: int) -> int:
        length = (expected + 2).bit_length()
        context = 2 * (length - 2) + ((expected + 2) >> (length - 2) & 1)
        shift, folded = _shift_for(context), 2 * value if value >= 0 else -2 * value - 1
        found = self.coder.symbol(self.leading[context], min(folded >> shift, _ESCAPE))
        if found == _ESCAPE:
            found = self._long((folded >> shift) - (_ESCAPE - 1)) + _ESCAPE - 1
        if shift:
            found = found << shift | self.coder.bits(shift, folded)
        return (found >> 1) ^ -(found & 1)


def _clamped(value: int, most: int = _MOST_VALUE) -> int:
    return max(-most, min(value, most))


def _from_earlier_rows(planes: np.ndarray, plane: int, row: int, options: Options) -> tuple[list[int], list[int], int]:
    """Their share of each prediction, the weights within the row, and what stands before its first entry."""
    _, rows, columns = planes.shape
    if options.weights is None:
        return [0] * columns, [0] * IN_ROW, 0
    weights, sums = options.weights[min(plane, len(options.weights) - 1)].copy(), np.zeros(columns)
    if row == 0:
        weights[0], weights[8] = weights[0] + weights[3:7].sum(), weights[8] + weights[12:].sum()
    for weight, (back, up, left) in zip(weights[IN_ROW:], TAPS[IN_ROW:], strict=True):
        if (plane or not back) and (row or up <= 0):
            source = planes[max(plane - back, 0), min(max(row - up, 0), rows - 1)]
            sums += weight * source[np.clip(np.arange(columns) - left, 0, columns - 1)]
    return sums.astype(int).tolist(), weights[:IN_ROW].astype(int).tolist(), int(planes[plane, row - 1, 0]) if row else 0


class _Grid:
    def __init__(self, planes: np.ndarray, options: Options, skipped: np.ndarray | None, coder: _Coder) -> None:
        self.planes, self.options, self.coder, self.integers = planes, options, coder, _Integers(coder)
        self.skipped = np.zeros(planes.shape, bool) if skipped is None else skipped
        _, rows, columns = planes.shape
        self.above, self.by_column, self.by_place = (np.zeros(shape, int) for shape in (columns, columns, (rows, columns)))
        self.run_models, self.flags = [_Model(_ONE // 8) for _ in range(4)], [0] * (columns // _RUN + 1)

    def _sizes(self, plane: int, row: int, expected: list[int]) -> list[int]:
        """Codes a row, and returns the magnitudes of its corrections."""
        options, values, skipped = self.options, self.planes[plane, row], self.skipped[plane, row].tolist()
        sums, weights, edge = _from_earlier_rows(self.planes, plane, row, options)
        trail, near, average = [edge] * 3, [int(self.above[0])] * 2, int(self.by_column[0])
        sizes, flag, reach = [0] * len(values), 0, options.width // 2 + options.dead_zone
        for first in range(0, len(values), _RUN):
            model, run = self.run_models[2 * self.flags[first // _RUN] + flag], values[first : first + _RUN]
            is_needed = not self.coder.decodes and bool((abs(run) > reach).any())
            flag = self.flags[first // _RUN] = int(not options.is_sparse or self.coder.symbol(model, is_needed) > 0)
            if not flag:
                run[:], trail, near, average = 0, [0] * 3, [0] * 2, 0
                continue
            for k in range(first, first + len(run)):
                total = sums[k] + sum(weight * value for weight, value in zip(weights, trail, strict=True))
                predicted, correction = _clamped((total + (1 << options.weight_bits >> 1)) >> options.weight_bits), 0
                left = options.near_share * (_ONE // 8) * (3 * near[0] + near[1]) + options.row_share * average
                if not skipped[k]:
                    miss = 0 if self.coder.decodes else int(values[k]) - predicted
                    bins = (abs(miss) > reach) * (abs(miss) + options.width // 2) // options.width
                    correction = self.integers.code((expected[k] + left) // _SHARES, -bins if miss < 0 else bins)
                    correction = _clamped(correction, 2 * _MOST_VALUE)
                values[k] = value = _clamped(predicted + correction * options.width)
                sizes[k] = size = min(abs(correction), _MOST_MAGNITUDE)
                trail, near, average = [value, *trail[:2]], [size, near[0]], average + ((_ONE * size - average) >> 3)
        return sizes

    def code_row(self, plane: int, row: int) -> None:
        options, by_place = self.options, self.by_place[row]
        if row == 0 and plane:
            self.by_column, self.above = by_place.copy(), by_place // _ONE
        expected = options.near_share * (_ONE // 8) * np.convolve(self.above, [1, 2, 1])[1:-1]
        expected += options.column_share * self.by_column + options.plane_share * (by_place if plane else self.by_column)
        self.above = np.array(self._sizes(plane, row, expected.tolist()))
        sizes = _ONE * self.above
        self.by_column += (sizes - self.by_column) >> (3 if row or plane else 0)
        by_place[:] = by_place + ((sizes - by_place) >> options.plane_rate) if plane else (sizes + self.by_column) >> 1


def code(planes: np.ndarray, options: Options, skipped: np.ndarray | None, content: np.ndarray, decodes: bool) -> int:
    grid = _Grid(planes, options, skipped, _Coder(content.tobytes() if decodes else None))
    for plane, row in np.ndindex(planes.shape[:2]):
        grid.code_row(plane, row)
    if decodes:
        return len(content)
    written = grid.coder.finish()
    content[: len(written)] = np.frombuffer(written, np.uint8)
    return len(written)
