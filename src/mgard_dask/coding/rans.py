"""The entropy coder's kernels: a context model over one band of integers, and rANS.

A slice is visited in wavefronts, x + 2 y = constant. All neighbours to the west and north lie on earlier
wavefronts, so predictions and contexts are worked out 16 at a time, and only the table look-ups are serial.
One kernel both writes and reads, so that the two cannot drift apart. docs/format.md spells out every step.

Indices are unsigned to spare the test for negative ones. None depends on the stream without a clamp.
"""

from numba import int64, uint64
from numpy.typing import NDArray

from mgard_dask.coding.lanes import (
    LANES,
    any_nonzero,
    bit_length,
    count_up_to,
    float_bits,
    lane_numbers,
    larger,
    load,
    load_word,
    smaller,
    splat,
    store,
    store_word,
)
from mgard_dask.lifting.jit import inline, kernel

STATE_FLOOR = 1 << 24
MARGIN = 8  # Wavefronts of zeros before a slice.
# The fields of a cursor, after the four rANS states.
STATE_MASK, WORD, WORD_END, BIT, BIT_END, TOKEN, FIELDS = range(4, 11)
_ESCAPE = 31
_DUE = 32  # After a context's counts: how many more symbols until its table is rebuilt.
_FLAGS = 96 * 64
_COUNT_STEP = 256

_COUNT_LIMIT = 2048 * _COUNT_STEP


@inline
def _rebuild(base: int, counts: NDArray, starts: NDArray) -> None:
    total = 0
    for symbol in range(32):
        total += counts[uint64(base + symbol)]
    factor = ((65535 - 32) << 32) // total
    running = 0
    for symbol in range(32):
        running += counts[uint64(base + symbol)]
        starts[uint64(base + symbol + 1)] = ((running * factor) >> 32) + symbol + 1
    if total > _COUNT_LIMIT:
        store(counts, base, load(counts, base) >> 1)
        store(counts, base + LANES, load(counts, base + LANES) >> 1)
    counts[uint64(base + _DUE)] = min((total >> 10) + 1, 256)


@kernel
def prepare(counts: NDArray, starts: NDArray) -> None:
    for base in range(0, len(counts), 64):
        _rebuild(base, counts, starts)


@inline
def _learn(base: int, symbol: int, counts: NDArray, starts: NDArray) -> None:
    counts[uint64(base + symbol)] += _COUNT_STEP
    counts[uint64(base + _DUE)] -= 1
    if counts[uint64(base + _DUE)] == 0:
        _rebuild(base, counts, starts)


@inline
def _write_symbols(
    count: int, keys: NDArray, symbols: NDArray, model: tuple[NDArray, ...], cursor: NDArray, tokens: NDArray
) -> None:
    lookup, counts, starts = model
    token = cursor[TOKEN]
    for i in range(count):
        base, symbol = int64(lookup[uint64(keys[i])]), int64(symbols[i])
        tokens[uint64(token + i)] = load_word(starts, base + symbol)
        _learn(base, symbol, counts, starts)
    cursor[TOKEN] = token + count


@inline
def _read_symbols(
    count: int, keys: NDArray, symbols: NDArray, model: tuple[NDArray, ...], cursor: NDArray, data: NDArray
) -> None:
    lookup, counts, starts = model
    token, mask, word, word_end = cursor[TOKEN], cursor[STATE_MASK], cursor[WORD], cursor[WORD_END]
    for i in range(count):
        base, turn = int64(lookup[uint64(keys[i])]), uint64((token + i) & mask)
        state = cursor[turn]
        slot = state & 0xFFFF
        symbol = count_up_to(starts, base, slot) - 1
        start = int64(starts[uint64(base + symbol)])
        state = (starts[uint64(base + symbol + 1)] - start) * (state >> 16) + slot - start
        refill = (state - STATE_FLOOR) >> 63
        cursor[turn] = state << (refill & 16) | load_word(data, word) & 0xFFFF & refill
        word = min(word + (refill & 2), word_end)
        symbols[i] = symbol
        _learn(base, symbol, counts, starts)
    cursor[TOKEN], cursor[WORD] = token + count, word


@inline
def _write_raw(count: int, symbols: NDArray, widths: NDArray, lows: NDArray, cursor: NDArray, data: NDArray) -> None:
    bit = cursor[BIT]
    pending = load_word(data, bit >> 3)
    for i in range(count):
        raw, width = int64(lows[i]), int64(widths[i])
        if symbols[i] == _ESCAPE:
            folded = (raw << 1) ^ (raw >> 63)
            width = bit_length(folded) + 4
            raw = folded << 5 | width - 5
        pending |= (raw & ((1 << width) - 1)) << (bit & 7)
        store_word(data, bit >> 3, pending)
        pending >>= ((bit & 7) + width) & 56
        bit += width
    cursor[BIT] = bit


@inline
def _read_raw(count: int, symbols: NDArray, widths: NDArray, cursor: NDArray, data: NDArray) -> None:
    """Turn symbols into residuals plus 15."""
    bit, bit_end = cursor[BIT], cursor[BIT_END]
    for i in range(count):
        raw, width = load_word(data, min(bit, bit_end) >> 3) >> (bit & 7), int64(widths[i])
        if symbols[i] == _ESCAPE:
            width = raw & 31
            folded = 1 << width | (raw >> 5) & ((1 << width) - 1)
            symbols[i] = ((folded >> 1) ^ -(folded & 1)) + 15
            bit += 5
        else:
            symbols[i] = ((symbols[i] - 15) << width | raw & ((1 << width) - 1)) + 15
        bit += width
    cursor[BIT] = bit


@kernel
def code_band(
    writing: bool,
    band: NDArray,
    taps: NDArray,
    blend: NDArray,
    lag: int,
    pitch: int,
    plane: int,
    values: NDArray,
    sizes: NDArray,
    work: NDArray,
    lookup: NDArray,
    counts: NDArray,
    starts: NDArray,
    cursor: NDArray,
    data: NDArray,
    tokens: NDArray,
) -> None:
    """Write `band` to `tokens` and `data`, or read it from `data`.

    `values` and `sizes` are rings of sheared slices, of integers and of the magnitudes of their residuals.
    """
    slices, height, width = band.shape
    flat, model = band.reshape(band.size), (lookup, counts, starts)
    means, spreads, keys, symbols = work[0], work[1], work[2], work[3]
    widths, lows, quiet, blocks = work[4], work[5], work[6], work[7]
    west, north = pitch, 2 * pitch + 1
    for s in range(slices):
        this = s % (lag + 1) * plane
        to_last, to_earlier = (s + lag) % (lag + 1) * plane - this, (s + 1) % (lag + 1) * plane - this
        for front in range(width + 2 * height - 2):
            top = max(front - width + 2, 0) >> 1
            length = min(front >> 1, height - 1) - top + 1
            here = this + (front + MARGIN) * pitch + top
            source = (s * height + top) * width + front - 2 * top
            if writing:
                for i in range(length):
                    values[uint64(here + i)] = flat[uint64(source + i * (width - 2))]

            # A block whose neighbours are all zero gets a flag that says whether it is all zero too.
            count = 0
            for i in range(0, length, LANES):
                w, n = here + i - west, here + i - north
                mean = (
                    load(values, w) * taps[0]
                    + load(values, n) * taps[1]
                    + load(values, n - west) * taps[2]
                    + load(values, n + west) * taps[3]
                    + load(values, w - west) * taps[4]
                    + load(values, n - north) * taps[5]
                    + load(values, n - 2 * west) * taps[6]
                    + load(values, n - north - west) * taps[7]
                )
                spread = (
                    (load(sizes, w) + load(sizes, n)) * blend[0]
                    + (load(sizes, w - west) + load(sizes, n - north)) * blend[1]
                    + (load(sizes, n - west) + load(sizes, n + west)) * blend[2]
                    + (load(sizes, n - 2 * west) + load(sizes, w - 2 * west) + load(sizes, n - north + west)) * blend[3]
                )
                if lag:
                    last, earlier = here + i + to_last, here + i + to_earlier
                    mean = (
                        mean
                        + load(values, last) * taps[8]
                        + load(values, last - west) * taps[9]
                        + load(values, last - north) * taps[10]
                        + load(values, last + west) * taps[11]
                        + load(values, last + north) * taps[12]
                        + load(values, earlier) * taps[13]
                        + load(values, earlier - west) * taps[14]
                        + load(values, earlier - north) * taps[15]
                    )
                    around = load(sizes, last - west) + load(sizes, last + west)
                    around = around + load(sizes, last - north) + load(sizes, last + north)
                    spread = spread + (load(sizes, last) + load(sizes, earlier)) * blend[4] + around * blend[5]
                inside = (lane_numbers() + (i - length)) >> 31
                store(means, i, mean & inside)
                store(spreads, i, spread)
                is_quiet = not any_nonzero((mean | spread) & inside)
                quiet[uint64(i >> 4)] = is_quiet
                if is_quiet:
                    keys[uint64(count)] = _FLAGS + any_nonzero(load(sizes, w - 5 * west) & inside)
                    symbols[uint64(count)] = any_nonzero(load(values, here + i) & inside)
                    count += 1

            busy, unusual = 0, splat(0)
            for is_flags in (True, False):
                if writing:
                    _write_symbols(count, keys, symbols, model, cursor, tokens)
                else:
                    _read_symbols(count, keys, symbols, model, cursor, data)
                if not is_flags:
                    break
                flag = 0
                for i in range(0, length, LANES):
                    if quiet[uint64(i >> 4)]:
                        flag += 1
                        if not symbols[uint64(flag - 1)]:
                            store(values, here + i, splat(0))
                            store(sizes, here + i, splat(0))
                            continue
                    blocks[uint64(busy)] = i
                    busy += 1
                count = 0
                for b in range(busy):
                    i = int64(blocks[b])
                    mean = load(means, i)
                    centre = (mean + 32) >> 6
                    offset = mean - (centre << 6)
                    flip = offset >> 31
                    spread = larger(load(spreads, i) + 64, 64)
                    scale = smaller((float_bits(spread) >> 21) - 532, 95)
                    shift = larger((scale >> 2) - 5, 0) & ((lane_numbers() + (i - length)) >> 31)
                    store(keys, count, (scale << 6) + (offset ^ flip) - flip)
                    store(widths, count, shift)
                    unusual = unusual | shift
                    if writing:
                        residual = ((load(values, here + i) - centre) ^ flip) - flip + ((splat(1) << shift) >> 1)
                        symbol = (residual >> shift) + 15
                        escapes = (symbol | (splat(30) - symbol)) >> 31
                        store(symbols, count, (symbol | escapes) & 31)
                        store(lows, count, residual)
                    count += min(LANES, length - i)

            for i in range(0, count, LANES):
                unusual = unusual | ((load(symbols, i) + 1) >> 5 & ((lane_numbers() + (i - count)) >> 31))
            if any_nonzero(unusual):
                if writing:
                    _write_raw(count, symbols, widths, lows, cursor, data)
                else:
                    _read_raw(count, symbols, widths, cursor, data)

            for b in range(busy):
                i = int64(blocks[b])
                mean = load(means, i)
                if writing:
                    value = load(values, here + i)
                else:
                    centre = (mean + 32) >> 6
                    flip = (mean - (centre << 6)) >> 31
                    residual = load(symbols, b * LANES) - 15 - ((splat(1) << load(widths, b * LANES)) >> 1)
                    value = (centre + (residual ^ flip) - flip) & ((lane_numbers() + (i - length)) >> 31)
                    store(values, here + i, value)
                miss = (value << 6) - mean
                store(sizes, here + i, smaller(larger(miss, splat(0) - miss) >> 2, 1 << 23))
            if not writing:
                for i in range(length):
                    flat[uint64(source + i * (width - 2))] = values[uint64(here + i)]


@kernel
def pack(tokens: NDArray, words: NDArray, cursor: NDArray) -> int:
    """rANS runs backwards: fill `words` from the end, leave the states in `cursor`, return the first word."""
    first, mask = len(words), cursor[STATE_MASK]
    for turn in range(4):
        cursor[turn] = STATE_FLOOR
    for i in range(len(tokens) - 1, -1, -1):
        state, token = cursor[uint64(i & mask)], int64(tokens[uint64(i)])
        start = token & 0xFFFF
        frequency = (token >> 16) - start
        spill = ((frequency << 24) - 1 - state) >> 63
        words[uint64(first - 1)] = state
        first += spill
        state >>= spill & 16
        cursor[uint64(i & mask)] = state + int64(uint64(state) // uint64(frequency)) * (65536 - frequency) + start
    return first
