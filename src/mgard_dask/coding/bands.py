"""A stream of integer bands, each with the code of its quantisation step."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding import predictor, priors, rans
from mgard_dask.coding.lanes import LANES
from mgard_dask.coding.wire import Reader, signed_varint, varint
from mgard_dask.errors import StoreError

_LIMB_BITS = 20  # Wider integers are cut into limbs, so that the kernel needs only int32.
_FOUR_STATES_FROM = 1 << 16  # Symbols. Four rANS states are faster than one, for 15 bytes more.
_MAX_STEP_CODE = 256 * 1000
# A wavefront of a single line holds one value, so a long line is folded into rows.
_FOLDED_FROM, _FOLDED_ROWS = 8192, 32


class Band(NamedTuple):
    integers: NDArray
    step_code: int = 0


def _as_slices(integers: NDArray) -> tuple[NDArray, int]:
    """A (slices, rows, columns) view, and how many slices back the second reference slice lies."""
    *leading, rows, columns = [1, 1, *(length for length in integers.shape if length != 1)]
    leading = [length for length in leading if length != 1]
    lag = 0 if not leading else 2 if len(leading) == 1 else leading[-1]
    return integers.reshape(math.prod(leading), rows, columns), lag


@functools.cache
def _initial_model() -> tuple[NDArray, NDArray]:
    counts = priors.contexts().counts.copy()
    starts = np.zeros(len(counts), np.uint16)
    rans.prepare(counts, starts)
    return counts, starts


class _Coder:
    """The model and the position, which carry over from one band of a stream to the next."""

    def __init__(self, writing: bool, data: NDArray, tokens: int = 0) -> None:
        self.writing, self.data = writing, data
        self.tokens = np.empty(tokens, np.uint32)
        self.cursor = np.zeros(rans.FIELDS, np.int64)
        self.model = [table.copy() for table in _initial_model()]

    def code(self, limb: NDArray, lag: int, weights: predictor.Predictor) -> None:
        if limb.shape[1] > 1 or limb.size < _FOLDED_FROM:
            self._code_slices(limb, lag, weights, predictor.BLENDS[weights.blend])
            return
        folded = np.zeros((1, _FOLDED_ROWS, -(-limb.size // _FOLDED_ROWS)), np.int32)
        line, unfolded = limb.reshape(-1), folded.reshape(-1)[: limb.size]
        unfolded[:] = line
        self._code_slices(folded, 0, weights, np.zeros(6, np.int32))
        line[:] = unfolded

    def _code_slices(self, limb: NDArray, lag: int, weights: predictor.Predictor, blend: NDArray) -> None:
        _, height, width = limb.shape
        taps = np.zeros(16, np.int32)
        taps[: len(weights.taps)] = weights.taps
        if len(weights.taps) <= 8 and weights.blend == 0:
            lag = 0
        longest = min(height, (width + 1) // 2)  # Of the wavefronts, which lie a gap of zeros apart.
        pitch = longest + 6 if longest < LANES else (longest + 6 + LANES - 1) // LANES * LANES
        plane = (width + 2 * height + rans.MARGIN) * pitch + height + LANES
        values, sizes = np.zeros((2, (lag + 1) * plane + 2 * pitch + LANES), np.int32)
        rans.code_band(
            self.writing, limb, taps, blend, lag, pitch, plane, values, sizes,
            np.zeros((8, longest + LANES), np.int32), priors.contexts().lookup, *self.model, self.cursor, self.data,
            self.tokens,
        )  # fmt: skip


def _limbs(integers: NDArray) -> list[NDArray]:
    """Signed digits, lowest first. A band of zeros has none."""
    largest = max(int(integers.max(initial=0)), -int(integers.min(initial=0)))
    if largest <= 1 << _LIMB_BITS - 1:
        return [np.ascontiguousarray(integers, np.int32)] if largest else []
    wide = integers.astype(np.int64)
    high = (wide + (1 << _LIMB_BITS - 1)) >> _LIMB_BITS
    return [(wide - (high << _LIMB_BITS)).astype(np.int32), *_limbs(high)]


def encode_bands(bands: Sequence[Band]) -> bytes:
    """Empty when every integer is zero. Magnitudes must be under 2**58."""
    limbs = [_limbs(band.integers) for band in bands]
    count = sum(limb.size for each in limbs for limb in each)
    if not count:
        return b""
    # A value takes at most 56 raw bits and one flag; folding adds under 1% of values. Untouched pages cost nothing.
    coder = _Coder(True, np.zeros(8 * count + 16, np.uint8), 2 * count)
    header, step_code = bytearray(), 0
    for band, its_limbs in zip(bands, limbs, strict=True):
        if not its_limbs:
            header.append(0)
            continue
        for index, limb in enumerate(its_limbs):
            limb, lag = _as_slices(limb)
            weights = predictor.fit(limb, lag)
            taps = predictor.TAP_COUNTS.index(len(weights.taps))
            header.append(len(its_limbs) - index | weights.blend << 2 | taps << 4)
            header += weights.taps.tobytes()
            coder.code(limb, lag, weights)
        header += signed_varint(band.step_code - step_code)
        step_code = band.step_code
    tokens = coder.tokens[: coder.cursor[rans.TOKEN]]
    four_states = len(tokens) >= _FOUR_STATES_FROM
    coder.cursor[rans.FOUR_STATES] = four_states
    words = np.empty(len(tokens) + 1, "<u2")
    first = rans.pack(tokens, words, coder.cursor)
    states = [int(state).to_bytes(5, "little") for state in coder.cursor[: 1 + 3 * four_states]]
    raw = coder.data[: (coder.cursor[rans.BIT] + 7) // 8].tobytes()
    return b"".join([varint(2 * len(raw) + int(four_states)), header, *states, raw, words[first:].tobytes()])


def _read_header(reader: Reader) -> list[predictor.Predictor]:
    limbs: list[predictor.Predictor] = []
    remaining = 3
    while remaining:
        (byte,) = reader.take(1)
        if byte == 0 and not limbs:
            break
        if not 0 < byte & 3 <= remaining or byte >> 4 >= len(predictor.TAP_COUNTS):
            raise StoreError("a band's header is not valid")
        taps = np.frombuffer(reader.take(predictor.TAP_COUNTS[byte >> 4]), np.int8)
        limbs.append(predictor.Predictor(taps, byte >> 2 & 3))
        remaining = (byte & 3) - 1
    return limbs


def decode_bands(stream: bytes, shapes: Sequence[tuple[int, ...]]) -> list[Band | None]:
    """The bands, with None for one that is all zeros. The caller vouches for the shapes."""
    if not stream:
        return [None] * len(shapes)
    reader = Reader(stream)
    raw_bytes, four_states = divmod(reader.varint(2 * len(stream)), 2)
    headers, step_code = [], 0
    for _ in shapes:
        limbs = _read_header(reader)
        step_code += reader.signed_varint(2 * _MAX_STEP_CODE) if limbs else 0
        if abs(step_code) > _MAX_STEP_CODE:
            raise StoreError("a band's step is out of range")
        headers.append((limbs, step_code))
    states = [int.from_bytes(reader.take(5), "little") for _ in range(1 + 3 * four_states)]
    body = reader.take(raw_bytes) + reader.rest()
    coder = _Coder(False, np.frombuffer(bytearray(body + bytes(8)), np.uint8))
    cursor = coder.cursor
    cursor[: len(states)], cursor[rans.FOUR_STATES] = states, four_states
    cursor[rans.WORD], cursor[rans.WORD_END], cursor[rans.BIT_END] = raw_bytes, len(body), 8 * raw_bytes
    bands: list[Band | None] = []
    for shape, (limbs, step_code) in zip(shapes, headers, strict=True):
        total = None
        for index, weights in enumerate(limbs):
            limb = np.empty(shape, np.int32)
            coder.code(*_as_slices(limb), weights)
            total = limb if total is None else total + (limb.astype(np.int64) << _LIMB_BITS * index)
        bands.append(None if total is None else Band(total, step_code))
    finished = (cursor[: len(states)] == rans.STATE_FLOOR).all() and cursor[rans.WORD] == len(body)
    if not finished or (cursor[rans.BIT] + 7) // 8 != raw_bytes:
        raise StoreError("the entropy-coded stream is not valid")
    return bands
