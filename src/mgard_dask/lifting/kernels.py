"""The loops of one lifting level. Arrays are C-contiguous (outer, length, inner); the middle axis is lifted.

Inner loops run over views from index 0, which spares the test for negative indices and lets them vectorise.
"""

from numpy.typing import NDArray

from mgard_dask.lifting.jit import kernel


@kernel
def split(values: NDArray, even: NDArray, odd: NDArray) -> None:
    outer, length, inner = values.shape
    pairs = length // 2
    if inner == 1:
        lines = values.reshape(outer, length)
        evens, odds = even.reshape(outer, length - pairs), odd.reshape(outer, pairs)
        for o in range(outer):
            line, left, right = lines[o], evens[o], odds[o]
            for i in range(pairs):
                left[i] = line[2 * i]
                right[i] = line[2 * i + 1]
            if length % 2:
                left[pairs] = line[length - 1]
        return
    for o in range(outer):
        for i in range(length):
            row = values[o, i]
            half = odd[o, i // 2] if i % 2 else even[o, i // 2]
            for j in range(inner):
                half[j] = row[j]


@kernel
def merge(even: NDArray, odd: NDArray, values: NDArray) -> None:
    outer, length, inner = values.shape
    pairs = length // 2
    if inner == 1:
        lines = values.reshape(outer, length)
        evens, odds = even.reshape(outer, length - pairs), odd.reshape(outer, pairs)
        for o in range(outer):
            line, left, right = lines[o], evens[o], odds[o]
            for i in range(pairs):
                line[2 * i] = left[i]
                line[2 * i + 1] = right[i]
            if length % 2:
                line[length - 1] = left[pairs]
        return
    for o in range(outer):
        for i in range(length):
            row = values[o, i]
            half = odd[o, i // 2] if i % 2 else even[o, i // 2]
            for j in range(inner):
                row[j] = half[j]


@kernel
def lift(target: NDArray, source: NDArray, weights: NDArray, spans: NDArray, offset: int) -> None:
    """target[i] += weights[k, i] * source[i + offset + k], for each k in turn and i in spans[k]."""
    outer, length, inner = target.shape
    if inner == 1:
        targets, sources = target.reshape(outer, length), source.reshape(outer, source.shape[1])
        for o in range(outer):
            for k in range(len(weights)):
                start, stop = spans[k, 0], spans[k, 1]
                line, factors = targets[o, start:stop], weights[k, start:stop]
                taps = sources[o, start + offset + k : stop + offset + k]
                for i in range(stop - start):
                    line[i] += factors[i] * taps[i]
        return
    for o in range(outer):
        for i in range(length):
            row = target[o, i]
            for k in range(len(weights)):
                weight = weights[k, i]
                if weight != 0 and spans[k, 0] <= i < spans[k, 1]:
                    tap = source[o, i + offset + k]
                    for j in range(inner):
                        row[j] += weight * tap[j]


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
