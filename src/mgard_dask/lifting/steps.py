"""One lifting level along one axis: its operators, and their use on arrays of any rank."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mgard_dask.lifting import kernels


def as_lines(values: NDArray, axis: int) -> NDArray:
    """A C-contiguous array as the (outer, length, inner) view that the kernels take."""
    shape = values.shape
    return values.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]), copy=False)


class Diagonals:
    """A banded matrix whose entry (i, i + offset + k) is weights[k, i]."""

    def __init__(self, weights: NDArray, offset: int, columns: int) -> None:
        self.weights, self.offset, self.columns = weights, offset, columns
        self._spans = np.zeros((len(weights), 2), np.int64)
        for k, diagonal in enumerate(weights):
            used = np.flatnonzero(diagonal)
            if used.size:
                if used[0] + offset + k < 0 or used[-1] + offset + k >= columns:
                    raise ValueError(f"diagonal {k} has weights outside the matrix's {columns} columns")
                self._spans[k] = used[0], used[-1] + 1
        self._signed: dict[tuple[np.dtype, int], NDArray] = {}

    def add_product(self, target: NDArray, source: NDArray, axis: int, sign: int = 1) -> None:
        """target += sign * matrix @ source, along `axis`."""
        into, taps = as_lines(target, axis), as_lines(source, axis)
        if into.shape[1] != self.weights.shape[1] or taps.shape != (len(into), self.columns, into.shape[2]):
            raise ValueError(f"shapes {target.shape} and {source.shape} do not fit this lifting step")
        key = (target.dtype, sign)
        if key not in self._signed:
            self._signed[key] = np.ascontiguousarray(sign * self.weights, dtype=target.dtype)
        kernels.lift(into, taps, self._signed[key], self._spans, self.offset)


def split(values: NDArray, axis: int) -> tuple[NDArray, NDArray]:
    """Copies of the even and of the odd nodes along `axis`."""
    before, length, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    even = np.empty((*before, (length + 1) // 2, *after), values.dtype)
    odd = np.empty((*before, length // 2, *after), values.dtype)
    kernels.split(as_lines(values, axis), as_lines(even, axis), as_lines(odd, axis))
    return even, odd


def merge(even: NDArray, odd: NDArray, axis: int, out: NDArray | None = None) -> NDArray:
    """The inverse of `split`. Reusing the array that was split, as `out`, saves the cost of fresh memory."""
    before, after = even.shape[:axis], even.shape[axis + 1 :]
    length = even.shape[axis] + odd.shape[axis]
    if odd.shape != (*before, length // 2, *after):
        raise ValueError(f"shapes {even.shape} and {odd.shape} do not interleave along axis {axis}")
    shape = (*before, length, *after)
    values = np.empty(shape, even.dtype) if out is None else out.reshape(shape, copy=False)
    kernels.merge(as_lines(even, axis), as_lines(odd, axis), as_lines(values, axis))
    return values


@dataclass(frozen=True)
class Step:
    """detail = odd - predict @ even, then coarse = even + inverse(gram) @ update @ detail.

    Arrays are C-contiguous float32 or float64, and axes are counted from 0.
    """

    predict: Diagonals
    update: Diagonals | None = None
    gram_factor: NDArray | None = field(default=None, repr=False)  # From kernels.factorise; None is identity.

    def forward(self, values: NDArray, axis: int) -> tuple[NDArray, NDArray]:
        coarse, detail = split(values, axis)
        self.predict.add_product(detail, coarse, axis, -1)
        self._update(coarse, detail, axis, 1)
        return coarse, detail

    def inverse(self, coarse: NDArray, detail: NDArray, axis: int, out: NDArray | None = None) -> NDArray:
        """The fine values. Both arguments are used as work space."""
        self._update(coarse, detail, axis, -1)
        self.predict.add_product(detail, coarse, axis)
        return merge(coarse, detail, axis, out)

    def _update(self, coarse: NDArray, detail: NDArray, axis: int, sign: int) -> None:
        if self.update is None:
            return
        if self.gram_factor is None:
            self.update.add_product(coarse, detail, axis, sign)
            return
        change = np.zeros_like(coarse)
        self.update.add_product(change, detail, axis, sign)
        kernels.solve(as_lines(change, axis), self.gram_factor)
        coarse += change
