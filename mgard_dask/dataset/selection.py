"""The one way to turn a user's choice along a dimension into positions. xarray's `isel` and `sel` do the choosing."""

import contextlib
from collections.abc import Callable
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


def with_labels_marked(dim: str, wanted: Any) -> Any:
    """Return whole numbers that were cut from the dimension's coordinate as objects, which count as values."""
    is_part = isinstance(wanted, xr.DataArray) and dim in wanted.coords and wanted.name == dim
    if is_part and wanted.dtype.kind in "iu" and wanted.equals(wanted[dim]):
        return np.atleast_1d(wanted.values).astype(object)
    return wanted


def is_dates(index: pd.Index | None) -> bool:
    return index is not None and (index.dtype.kind == "M" or isinstance(index, xr.CFTimeIndex))


def _picked(select: Callable[..., xr.DataArray], indexers: dict[str, Any], **options: Any) -> NDArray | None:
    with contextlib.suppress(*_NOT_HELD):
        return select(indexers, **options).values
    return None


def by_value(dim: str, coordinate: xr.Variable, wanted: slice) -> NDArray | None:
    """Return the positions of the values in a range, whatever their order along the dimension."""
    with contextlib.suppress(*_NOT_HELD):
        known = np.flatnonzero(pd.notnull(coordinate.values))
        order = known[np.argsort(coordinate.values[known], kind="stable")]
        return np.sort(xr.DataArray(order, {dim: coordinate.values[order]}, dim).sel({dim: wanted}).values)
    return None


def choose(dim: str, length: int, coordinate: xr.Variable | None, wanted: Any, **nearness: Any) -> NDArray | None:
    """Return the positions that `sel` picks, or `isel` without a coordinate. None means that xarray refuses."""
    places = xr.DataArray(np.arange(length), None if coordinate is None else {dim: coordinate}, dim)
    key = wanted.key if isinstance(wanted, Positions) else wanted
    if isinstance(key, tuple | range | xr.DataArray):
        key = np.asarray(key) if isinstance(key, xr.DataArray) else list(key)
    if isinstance(wanted, Positions) or coordinate is None:
        return _picked(places.isel, {dim: key})
    index, found = places.indexes[dim], _picked(places.sel, {dim: key}, **nearness)
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    # On dates that appends have left out of order, `sel` would take all that stands between two, however late it is.
    if isinstance(key, slice) and not is_ordered and (found is None or is_dates(index)):
        return by_value(dim, coordinate, key)
    return found
