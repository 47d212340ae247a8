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
FOUR_STATES, WORD, WORD_END, BIT, BIT_END, TOKEN, DUE, FIELDS = range(4, 12)
_ESCAPE = 31
_USED = 32  # After a context's counts: whether they have changed since its table was built.
_FLAGS = 96 * 64
_COUNT_STEP = 256
_COUNT_LIMIT = 2048 * _COUNT_STEP


@inline
def _rebuild(counts: NDArray, starts: NDArray) -> None:
    for base in range(0, len(counts), 64):
        if not counts[uint64(base + _USED)]:
            continue
        counts[uint64(base + _USED)] = 0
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


@kernel
def prepare(counts: NDArray, starts: NDArray) -> None:
    for base in range(0, len(counts), 64):
        counts[base + _USED] = 1
    _rebuild(counts, starts)


@inline
def _code_symbols(
    writing: bool,
    count: int,
    keys: NDArray,
    symbols: NDArray,
    model: tuple[NDArray, ...],
    cursor: NDArray,
    data: NDArray,
    tokens: NDArray,
) -> None:
    lookup, counts, starts = model
    token = cursor[TOKEN]
    if writing:
        for i in range(count):
            base = int64(lookup[uint64(keys[i])])
            tokens[uint64(token + i)] = load_word(starts, base + symbols[i])
            counts[uint64(base + symbols[i])] += _COUNT_STEP
            counts[uint64(base + _USED)] = 1
    else:
        # The states stay in registers, and counting has its own loop: a load that may depend on a store
        # whose address is still unknown would make each symbol wait for the one before.
        state, second, third, fourth, four_states = cursor[0], cursor[1], cursor[2], cursor[3], cursor[FOUR_STATES]
        word, word_end = cursor[WORD], cursor[WORD_END]
        for i in range(count):
            base, slot = int64(lookup[uint64(keys[i])]), state & 0xFFFF
            at = base + count_up_to(starts, base, slot) - 1
            keys[i], symbols[i] = at, at - base
            start = int64(starts[uint64(at)])
            state = (starts[uint64(at + 1)] - start) * (state >> 16) + slot - start
            refill = (state - STATE_FLOOR) >> 63
            state = state << (refill & 16) | load_word(data, min(word, word_end)) & 0xFFFF & refill
            word += refill & 2
            if four_states:
                state, second, third, fourth = second, third, fourth, state
        cursor[0], cursor[1], cursor[2], cursor[3], cursor[WORD] = state, second, third, fourth, word
        for i in range(count):
            counts[uint64(keys[i])] += _COUNT_STEP
            counts[uint64(keys[i] & -64 | _USED)] = 1
    token += count
    cursor[TOKEN] = token
    if token >= cursor[DUE]:
        _rebuild(counts, starts)
        cursor[DUE] = token + min((token >> 3) + 32, 4096)


@inline
def _write_raw(count: int, symbols: NDArray, widths: NDArray, lows: NDArray, cursor: NDArray, data: NDArray) -> None:
    bit = cursor[BIT]
    pending = load_word(data, bit >> 3)
    for i in range(count):
        raw, width = int64(lows[i]), int64(widths[i])
        if symbols[i] == _ESCAPE:
            high = raw >> width
            excess = ((high << 1) ^ (high >> 63)) - 15
            extra = bit_length(excess) - 5
            raw = ((excess << width | raw & ((1 << width) - 1)) << 1 | 1) << extra
            width += 2 * extra + 5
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
        high = symbols[i] - 15
        if symbols[i] == _ESCAPE:
            extra = bit_length((raw | 1 << 24) & -(raw | 1 << 24)) - 1
            raw >>= extra + 1
            folded = (16 << extra | (raw >> width) & ((16 << extra) - 1)) + 15
            high = (folded >> 1) ^ -(folded & 1)
            bit += 2 * extra + 5
        symbols[i] = (high << width | raw & ((1 << width) - 1)) + 15
        bit += width
    cursor[BIT] = bit


@inline
def _copy(source: NDArray, start: int, stride: int, target: NDArray, at: int, step: int, count: int) -> None:
    for _ in range(count):
        # Never true. It keeps the compiler from gather and scatter instructions, which are slower here.
        if uint64(start | at) >> uint64(62):
            break
        target[uint64(at)] = source[uint64(start)]
        start, at = start + stride, at + step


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
                _copy(flat, source, width - 2, values, here, 1, length)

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
                if not blend[0]:  # A folded line, whose rows have nothing to do with each other.
                    spread = load(sizes, w) * 28 + load(sizes, w - west) * 20 + load(sizes, w - 2 * west) * 16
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
                _code_symbols(writing, count, keys, symbols, model, cursor, data, tokens)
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
                    shift = larger((scale - 20) >> 2, 0) & ((lane_numbers() + (i - length)) >> 31)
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
                _copy(values, here, 1, flat, source, width - 2, length)


@kernel
def pack(tokens: NDArray, words: NDArray, cursor: NDArray) -> int:
    """rANS runs backwards: fill `words` from the end, leave the states in `cursor`, return the first word."""
    first, four_states = len(words), cursor[FOUR_STATES]
    state = second = third = fourth = STATE_FLOOR
    for i in range(len(tokens) - 1, -1, -1):
        if four_states:
            state, second, third, fourth = fourth, state, second, third
        token = int64(tokens[uint64(i)])
        start = token & 0xFFFF
        frequency = (token >> 16) - start
        spill = ((frequency << 24) - 1 - state) >> 63
        words[uint64(first - 1)] = state
        first += spill
        state >>= spill & 16
        # Exact, since the state is under 2**40, and faster than an integer division.
        state += int64(state / frequency) * (65536 - frequency) + start
    cursor[0], cursor[1], cursor[2], cursor[3] = state, second, third, fourth
    return first
