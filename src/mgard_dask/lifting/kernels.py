"""The loops of one lifting level. Arrays are C-contiguous (outer, length, inner); the middle axis is lifted.

Inner loops run over views from index 0, which spares the test for negative indices and lets them vectorise.
"""

from numpy.typing import NDArray

from mgard_dask.lifting.jit import inline, kernel

Matrix = tuple[NDArray, NDArray, int]  # Entry (i, i + offset + k) is weights[k, i], for i in spans[k].
_COLUMNS = 2048  # Rows are lifted in pieces that stay in the cache.


@inline
def _split_line(line: NDArray, even: NDArray, odd: NDArray) -> None:
    for i in range(len(odd)):
        even[i] = line[2 * i]
        odd[i] = line[2 * i + 1]
    if len(line) % 2:
        even[len(odd)] = line[len(line) - 1]


@inline
def _merge_line(even: NDArray, odd: NDArray, line: NDArray) -> None:
    for i in range(len(odd)):
        line[2 * i] = even[i]
        line[2 * i + 1] = odd[i]
    if len(line) % 2:
        line[len(line) - 1] = even[len(odd)]


@inline
def _copy(row: NDArray, source: NDArray) -> None:
    for j in range(len(row)):
        row[j] = source[j]


@inline
def _lift_line(target: NDArray, source: NDArray, matrix: Matrix) -> None:
    weights, spans, offset = matrix
    for k in range(len(weights)):
        start, stop = spans[k, 0], spans[k, 1]
        line, factors, taps = target[start:stop], weights[k, start:stop], source[start + offset + k : stop + offset + k]
        for i in range(stop - start):
            line[i] += factors[i] * taps[i]


@inline
def _lift_row(row: NDArray, source: NDArray, stride: int, column: int, matrix: Matrix, i: int) -> None:
    """Add row i of the product with source[::stride, column:]. Terms go two at a time, which halves the stores."""
    weights, spans, offset = matrix
    held = -1
    for k in range(len(weights)):
        if weights[k, i] == 0 or not spans[k, 0] <= i < spans[k, 1]:
            continue
        if held < 0:
            held = k
            continue
        first, second = source[stride * (i + offset + held), column:], source[stride * (i + offset + k), column:]
        a, b, held = weights[held, i], weights[k, i], -1
        for j in range(len(row)):
            row[j] = row[j] + a * first[j] + b * second[j]
    if held >= 0:
        a, first = weights[held, i], source[stride * (i + offset + held), column:]
        for j in range(len(row)):
            row[j] += a * first[j]


@kernel
def lift(target: NDArray, source: NDArray, matrix: Matrix) -> None:
    """target += matrix @ source, term by term."""
    outer, length, inner = target.shape
    for o in range(outer):
        if inner == 1:
            _lift_line(target[o].reshape(target.shape[1]), source[o].reshape(source.shape[1]), matrix)
            continue
        for i in range(length):
            _lift_row(target[o, i], source[o], 1, 0, matrix, i)


@kernel
def forward(values: NDArray, even: NDArray, odd: NDArray, predict: Matrix, update: Matrix) -> None:
    """Split, add predict @ even to odd, then update @ odd to even: all in one pass over memory."""
    outer, length, inner = values.shape
    lag = max(update[2] + len(update[0]) - 1, 0)
    for o in range(outer):
        if inner == 1:
            left, right = even[o].reshape(even.shape[1]), odd[o].reshape(odd.shape[1])
            _split_line(values[o].reshape(values.shape[1]), left, right)
            _lift_line(right, left, predict)
            _lift_line(left, right, update)
            continue
        for column in range(0, inner, _COLUMNS):
            for i in range((length + 1) // 2 + lag):
                if i < length // 2:
                    row = odd[o, i, column : column + _COLUMNS]
                    _copy(row, values[o, 2 * i + 1, column:])
                    _lift_row(row, values[o], 2, column, predict, i)
                if i >= lag:
                    row = even[o, i - lag, column : column + _COLUMNS]
                    _copy(row, values[o, 2 * (i - lag), column:])
                    _lift_row(row, odd[o], 1, column, update, i - lag)


@kernel
def inverse(values: NDArray, even: NDArray, odd: NDArray, predict: Matrix, update: Matrix) -> None:
    """Add update @ odd to even, then predict @ even to odd, and interleave. Both may be overwritten."""
    outer, length, inner = values.shape
    lag = max(predict[2] + len(predict[0]) - 1, 0)
    for o in range(outer):
        if inner == 1:
            left, right = even[o].reshape(even.shape[1]), odd[o].reshape(odd.shape[1])
            _lift_line(left, right, update)
            _lift_line(right, left, predict)
            _merge_line(left, right, values[o].reshape(values.shape[1]))
            continue
        for column in range(0, inner, _COLUMNS):
            for i in range((length + 1) // 2 + lag):
                if 2 * i < length:
                    row = values[o, 2 * i, column : column + _COLUMNS]
                    _copy(row, even[o, i, column:])
                    _lift_row(row, odd[o], 1, column, update, i)
                if 0 <= i - lag < length // 2:
                    row = values[o, 2 * (i - lag) + 1, column : column + _COLUMNS]
                    _copy(row, odd[o, i - lag, column:])
                    _lift_row(row, values[o], 2, column, predict, i - lag)


@kernel
def factorise(bands: NDArray) -> None:
    """L D L' of a symmetric banded matrix, in place: bands[i, k] is entry (i, i - k), and D ends in k = 0.

    LAPACK would do, but its rounding differs between machines, and a reader must repeat the writer's.
    """
    length, width = bands.shape
    for i in range(length):
        reach = min(i, width - 1)
        for k in range(reach, -1, -1):
            total = bands[i, k]
            for m in range(reach, k, -1):
                total -= bands[i, m] * bands[i - k, m - k] * bands[i - m, 0]
            bands[i, k] = total / bands[i - k, 0] if k else total


@kernel
def solve(values: NDArray, factor: NDArray) -> None:
    """Solve in place along the middle axis, with the result of `factorise`."""
    outer, length, inner = values.shape
    width = factor.shape[1]
    for o in range(outer):
        for i in range(length):
            for k in range(1, min(i + 1, width)):
                for j in range(inner):
                    values[o, i, j] -= factor[i, k] * values[o, i - k, j]
        for i in range(length - 1, -1, -1):
            for j in range(inner):
                values[o, i, j] /= factor[i, 0]
            for k in range(1, min(length - i, width)):
                for j in range(inner):
                    values[o, i, j] -= factor[i + k, k] * values[o, i + k, j]
