"""Measures the error of the values that a reader gets, in float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.render import kernel_dtype
from mgard_dask.coding.settings import Bounds, Geometry
from mgard_dask.lifting.jit import kernel

_COLUMNS = 256  # Sums are kept by column, since strict arithmetic lets no single sum vectorise.
# A relative error may be tested as a product or as a quotient, which round differently.
RELATIVE_MARGIN = 1 - 2.0**-50


@dataclass(frozen=True)
class Errors:
    count: int = 0  # Values that are data: not NaN, infinite or fill.
    largest: float = 0.0
    rms: float = 0.0
    relative: float = 0.0
    sobolev: float = 0.0
    mean: float = 0.0

    def exceeded(self, bounds: Bounds, tier: int) -> list[str]:
        """The names of the bounds that do not hold."""
        pairs = {
            "abs_error": (self.largest, bounds.absolute[tier] if bounds.absolute else None),
            "point_rel_error": (self.relative, bounds.relative),
            "rms_error": (self.rms, bounds.rms),
            "sobolev_error": (self.sobolev, bounds.sobolev[1] if bounds.sobolev else None),
            "mean_error": (self.mean, bounds.mean),
        }
        failed = [name for name, (error, bound) in pairs.items() if bound is not None and not error <= bound]
        return failed or (["exact values"] if self.largest == math.inf else [])


def _pooled(pairs: Sequence[tuple[float, int]]) -> float:
    total = sum(count for _, count in pairs)
    return math.hypot(*(value * math.sqrt(count / total) for value, count in pairs)) if total else 0.0


def merge_errors(parts: Sequence[Errors]) -> Errors:
    return Errors(
        count=sum(part.count for part in parts),
        largest=max((part.largest for part in parts), default=0.0),
        rms=_pooled([(part.rms, part.count) for part in parts]),
        relative=max((part.relative for part in parts), default=0.0),
        sobolev=_pooled([(part.sobolev, part.count) for part in parts]),
        mean=max((part.mean for part in parts), default=0.0),
    )


@kernel
def _accumulate(source: NDArray, decoded: NDArray, unit: float, largest: NDArray, squares: NDArray) -> None:
    for start in range(0, len(source), _COLUMNS):
        left, right = source[start : start + _COLUMNS], decoded[start : start + _COLUMNS]
        for i in range(len(left)):
            a, b = np.float64(left[i]), np.float64(right[i])
            error = 0.0 if (a == b) | ((a != a) & (b != b)) else abs(a - b)
            error = error if error == error else np.inf
            largest[i] = max(largest[i], error)
            squares[i] += (error * unit) * (error * unit)


def difference(source: NDArray, decoded: NDArray) -> NDArray:
    """decoded - source, and 0 where both are the same infinity or either is NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        error = np.subtract(decoded, source, dtype=np.float64)
    error[np.isnan(error)] = 0
    return error


def slice_means(error: NDArray, weights: NDArray, missing: NDArray | None, others: int) -> NDArray:
    """The weighted mean over the data of each slice."""
    axes = tuple(range(others, error.ndim))
    weights = np.broadcast_to(weights, error.shape) if missing is None else np.where(missing, 0, weights)
    total = weights.sum(axis=axes)
    return np.asarray((error * weights).sum(axis=axes) / np.where(total > 0, total, 1))


def measure(
    source: NDArray,
    decoded: NDArray,
    missing: NDArray | None,
    bounds: Bounds,
    geometry: Geometry,
    weights: NDArray | None,
) -> Errors:
    """The errors of a tile's owned values. NaN where there was none, or the reverse, is an infinite error."""
    flat = [np.require(each, kernel_dtype(each.dtype), ["C", "W"]).reshape(-1) for each in (source, decoded)]
    largest, squares, unit = np.zeros(_COLUMNS), np.zeros(_COLUMNS), 1.0
    _accumulate(*flat, unit, largest, squares)
    worst = float(largest.max())
    if 0 < worst < 1e-100 or 1e100 < worst < math.inf:  # The squares would leave the range of float64.
        squares[:], unit = 0, 1 / max(worst, 1e-300)
        _accumulate(*flat, unit, largest, squares)
    count = source.size - (0 if missing is None else int(np.count_nonzero(missing)))
    rms = math.sqrt(squares.sum() / max(count, 1)) / unit
    relative = sobolev = mean = 0.0
    if 0 < worst < math.inf and (bounds.relative, bounds.sobolev, bounds.mean) != (None, None, None):
        error = difference(source, decoded)
        if bounds.relative is not None:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                relative = float(np.fmax.reduce(np.abs(error / source), axis=None, initial=0))
        if bounds.sobolev is not None:
            from mgard_dask.lifting.sobolev import squared_sobolev_norm

            axes = tuple(range(geometry.others, source.ndim))
            total = squared_sobolev_norm(error / worst, axes, geometry.levels, bounds.sobolev[0])
            sobolev = worst * math.sqrt(total / math.prod(source.shape[: geometry.others]))
        if weights is not None:
            mean = float(np.abs(slice_means(error, weights, missing, geometry.others)).max())
    return Errors(count, worst, rms, relative, sobolev, mean)
