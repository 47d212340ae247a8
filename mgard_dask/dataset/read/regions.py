"""Selects variables and a region, given at full resolution, from a dataset at any level."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.conventions.cf import bounds_parents, is_longitude
from mgard_dask.conventions.positions import mesh_names
from mgard_dask.conventions.validity import with_limits
from mgard_dask.dataset.selection import Positions, choose, for_coordinate
from mgard_dask.errors import Option, OptionError, unknown_name


def _in_index_order(index: pd.Index, wanted: slice) -> slice:
    """Latitudes run either way, and a user should not have to know which."""
    ends = (wanted.start, wanted.stop)
    if len(index) < 2 or index.dtype.kind not in "fiu" or not all(isinstance(end, numbers.Real) for end in ends):
        return wanted
    first, last = sorted(ends, reverse=bool(index.is_monotonic_decreasing))
    return slice(first, last, wanted.step)


def _nearness(index: pd.Index) -> dict[str, Any]:
    """A value far beyond the grid must not find its last point."""
    if index.dtype.kind != "f" or not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return {}
    rounding = 1e-6 * np.abs(index.values).max(initial=0)
    return {"method": "nearest", "tolerance": np.abs(np.diff(index.values)).max(initial=rounding)}


def _around(full: xr.Dataset, dim: str, wanted: Any) -> tuple[NDArray, NDArray] | None:
    """For a range of longitudes that goes on at the grid's other end: its positions, and the degrees to add to each."""
    if not isinstance(wanted, slice) or dim not in full.indexes or not is_longitude(dim, full.variables[dim]):
        return None
    ends, degrees = (wanted.start, wanted.stop), full.indexes[dim].values.astype(float)
    if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends):
        return None
    low, high = sorted(ends)
    inside = (low <= degrees) & (degrees <= high)
    shifts = np.where(inside, 0, 360 * np.ceil((low - degrees) / 360))
    # Some grids repeat their first column at the end.
    is_added = ~inside & (degrees + shifts <= high) & ~np.isin(degrees % 360, degrees[inside] % 360)
    if not is_added.any():
        return None
    chosen = np.flatnonzero(inside | is_added)
    chosen = chosen[np.unique((degrees + shifts)[chosen], return_index=True)[1]]
    chosen = (chosen[::-1] if degrees[0] > degrees[-1] else chosen)[:: wanted.step]
    return chosen, shifts[chosen]


def coordinate_in(full: xr.Dataset, dim: str) -> xr.Variable | None:
    return full.variables[dim] if dim in full.indexes else None


def positions_along(full: xr.Dataset, dim: str, wanted: Any) -> NDArray | None:
    """The part of a region along one dim, as positions at full resolution. None if the dim does not hold it.

    Beyond what `sel` does, a map's region may wrap around, have its ends in either order, and lie between points.
    """
    coordinate, nearness = coordinate_in(full, dim), {}
    if coordinate is not None and not isinstance(wanted, Positions):
        index = full.indexes[dim]
        if around := _around(full, dim, wanted):
            return around[0]
        if isinstance(wanted, slice):
            wanted = _in_index_order(index, wanted)
        elif (given := np.asarray(wanted)).dtype.kind in "fiu":
            nearness = _nearness(index)
            if is_longitude(dim, coordinate) and index.dtype.kind in "fiu":
                middle = (float(index.min()) + float(index.max())) / 2
                turned = given - 360 * np.round((given - middle) / 360).astype(int)
                wanted = np.where((given < index.min()) | (given > index.max()), turned, given)
    return choose(dim, full.sizes[dim], coordinate, wanted, **nearness)


def describe_extent(full: xr.Dataset, dim: str) -> str:
    if not full.sizes[dim]:
        return "is empty"
    ticks = full.indexes[dim] if dim in full.indexes else range(full.sizes[dim])
    # pandas prints dates well, and NumPy float32.
    first, last = (ticks[i] if full[dim].dtype.kind != "f" else full[dim].values[i] for i in (0, -1))
    return f"runs from {first!s} to {last!s}"


def _coarse_range(positions: NDArray, stride: int) -> slice | NDArray:
    """The coarse nodes among evenly spaced positions, or else the one whose cell holds them all."""
    if len(set(np.diff(positions).tolist())) > 1:  # A range of values along an axis that is out of order.
        return np.unique(positions // stride)
    step = int(positions[1] - positions[0]) if positions.size > 1 else 1
    last = int(positions.max()) // stride
    nodes = slice(min(-(-int(positions.min()) // stride), last), last + 1, max(abs(step) // stride, 1))
    return nodes if step > 0 else np.arange(last + 1)[nodes][::-1]


def _wrapped(dataset: xr.Dataset, dim: str, stride: int, positions: NDArray, shifts: NDArray) -> xr.Dataset:
    """The longitudes, and their cell bounds, are given as the region has them, so that they stay in order."""
    nodes = np.flatnonzero(positions % stride == 0)
    nodes = nodes if nodes.size else np.arange(1)
    part, added = dataset.isel({dim: positions[nodes] // stride}), xr.Variable(dim, shifts[nodes].astype(np.int16))
    changed = {}
    for name in [dim, *(name for name, parent in bounds_parents(part).items() if parent == dim)]:
        old = part.variables[name]
        changed[name] = xr.Variable(old.dims, (old + added).data, with_limits(old.attrs, {}))
        changed[name].attrs.pop("actual_range", None)
    return part.assign(changed)


def select(
    dataset: xr.Dataset,
    full: xr.Dataset,
    variables: str | Sequence[str] | None,
    region: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Some variables and a region of a dataset at any level. `full` is the same at full resolution.

    A region is in coordinate values, as for `sel`, or in full-resolution positions along a dim without any.
    """
    if not isinstance(region, Mapping | None):
        raise OptionError(Option("region", region), " does not map dims to places. Try {'lat': slice(30, 60)}.")
    for dim, given in (region or {}).items():
        if dim not in dataset.dims:
            raise unknown_name("region", dim, "dimension", dataset.dims)
        wanted = for_coordinate(given, coordinate_in(full, dim))
        positions = positions_along(full, dim, wanted)
        if positions is None or not positions.size:
            fault = "that dimension does not hold: it" if positions is None else "selects nothing: that dimension"
            raise OptionError(Option("region"), f" has {dim}={given!r}, which {fault} {describe_extent(full, dim)}.")
        stride = next(1 << k for k in itertools.count() if -(-full.sizes[dim] // (1 << k)) <= dataset.sizes[dim])
        if around := _around(full, dim, wanted):
            dataset = _wrapped(dataset, dim, stride, *around)
        elif isinstance(key := wanted.key if isinstance(wanted, Positions) else wanted, slice):
            dataset = dataset.isel({dim: _coarse_range(positions, stride)})
        else:
            is_mask = np.asarray(key).dtype == bool
            dataset = dataset.isel({dim: np.unique(positions // stride) if is_mask else positions // stride})
    if variables is not None:
        names = [variables] if isinstance(variables, str) else list(variables)
        for name in names:
            if name not in dataset.variables:
                raise unknown_name("variables", name, "variable", dataset.data_vars)
        chosen = dataset[names]
        mappings = {str(dataset[name].attrs.get("grid_mapping")) for name in names} & set(dataset.variables)
        cells = [
            name
            for name, parent in bounds_parents(dataset).items()
            if parent in chosen.coords and name in dataset.variables
        ]
        dataset = dataset[list(dict.fromkeys([*names, *cells, *mappings, *mesh_names(dataset, names)]))]
    return dataset
