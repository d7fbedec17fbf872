"""The coder of kernels/coding in plain Python, for installations without the extension. It gives the same bytes."""

import bisect
import itertools
from collections import deque
from typing import NamedTuple

import numpy as np

from .prediction import IN_ROW, TAPS

_SYMBOLS, _PROBABILITY_BITS, _WORD_BITS, _LEAST_STATE, _STATE_BYTES = 16, 15, 16, 1 << 24, 5
_ESCAPE, _ONE, _RUN, _SHARES, _MOST_MAGNITUDE, _VALUE_BITS = _SYMBOLS - 1, 256, 32, 16, 1 << 15, 36
_LEAST_INTERLEAVED, _KEEN_RUNS, _LEARNING_INTERVAL = 1 << 14, 512, 5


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
        rests = [
            *itertools.accumulate(range(_ESCAPE), lambda rest, _: rest * mean // (mean + _ONE), initial=8 * _ONE),
            0,
        ]
        self.counts, self.interval = [rest - then for rest, then in itertools.pairwise(rests)], 2
        self._renew()

    def _renew(self) -> None:
        total = sum(self.counts)
        scale = ((1 << _PROBABILITY_BITS) - _SYMBOLS << 32) // total + 1
        self.starts = [(part * scale >> 32) + k for k, part in enumerate(itertools.accumulate(self.counts, initial=0))]
        self.counts = [count >> (total > 4096 * _ONE) for count in self.counts]
        self.interval = self.remaining = min(self.interval + self.interval // 2, 512)

    def share(self, symbol: int) -> tuple[int, int]:
        return self.starts[symbol], self.starts[symbol + 1] - self.starts[symbol]

    def learn(self, symbol: int) -> int:
        self.counts[symbol] += _ONE
        self.remaining -= 1
        if not self.remaining:
            self._renew()
        return symbol


class Encoder:
    def __init__(self, states: int) -> None:
        self.states = [_LEAST_STATE] * states
        self.shares = list[tuple[int, int]]()
        self.digits = list[int]()

    def symbol(self, model: _Model, symbol: int) -> int:
        self.shares.append(model.share(symbol))
        return symbol

    def bits(self, count: int, value: int) -> int:
        self.digits += (value >> k & 1 for k in range(count))
        return value % (1 << count)

    def finish(self) -> tuple[bytes, bytes]:
        words = []
        for k, (start, length) in reversed(list(enumerate(self.shares))):
            state = self.states[k % len(self.states)]
            if state >= (_LEAST_STATE >> _PROBABILITY_BITS << _WORD_BITS) * length:
                state, word = divmod(state, 1 << _WORD_BITS)
                words.append(word.to_bytes(2, "little"))
            self.states[k % len(self.states)] = (state // length << _PROBABILITY_BITS) + state % length + start
        symbols = b"".join([*(state.to_bytes(_STATE_BYTES, "little") for state in self.states), *reversed(words)])
        return symbols, np.packbits(np.array(self.digits, np.uint8), bitorder="little").tobytes()


class Decoder:
    def __init__(self, states: int, symbols: bytes, bits: bytes) -> None:
        self.words, self.at, self.digits, self.position = symbols, 0, bits, 0
        self.states = deque(self._take(_STATE_BYTES) for _ in range(states))

    def _take(self, size: int) -> int:
        self.at += size
        return int.from_bytes(self.words[self.at - size : self.at], "little")

    def symbol(self, model: _Model, _: int) -> int:
        rest, slot = divmod(self.states.popleft(), 1 << _PROBABILITY_BITS)
        start, length = model.share(symbol := bisect.bisect(model.starts, slot) - 1)
        state = length * rest + slot - start
        self.states.append(state << _WORD_BITS | self._take(2) if state < _LEAST_STATE else state)
        return symbol

    def bits(self, count: int, _: int) -> int:
        (first, skipped), self.position = divmod(self.position, 8), self.position + count
        return (int.from_bytes(self.digits[first : first + 8], "little") >> skipped) % (1 << count)


def _shift_for(context: int) -> int:
    return max(context // 2 - 7, 0)


class Integers:
    def __init__(self, coder: Encoder | Decoder) -> None:
        self.coder, self.lengths = coder, [_Model(2 * _ONE) for _ in range(3)]
        self.leading = [_Model((5 + 2 * (k % 2)) << k // 2 >> _shift_for(k)) for k in range(46)]

    def _long(self, value: int) -> int:
        excess, length = value - (_ESCAPE - 1), 0
        for model in self.lengths:
            length += (step := model.learn(self.coder.symbol(model, min(excess.bit_length() - 1 - length, _ESCAPE))))
            if step < _ESCAPE:
                break
        return (1 << length | self.coder.bits(length, excess)) + _ESCAPE - 1

    def code(self, expected: list[int], folded: list[int], learns: bool) -> list[int]:
        octaves = [(own + 2).bit_length() - 2 for own in expected]
        contexts = [2 * octave + ((own + 2) >> octave & 1) for own, octave in zip(expected, octaves, strict=True)]
        entries = [
            (self.leading[context], _shift_for(context), own) for context, own in zip(contexts, folded, strict=True)
        ]
        symbols, found = [self.coder.symbol(model, min(own >> shift, _ESCAPE)) for model, shift, own in entries], []
        for symbol, (model, shift, own) in zip(symbols, entries, strict=True):
            found.append(
                (symbol if symbol < _ESCAPE else self._long(own >> shift)) << shift | self.coder.bits(shift, own)
            )
            if learns:
                model.learn(symbol)
        return found


def _predict_row(planes: np.ndarray, plane: int, row: int, options: Options, folded: list[int] | None) -> list[int]:
    """Finds the corrections unless they are given, and writes the values that they give."""
    _, rows, columns = planes.shape
    weights = np.zeros(len(TAPS))
    sums = np.full(columns, float(1 << options.weight_bits >> 1))
    if options.weights is not None:
        weights = options.weights[min(plane, len(options.weights) - 1)].copy()
    if row == 0:
        weights[0], weights[8] = weights[0] + weights[3:7].sum(), weights[8] + weights[12:].sum()
    for weight, (back, up, left) in zip(weights[IN_ROW:], TAPS[IN_ROW:], strict=True):
        if weight and (plane or not back) and (row or up <= 0):
            source = planes[max(plane - back, 0), min(max(row - up, 0), rows - 1)]
            sums += weight * source[np.clip(np.arange(columns) - left, 0, columns - 1)]
    first, second, third = map(int, weights[:IN_ROW])
    values = [int(planes[plane, row - 1, 0]) if row else 0] * IN_ROW
    found = []
    half = options.width // 2
    most = 1 << _VALUE_BITS - 1
    for k, total in enumerate(sums.astype(np.int64).tolist()):
        predicted = total + first * values[-1] + second * values[-2] + third * values[-3] >> options.weight_bits
        if folded is None:
            miss = int(planes[plane, row, k]) - predicted
            found.append(
                (2 * ((abs(miss) + half) // options.width) - (miss < 0)) * (abs(miss) > half + options.dead_zone)
            )
        own = found[k] if folded is None else folded[k]
        values.append((predicted + (own >> 1 ^ -(own & 1)) * options.width + most) % (2 * most) - most)
    planes[plane, row] = values[IN_ROW:]
    return found


class _Grid:
    def __init__(self, shape: tuple[int, ...], options: Options, coder: Encoder | Decoder) -> None:
        self.options, self.coder, self.runs, (_, rows, columns) = options, coder, 0, shape
        even = Integers(coder)
        self.integers = even, Integers(coder) if len(coder.states) > 1 else even
        self.above, self.by_column, self.by_place = (
            np.zeros(own, np.int64) for own in (columns, columns, (rows, columns))
        )
        self.run_models = [_Model(_ONE // 8) for _ in range(4)]
        self.flags = [0] * (columns // _RUN + 1)

    def _code_runs(self, over: list[int], known: list[int], folded: list[int]) -> list[int]:
        """Returns the magnitudes."""
        options = self.options
        sizes = [0] * len(folded)
        average = int(self.by_column[0])
        flag = 0
        for number, first in enumerate(range(0, len(folded), _RUN)):
            end = min(first + _RUN, len(folded))
            model = self.run_models[2 * self.flags[number] + flag]
            flag = self.flags[number] = (
                not options.is_sparse or model.learn(self.coder.symbol(model, any(folded[first:end]))) > 0
            )
            for odd, integers in enumerate(self.integers if flag else ()):
                columns = range(first + odd, end, 2)
                some = slice(first + odd, end, 2)
                beside = [
                    options.near_share * (_ONE // 4) * (sizes[k - 1] + sizes[k + 1 if k + 1 < end else k - 1])
                    for k in columns
                ]
                pairs = zip(known[some], beside if odd else over[some], strict=True)
                expected = [(far + near + options.row_share * average) // _SHARES for far, near in pairs]
                folded[some] = integers.code(
                    expected, folded[some], self.runs < _KEEN_RUNS or self.runs % _LEARNING_INTERVAL == 0
                )
                sizes[some] = [min((own + 1) // 2, _MOST_MAGNITUDE) for own in folded[some]]
            self.runs += flag
            average = (average + 3 * (_ONE // _RUN) * sum(sizes[first:end])) // 4
        return sizes

    def code_row(self, plane: int, row: int, folded: list[int]) -> list[int]:
        options, deep = self.options, self.by_place[row]
        if row == 0 and plane:
            self.by_column, self.above = deep.copy(), deep // _ONE
        over = options.near_share * (_ONE // 8) * np.convolve(self.above, [1, 2, 1])[1:-1]
        known = over + options.column_share * self.by_column + options.plane_share * (deep if plane else self.by_column)
        self.above = np.array(self._code_runs(over.tolist(), known.tolist(), folded))
        sizes = _ONE * self.above
        self.by_column += (sizes - self.by_column) >> (3 if row or plane else 0)
        deep[:] = deep + ((sizes - deep) >> options.plane_rate) if plane else (sizes + self.by_column) >> 1
        return folded


def _states(planes: np.ndarray) -> int:
    return 1 if planes.size < _LEAST_INTERLEAVED else 4


def encode(planes: np.ndarray, options: Options) -> tuple[bytes, bytes]:
    grid = _Grid(planes.shape, options, encoder := Encoder(_states(planes)))
    for plane, row in np.ndindex(planes.shape[:2]):
        grid.code_row(plane, row, _predict_row(planes, plane, row, options, None))
    return encoder.finish()


def decode(planes: np.ndarray, options: Options, symbols: bytes, bits: bytes) -> None:
    grid = _Grid(planes.shape, options, Decoder(_states(planes), symbols, bits))
    for plane, row in np.ndindex(planes.shape[:2]):
        _predict_row(planes, plane, row, options, grid.code_row(plane, row, [0] * planes.shape[2]))
