"""Fills masked points so that they cost next to nothing: each becomes what the transform would predict."""

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.pyramid import Pyramid
from mgard_dask.lifting.jit import kernel
from mgard_dask.lifting.steps import as_lines, merge, split
from mgard_dask.lifting.uniform import uniform_step


@kernel
def _borrow(even: NDArray, odd: NDArray) -> None:
    """A masked even node beside data takes the mean of that data, which it will have to predict."""
    outer, length, inner = even.shape
    last = odd.shape[1] - 1
    for o in range(outer):
        for i in range(length):
            for j in range(inner):
                if np.isnan(even[o, i, j]):
                    left, right = odd[o, max(i - 1, 0), j], odd[o, min(i, last), j]
                    even[o, i, j] = right if np.isnan(left) else left if np.isnan(right) else (left + right) / 2


def fill_masked(values: NDArray, pyramid: Pyramid) -> NDArray:
    """`values` without their NaN."""
    geometry = pyramid.geometry
    in_levels = [axis for level in range(geometry.levels, 0, -1) for axis in pyramid.axes(level)]

    def fill(block: NDArray, turn: int) -> NDArray:
        if block.size == 1:
            return np.nan_to_num(block)
        if turn < len(in_levels):
            axis = in_levels[turn]
            step = pyramid.step(axis, block.shape[axis])
        elif not np.isnan(block).any():
            return block
        else:
            coarsened = block.shape[geometry.others :]
            wide = max(coarsened, default=1) > 1
            axis = geometry.others + int(np.argmax(coarsened)) if wide else int(np.argmax(block.shape))
            step = uniform_step(block.shape[axis], 1, "interpolation", extrapolate=False)
        if block.shape[axis] == 1:
            return fill(block, turn + 1)
        even, odd = split(block, axis)
        _borrow(as_lines(even, axis), as_lines(odd, axis))
        even = fill(even, turn + 1)
        predicted = np.zeros_like(odd)
        step.predict.add_product(predicted, even, axis)
        return merge(even, np.where(np.isnan(odd), predicted, odd), axis)

    return fill(values, 0)
