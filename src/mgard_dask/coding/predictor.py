"""Fits the weights with which the entropy coder predicts an integer from the ones coded before it."""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mgard_dask.coding.lanes import add_scaled
from mgard_dask.lifting.jit import kernel

TAP_COUNTS = (0, 2, 4, 8, 11, 16)  # A band sends the first so many weights.
# Slices back (2 stands for the band's lag), rows and columns, in the order of rans.code_band; last, the value.
_TAPS = np.array(
    [
        *[(0, 0, -1), (0, -1, 0), (0, -1, -1), (0, -1, 1), (0, 0, -2), (0, -2, 0), (0, -1, -2), (0, -2, -1)],
        *[(1, 0, 0), (1, 0, -1), (1, -1, 0), (1, 0, 1), (1, 1, 0), (2, 0, 0), (2, 0, -1), (2, -1, 0)],
        (0, 0, 0),
    ]
)
_SAMPLES = 4096
# Weights of neighbouring magnitudes, from all within the slice to mostly from earlier slices.
BLENDS = np.array([(16, 5, 6, 3, 0, 0), (13, 4, 5, 2, 3, 2), (9, 3, 3, 2, 8, 3), (5, 2, 2, 1, 13, 4)], np.int32)
_SHARES_ACROSS = np.array([[0], [0.22], [0.4], [0.65]], np.float32)
_RUN = 8  # Neighbouring samples share their cache lines.


class Predictor(NamedTuple):
    taps: NDArray  # int8, in 64ths
    blend: int


@kernel
def _gather(band: NDArray, lag: int, taps: NDArray, samples: NDArray) -> tuple[int, int]:
    """Fill `samples` with neighbourhoods from all over the band; return how many were looked at and kept."""
    _, height, width = band.shape
    runs = (band.size + _RUN - 1) // _RUN
    flat, looked_at, kept = band.reshape(band.size), 0, 0
    for i in range(min(runs, 4 * len(samples) // _RUN + 1)):
        # A large prime stride visits each run once, in no relation to rows or slices.
        first = i * 2654435761 % runs * _RUN
        s, y, x = first // (height * width), first // width % height, first % width
        for place in range(first, min(first + _RUN, band.size)):
            content = 0
            is_inner = s >= lag and 2 <= y < height - 1 and 2 <= x < width - 1
            for k in range(len(taps)):
                back, down, right = taps[k, 0], taps[k, 1], taps[k, 2]
                inside = is_inner or (s >= back and 0 <= y + down < height and 0 <= x + right < width)
                value = flat[uint64(place + (down - back * height) * width + right)] if inside else 0
                samples[kept, k] = value
                content |= value
            x = x + 1 if x + 1 < width else 0
            if x == 0:
                s, y = (s, y + 1) if y + 1 < height else (s + 1, 0)
            looked_at += 1
            kept += content != 0
            if kept == len(samples):
                return looked_at, kept
    return looked_at, kept


@kernel
def _add_moments(samples: NDArray, weights: NDArray, moments: NDArray) -> None:
    """BLAS would start threads for this, and fight with Dask's."""
    for i in range(len(samples)):
        for j in range(17):
            add_scaled(moments, 16 * j, samples, 17 * i, weights[i] * samples[i, j])


@kernel
def _solve(moments: NDArray, counts: NDArray, options: NDArray) -> None:
    """Least squares over the first counts[i] taps. Each weight is rounded so that later ones make up for it."""
    for k in range(16):
        moments[k, k] = moments[k, k] * (1 + 1e-9) + 1e-3
    for k in range(16):
        for i in range(k + 1, 17):
            factor = moments[i, k] / moments[k, k]
            for j in range(k + 1, 16):
                moments[i, j] -= factor * moments[k, j]
    for i in range(len(counts)):
        for k in range(counts[i] - 1, -1, -1):
            exact = moments[16, k]
            for j in range(k + 1, counts[i]):
                exact -= moments[k, j] * options[i, j]
            options[i, k] = min(max(np.rint(64 * exact / moments[k, k]), -127.0), 127.0) / 64


def fit(band: NDArray, lag: int) -> Predictor:
    samples = np.empty((min(max(band.size // 16, 512), _SAMPLES, band.size), len(_TAPS)))
    taps = _TAPS.copy()
    taps[8:16, 0] = [min(lag, 1)] * 5 + [lag] * 3
    looked_at, kept = _gather(band, lag, taps, samples)
    if kept < 8:
        return Predictor(np.zeros(0, np.int8), 0)
    samples = samples[:kept]
    if not lag:
        samples[:, 8:16] = 0
    columns = samples.T.astype(np.float32, order="C")
    near, target, sizes = columns[:-1], columns[-1], np.abs(columns)
    blend, scale = 0, sizes[:6].sum(axis=0) / 6 + 0.2
    if lag:
        across = (sizes[8:14].sum(axis=0) + 2 * (sizes[8] + sizes[13])) / 10 + 0.2
        scales = scale + _SHARES_ACROSS * (across - scale)
        blend = int(np.argmin((np.log(scales) + sizes[-1] / scales).sum(axis=1)))
        scale = scales[blend]
    counts = np.array(TAP_COUNTS if lag else TAP_COUNTS[:4])
    # Reweighting makes least squares follow the code length, which grows slowly with a residual.
    residual, typical = target, scale
    for _ in range(3):
        moments, options = np.zeros((17, 16)), np.zeros((len(counts), 16))
        _add_moments(samples, 1 / (typical * (1.5 * typical + np.abs(residual))), moments)
        _solve(moments, counts, options)
        residuals = target - np.einsum("ik,kn->in", options.astype(np.float32), near)
        residual = residuals[-1]
        typical = 0.2 + (scale - 0.2) * min(np.mean(np.abs(residual) / scale), 1)
    bits = 2.5 * np.log2(1 + np.square(residuals / (2 * typical))).sum(axis=1)
    # A weight costs a byte, and seems to save about a bit of the sample by chance alone.
    best = int(np.argmin((bits + counts) * (band.size / looked_at) + 8 * counts))
    return Predictor((64 * options[best, : counts[best]]).astype(np.int8), blend)
