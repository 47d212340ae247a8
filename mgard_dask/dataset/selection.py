"""The one way to turn a user's choice along a dimension into positions. xarray's `isel` and `sel` do the choosing."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.errors import is_integer

_NOT_HELD = (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError)


class Positions(NamedTuple):
    """A choice that is for `isel`, whatever coordinate the dimension has."""

    key: Any


def for_coordinate(wanted: Any, coordinate: xr.Variable | None) -> Any:
    """Text from the command line is a function, since what it means depends on each group's coordinate."""
    return wanted(coordinate) if callable(wanted) else wanted


def is_positional(wanted: Any) -> bool:
    """Whether a choice has only whole numbers or booleans."""
    if isinstance(wanted, slice):
        ends = (end for end in (wanted.start, wanted.stop) if end is not None)
        return all(is_integer(end) and not isinstance(end, np.timedelta64) for end in ends)
    return np.asarray(wanted).dtype.kind in "iub"


def by_value(dim: str, coordinate: xr.Variable, wanted: slice) -> NDArray | None:
    """Return the positions of the values in a range, whatever their order along the dimension."""
    with contextlib.suppress(*_NOT_HELD):
        order = np.argsort(coordinate.values, kind="stable")
        return np.sort(xr.DataArray(order, {dim: coordinate.values[order]}, dim).sel({dim: wanted}).values)
    return None


def choose(dim: str, length: int, coordinate: xr.Variable | None, wanted: Any, **nearness: Any) -> NDArray | None:
    """Return the positions that `sel` picks, or `isel` without a coordinate. None means that xarray refuses."""
    places = xr.DataArray(np.arange(length), None if coordinate is None else {dim: coordinate}, dim)
    key = wanted.key if isinstance(wanted, Positions) else wanted
    key = list(key) if isinstance(key, tuple | range) else key
    with contextlib.suppress(*_NOT_HELD):
        if isinstance(wanted, Positions) or coordinate is None:
            return places.isel({dim: key}).values
        return places.sel({dim: key}, **nearness).values
    # xarray refuses most ranges once an append has left the steps out of order, but they still have a meaning.
    if isinstance(wanted, slice) and coordinate is not None:
        index = places.indexes[dim]
        if not index.is_monotonic_increasing and not index.is_monotonic_decreasing:
            return by_value(dim, coordinate, wanted)
    return None
