"""What a user hands in, as datasets by group and as sources for the task graphs."""

import copy
import hashlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.conventions.areas import cell_areas
from mgard_dask.conventions.dtypes import describe
from mgard_dask.conventions.positions import Positions
from mgard_dask.conventions.renaming import renamed
from mgard_dask.conventions.validity import with_unpacked_limits
from mgard_dask.parallel.source import Source
from mgard_dask.store.objects import Objects
from mgard_dask.upstream.xarray import is_in_memory

Data = xr.Dataset | xr.DataArray | xr.DataTree


def label_of(group: str, name: object) -> str:
    return f"{group}/{name}" if group else str(name)


class Inputs:
    def __init__(self, data: Data, group: str | None = None) -> None:
        """With `group`, the data lies at that path, below groups that are empty."""
        if isinstance(data, xr.DataArray):
            name = "data" if data.name is None else data.name
            if name in data.coords:
                raise ValueError(f"The DataArray shares the name {name!r} with one of its coordinates. Rename it.")
            data = data.to_dataset(name=name)
        if isinstance(data, xr.DataTree):
            nodes = {"" if node is data else node.relative_to(data): node for node in data.subtree}
            self.own = {path: node.to_dataset(inherit=not path) for path, node in nodes.items()}
            self.with_inherited = {path: node.to_dataset() for path, node in nodes.items()}
        elif isinstance(data, xr.Dataset):
            self.own = self.with_inherited = {"": data}
        else:
            raise TypeError(
                f"Expected a Dataset, a DataArray or a DataTree, not {type(data).__name__}. Wrap an array in "
                "xarray.DataArray, or use mgard_dask.encode for a single buffer."
            )
        if group:
            parts = group.split("/")
            above = {"/".join(parts[:depth]): xr.Dataset() for depth in range(len(parts))}
            self.own, self.with_inherited = (
                above | {f"{group}/{path}".rstrip("/"): dataset for path, dataset in datasets.items()}
                for datasets in (self.own, self.with_inherited)
            )
        self.meshes: dict[tuple[str, Hashable], Positions] = {}  # By group and dim, those from a grid file.
        self.varying_bounds: list[tuple[tuple, int]] = []  # The dims and the digest of each.
        self._areas: dict[tuple, xr.Variable] = {}
        self.places: dict[str, tuple[str, str]] = {}
        self.variables: dict[str, xr.Variable] = {}
        for path, dataset in self.own.items():
            for name, variable in dataset.variables.items():
                for each in (name, *variable.dims):
                    if not isinstance(each, str):
                        raise ValueError(f"The name {each!r} is not text. Rename that variable or dimension.")
                self.places[label_of(path, name)] = path, str(name)
                self.variables[label_of(path, name)] = with_unpacked_limits(variable)

    def changed(self, variables: Mapping[tuple[str, str], xr.Variable | None]) -> "Inputs":
        """A copy with the variables at these groups and names added, replaced or, for None, left out."""
        result = copy.copy(self)
        merged = self.variables | {label_of(*place): each for place, each in variables.items()}
        places = self.places | {label_of(*place): place for place in variables}
        result.variables = {label: each for label, each in merged.items() if each is not None}
        result.places = {label: places[label] for label in result.variables}
        return result

    def renamed(self, path: str, names: Mapping[Any, str]) -> "Inputs":
        """A copy with other names for some variables of a group, which must not be inherited ones."""
        dataset = renamed(self.own[path], names)
        gone = {(path, name): None for name in names}
        result = self.changed(gone | {(path, str(k)): with_unpacked_limits(v) for k, v in dataset.variables.items()})
        result.own = self.own | {path: dataset}
        result.with_inherited = self.with_inherited | {path: renamed(self.with_inherited[path], names)}
        return result

    @property
    def dims(self) -> dict[str, tuple]:
        return {label: variable.dims for label, variable in self.variables.items()}

    def areas(self, group: str, dims: tuple[str, ...], measures: str) -> xr.Variable:
        """Those of `cell_areas`, found once for all the variables on a grid."""
        if (key := (group, dims, measures)) not in self._areas:
            self._areas[key] = cell_areas(self.with_inherited[group], dims, measures)
        return self._areas[key]

    def coordinates_digest(self, along: str | None = None) -> str:
        """By this a resumed job knows its source. It covers the bounds that vary, or those that do `along` a dim."""
        bounds = (f"{own:x}" for dims, own in self.varying_bounds if along is None or along in dims)
        digest = hashlib.sha256("".join(bounds).encode())
        for label, variable in self.variables.items():
            if isinstance(variable, xr.IndexVariable):
                stored = describe(label, variable).to_stored(variable.values)
                digest.update(ascii(stored.tolist()).encode() if stored.dtype == object else stored.tobytes())
        return digest.hexdigest()

    def refuse_as_target(self, target: Objects, is_replaced: bool) -> None:
        """The source must outlive the job."""
        holders: list[Any] = [*self.own.values(), *self.variables.values()]
        names = {each.encoding["source"] for each in holders if isinstance(each.encoding.get("source"), str)}
        place = target.location
        for name in names:
            path = Path(name).resolve()
            if isinstance(place, Path) and (path.is_relative_to(place) or place.is_relative_to(path)) and path.exists():
                raise ValueError(f"The target {target.name} would overwrite the source {name}. Choose another.")
        lazy = [variable for variable in self.variables.values() if not is_in_memory(variable)]
        if is_replaced and any(source_of(variable).reads_from(place) for variable in lazy):
            raise ValueError(
                f"The target {target.name} is the source, which is still being read. Choose another target."
            )


class _InFile:
    """A variable that xarray reads lazily, without Dask."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable, self.shape, self.dtype, self.ndim = (
            variable,
            variable.shape,
            variable.dtype,
            variable.ndim,
        )

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray:
        return self._variable[key].values


def source_of(variable: xr.Variable, **details: Any) -> Source:
    if variable.chunks is not None:
        return Source(variable.data, tuple(max(*blocks, 1) for blocks in variable.chunks), **details)
    if is_in_memory(variable):
        return Source(np.asarray(variable.values), **details)
    preferred: Mapping = variable.encoding.get("preferred_chunks") or {}
    chunks = tuple(max(min(int(np.max(preferred.get(dim, 1))), n), 1) for dim, n in variable.sizes.items())
    return Source(_InFile(variable), chunks if preferred else None, **details)


def is_ascending(variable: xr.Variable) -> bool:
    """Whether each value of a dimension coordinate is greater than the one before."""
    if not isinstance(variable, xr.IndexVariable):
        return False
    index = variable.to_index()
    is_ordered = index.dtype.kind in "fiumM" or isinstance(index, xr.CFTimeIndex)
    return is_ordered and index.is_monotonic_increasing and index.is_unique and not index.hasnans
