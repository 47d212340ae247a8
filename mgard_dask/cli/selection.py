"""Variables and regions, chosen across the groups of a dataset."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.cli import values
from mgard_dask.conventions.cf import is_longitude
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.dataset.read.lazy import OpenStore
from mgard_dask.dataset.read.regions import coordinate_in, describe_extent, positions_along, select
from mgard_dask.dataset.selection import Positions, by_value, is_dates
from mgard_dask.errors import unknown_name, warn
from mgard_dask.files.decode import refuse_unreadable
from mgard_dask.settings.text import number, whole
from mgard_dask.store.format.manifest import is_within

Groups = Mapping[str, xr.Dataset]  # Keyed by group path, which is "" for the root.

# Times have colons of their own, but only before two digits.
_BETWEEN_TIMES = re.compile(r"^:|:$|:(?=\s*\d{3})")
_POSITIONS, _SHORT_POSITIONS = re.compile(r"\[(.*)\]"), re.compile(r"(-?\d{0,3}:-?\d{0,3}|-?\d{1,3})")
_MISSPELT_RANGE = re.compile(r"-?[\d.]+\s*(-|,|\.\.|to)\s*-?[\d.]+")


def as_tree(groups: Groups) -> xr.Dataset | xr.DataTree:
    if list(groups) == [""]:
        return groups[""]
    return xr.DataTree.from_dict({f"/{path}": dataset for path, dataset in groups.items()})


def names_by_group(groups: Groups, texts: Sequence[str]) -> dict[str, list[str]]:
    """Return the variables that --variables names, by group. The groups above those are included too."""
    places = {label_of(path, name): (path, str(name)) for path, each in groups.items() for name in each.variables}
    chosen: dict[str, list[str]] = {}
    for label in values.names(texts, places) or [""]:
        if label not in places:
            raise unknown_name("variables", label, "variable", places)
        chosen.setdefault(places[label][0], []).append(places[label][1])
    needed = [path for path in groups if any(is_within(each, path) for each in chosen)]
    return {path: chosen.get(path, []) for path in needed}


def only_variables(data: xr.Dataset | xr.DataTree, texts: Sequence[str]) -> xr.Dataset | xr.DataTree:
    """The variables of an input that --variables names, or all. Raises if one of those cannot be read."""
    if texts:
        groups = Inputs(data).with_inherited
        chosen = names_by_group(groups, texts)
        data = as_tree({path: select(groups[path], groups[path], names, None) for path, names in chosen.items()})
    refuse_unreadable(Inputs(data).variables.values())
    return data


def _value(text: str, index: pd.Index | None) -> Any:
    if index is None:
        return whole(text)
    if index.dtype.kind not in "fiu":
        return text
    # 0.1 must find the float32 that prints as 0.1.
    return float(np.asarray(number(text), index.dtype)) if index.dtype.kind == "f" else number(text)


def _extent(text: str, index: pd.Index | None) -> Any:
    if index is not None and text in index and index.dtype.kind not in "fiumM":
        return text
    ends = [end.strip() for end in (_BETWEEN_TIMES.split(text) if is_dates(index) else text.split(":"))]
    if len(ends) > 2 or not text or (_MISSPELT_RANGE.fullmatch(text) and not is_dates(index)):
        raise ValueError(f"{text!r} is not A:B or one value")
    if len(ends) == 1:
        return _value(ends[0], index)
    return slice(*(_value(end, index) if end else None for end in ends))


def _along_axis(dim: str, coordinate: xr.Variable, span: slice) -> Any:
    """A:B is the values from A up to B, whichever way the axis runs. Return what picks those."""
    index = coordinate.to_index()
    if index.dtype.kind in "fiu":
        low, high = -np.inf if span.start is None else span.start, np.inf if span.stop is None else span.stop
        span = slice(*sorted((low, high)))
        if index.is_monotonic_decreasing and not index.is_monotonic_increasing:
            return slice(span.stop, span.start)
    elif index.dtype.kind != "m" and not is_dates(index):
        return span
    if index.is_monotonic_increasing or is_longitude(dim, coordinate):
        return span
    found = by_value(dim, coordinate, span)
    return span if found is None or not found.size else Positions(np.isin(np.arange(len(index)), found))


@dataclass(frozen=True, repr=False)
class _Typed:
    """The text that --region has for one dimension. Brackets hold positions, as do numbers too short to be years."""

    dim: str
    text: str

    def __repr__(self) -> str:
        return self.text

    def __call__(self, coordinate: xr.Variable | None) -> Any:
        index = None if coordinate is None else coordinate.to_index()
        try:
            if match := _POSITIONS.fullmatch(self.text) or (is_dates(index) and _SHORT_POSITIONS.fullmatch(self.text)):
                return Positions(_extent(match[1], None))
            wanted = _extent(self.text, index)
        except ValueError as error:
            hint = " That dimension has no coordinate, so it takes positions." * (index is None)
            raise ValueError(f"--region {self.dim}: {error}.{hint}") from None
        if coordinate is None:
            return Positions(wanted)
        return _along_axis(self.dim, coordinate, wanted) if isinstance(wanted, slice) else wanted


def _typed(texts: Iterable[str], dims: Collection[str]) -> dict[str, _Typed]:
    region = {}
    for dim, text in values.assignments(texts, dims):
        if dim is None:
            raise ValueError(f"--region {text!r} names no dimension. Write DIM=A:B, such as lat=30:60.")
        if dim not in dims:
            raise unknown_name("region", dim, "dimension", dims)
        if dim in region:
            raise ValueError(f"--region names {dim!r} twice. Give one range for each dimension.")
        region[dim] = _Typed(dim, text.strip())
    return region


def _positions(full: xr.Dataset, dim: str, typed: _Typed) -> NDArray | None:
    return positions_along(full, dim, typed(coordinate_in(full, dim)))


def holds(full: xr.Dataset, dim: str, typed: _Typed) -> bool:
    positions = _positions(full, dim, typed)
    return positions is not None and positions.size > 0


def parse_region(texts: Iterable[str], groups: Groups) -> dict[str, Any]:
    """Return the region of a read. Raises ValueError if it selects nothing in any group."""
    region = _typed(texts, dict.fromkeys(str(dim) for dataset in groups.values() for dim in dataset.dims))
    for dim, typed in region.items():
        datasets = [dataset for dataset in groups.values() if dim in dataset.dims]
        if not any(holds(dataset, dim, typed) for dataset in datasets):
            is_held = _positions(datasets[0], dim, typed) is not None
            fault = "leaves nothing: that dimension" if is_held else "asks for what that dimension does not hold: it"
            raise ValueError(f"--region {dim}={typed} {fault} {describe_extent(datasets[0], dim)}.")
        _warn_of_longitudes(typed, datasets[0].indexes.get(dim))
    return region


def _warn_of_longitudes(typed: _Typed, index: pd.Index | None) -> None:
    """Ends may come in either order, so 350:10 is not the short way round."""
    dim, is_numeric = typed.dim, index is not None and index.dtype.kind in "fiu"
    if not is_numeric or not dim.lower().startswith("lon") or _POSITIONS.fullmatch(typed.text):
        return
    span = _extent(typed.text, index)
    if isinstance(span, slice) and None not in (span.start, span.stop) and span.start - span.stop > 180:
        low, high = span.stop, span.start
        warn(f"This region has {dim} from {low:g} to {high:g}. To go across the seam, write {high:g}:{low + 360:g}.")


def parse_steps(texts: Sequence[str], store: str, storage_options: Mapping[str, Any] | None) -> Any:
    """Return the region of a change to a store."""
    if [text.lower() for text in texts] == ["auto"]:
        return "auto"
    region = _typed(texts, OpenStore(store, storage_options).manifest.all_dims())
    return {dim: "auto" if typed.text.lower() == "auto" else typed for dim, typed in region.items()}
