"""Checks an absolute bound that is given as an array."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from mgard_dask.errors import Option, OptionError
from mgard_dask.settings.variable import VaryingBound

MOST_IN_MEMORY = 1 << 22  # A field with more values stays lazy.


def _digest(limits: xr.Variable) -> xr.Variable:
    """Return a sum that tells other limits from these, however they are chunked."""
    bits = limits.data.view(np.uint64)
    total = xr.Variable(limits.dims, bits ^ (bits >> 32))
    for axis, (dim, length) in enumerate(limits.sizes.items()):
        factors = np.random.default_rng(axis).integers(1 << 63, size=length, dtype=np.uint64) | 1
        total = total * xr.Variable(dim, factors)
    return total.sum()


@dataclass(frozen=True)
class ToleranceField(VaryingBound):
    """The largest error allowed at each place along some dims."""

    array: xr.DataArray = field(compare=False)
    digest: int

    @classmethod
    def parse(cls, given: Option) -> Self:
        array, option = given.value, Option(given.name, variable=given.variable)
        if array.dtype.kind not in "fiu" or not array.size:
            raise OptionError(option, f" must have numbers, and has {array.size} values of {array.dtype}.")
        array = array.reset_coords(drop=True)
        array = array.compute() if array.size <= MOST_IN_MEMORY else array.chunk(array.chunksizes or "auto")
        array = array.astype(np.float64) if array.chunks else array.astype(np.float64, order="C")
        found = {"low": array.min(skipna=False), "high": array.max(skipna=False), "digest": _digest(array.variable)}
        low, high, digest = (each.item() for each in xr.Dataset(found).compute().values())
        if math.isnan(low):
            raise OptionError(option, " has missing values. Give those places a bound too, as with fillna.")
        if low < 0 or high == math.inf:
            raise OptionError(option, f" ranges from {low:g} to {high:g}, and must be finite and not negative.")
        return cls((high,), array, digest)
