"""Gives the variables of a job their meshes: from their own positions, from a grid file, or from the store."""

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from mgard_dask.coding.bounds.norms import SobolevBound
from mgard_dask.coding.mesh.cells import ANGLES, Cells
from mgard_dask.coding.mesh.memory import BYTES_PER_CELL, LIMIT_VARIABLE, stencil_limit
from mgard_dask.conventions import cf
from mgard_dask.conventions.positions import (
    Positions,
    as_coordinates,
    cells_at,
    find_positions,
    looks_like_mesh,
    with_fesom_names,
)
from mgard_dask.conventions.renaming import unused
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.errors import Option, OptionError, warn
from mgard_dask.settings.options import Options
from mgard_dask.settings.variable import VariableSettings
from mgard_dask.store.chunks import read_plain, stored_cells
from mgard_dask.store.format.manifest import Manifest, Plain
from mgard_dask.store.objects import Objects

_FEWEST_CELLS = 64
_FEWEST_TO_MENTION = 10_000


def _opened(path: str | os.PathLike) -> xr.Dataset:
    try:
        return xr.open_dataset(os.path.expanduser(path), decode_times=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        reason = "does not exist" if isinstance(error, FileNotFoundError) else "cannot be read as netCDF or Zarr"
        advice = " Give the model's grid file, or open it and give the Dataset."
        raise OptionError(Option("mesh", os.fspath(path)), f" {reason}.", advice) from error


def _coordinates(grid: xr.Dataset, own: Hashable, positions: Positions, dim: Hashable) -> dict[str, xr.Variable]:
    """Those of the grid's dim `own`, along the data's `dim`. Their bounds are left behind."""
    if positions.kind == ANGLES and len(positions.names) == 2:
        given = {name: grid.variables[name] for name in positions.names}
        labels = ("standard_name", "long_name", "units")
        return {
            name: xr.Variable(dim, each.values, {key: each.attrs[key] for key in labels if key in each.attrs})
            for name, each in given.items()
        }
    return as_coordinates(grid, own, positions, dim)


def _matched(dataset: xr.Dataset, grid: xr.Dataset, found: Mapping[Hashable, Positions]) -> dict[Hashable, Hashable]:
    """For dims of the data, the grid's dim of that length. Files seldom agree on the names."""
    pairs, times = {}, cf.time_dims(dataset)
    for dim in dict.fromkeys(dim for each in dataset.data_vars.values() for dim in each.dims if dim not in times):
        if fitting := [own for own in found if grid.sizes[own] == dataset.sizes[dim]]:
            pairs[dim] = dim if dim in fitting else fitting[0]
        elif dim in found:
            raise _wrong_length(grid, found, {dim: dataset.sizes[dim]})
    return pairs


def _wrong_length(grid: xr.Dataset, found: Mapping, sizes: Mapping) -> OptionError:
    theirs, ours = (
        ", ".join(f"{n} along {dim!r}" for dim, n in each.items())
        for each in ({dim: grid.sizes[dim] for dim in found}, sizes)
    )
    return OptionError(
        Option("mesh"), f" has positions for {theirs}, and the data has {ours}. Give the data's own grid."
    )


def _with_grid(inputs: Inputs, grid: xr.Dataset) -> Inputs:
    if not (found := find_positions(grid)):
        advice = "It needs a longitude and a latitude along one dimension, a UGRID topology or a HEALPix grid mapping."
        raise OptionError(Option("mesh"), f" holds no positions of cells. {advice}")
    datasets, meshes = dict(inputs.own), {}
    for path, dataset in inputs.own.items():
        for dim, own in _matched(dataset, grid, found).items():
            names = []
            for name, variable in _coordinates(grid, own, found[own], dim).items():
                if name not in datasets[path].variables or not variable.equals(datasets[path].variables[name]):
                    name = unused(name, [*datasets[path].variables, *datasets[path].dims])
                    datasets[path] = datasets[path].assign_coords({name: variable})
                names.append(name)
            turn = found[own].scale if tuple(names) == found[own].names else None
            meshes[path, dim] = Positions(ANGLES, tuple(names), turn, is_planar=found[own].is_planar)
    if not meshes:
        sizes = {dim: n for each in inputs.own.values() for dim, n in each.sizes.items()}
        raise _wrong_length(grid, found, dict(sorted(sizes.items(), key=lambda each: -each[1])[:2]))
    result = Inputs(
        datasets[""] if len(datasets) == 1 else xr.DataTree.from_dict({f"/{k}": v for k, v in datasets.items()})
    )
    result.meshes = meshes
    return result


def inputs_with_mesh(data: Any, options: Options) -> Inputs:
    """The data, with the positions from a grid file as coordinates, so that the store will not need that file."""
    inputs, mesh = Inputs(data, options.get("group")), options.get("mesh", False)
    if mesh is False:
        return inputs
    if isinstance(mesh, xr.Dataset):
        return _with_grid(inputs, with_fesom_names(mesh))
    with _opened(mesh) as grid:
        return _with_grid(inputs, with_fesom_names(grid))


class Found(NamedTuple):
    cells: Cells
    nodes: tuple[str, ...]  # Of the lossless variables that hold `cells.values`.


@dataclass
class Meshes:
    """Finds the mesh of each lossy variable. Positions are read once for all of them."""

    inputs: Inputs
    nodes: Mapping[tuple[str, str], str]
    is_lossy: Callable[[str], bool]
    store: tuple[Objects, Manifest] | None  # The one that is given more variables.
    _known: dict[tuple[str, str], Found | None] = field(default_factory=dict)

    def of(self, label: str, coarsened: tuple[str, ...], settings: VariableSettings) -> Found | None:
        variable, path = self.inputs.variables[label], self.inputs.places[label][0]
        dims = [str(dim) for dim in variable.dims if dim in coarsened]
        is_wanted = settings.mesh and settings.choices.allow_mesh and not settings.bounds.get(SobolevBound)
        if not is_wanted or len(dims) != 1 or variable.sizes[dims[0]] < _FEWEST_CELLS:
            return None
        if (place := (path, dims[0])) not in self._known:
            self._known[place] = found = self._find(*place, variable)
            if found and (needed := BYTES_PER_CELL * found.cells.count) > stencil_limit():
                warn(
                    f"The weights of the mesh along {dims[0]!r} take {needed / 1e6:.0f} MB, and a process keeps "
                    f"{stencil_limit() / 1e6:.0f} MB. The rest are worked out again for each tile, which is many times "
                    f"slower. Raise {LIMIT_VARIABLE} where the tasks run, or put more steps in a ",
                    *(Option("tile"), "."),
                )
        return self._known[place]

    def _find(self, path: str, dim: str, variable: xr.Variable) -> Found | None:
        count, stored = variable.sizes[dim], self.store[1].compressed() if self.store else []
        for entry, array in stored:
            if self.store and array.mesh and (entry.group, entry.dims[array.tiling.axes[-1]]) == (path, dim):
                return (
                    Found(stored_cells(self.store[0], array), array.mesh.nodes)
                    if array.tiling.shape[-1] == count
                    else None
                )
        parts = path.split("/") if path else []
        for group in ("/".join(parts[:depth]) for depth in range(len(parts), -1, -1)):
            dataset = self.inputs.with_inherited[group]
            positions = self.inputs.meshes.get((group, dim)) or find_positions(dataset).get(dim)
            if (
                positions
                and dataset.sizes[dim] == count
                and all((group, name) in self.nodes for name in positions.names)
            ):
                return self._read(group, positions, count)
        if count >= _FEWEST_TO_MENTION and looks_like_mesh(dim, variable):
            warn(
                f"The cells along {dim!r} have no positions, so they are coded as a line. With their grid file as ",
                *(Option("mesh"), ", fields typically take 25 to 50% fewer bytes, and previews are maps. "),
                "The store then holds the positions too. ",
                *(Option("mesh", False), " keeps the line without this warning."),
            )
        return None

    def _read(self, group: str, positions: Positions, count: int) -> Found | None:
        """None unless every bit of the positions will be in the store."""
        nodes, values = tuple(self.nodes[group, name] for name in positions.names), []
        stored = self.store[1].arrays() if self.store else {}
        for name, node in zip(positions.names, nodes, strict=True):
            array = stored.get(node)
            if self.store and isinstance(array, Plain) and not array.runs:
                values.append(read_plain(self.store[0], array, [slice(None)] * len(array.shape)))
            elif array is None and not self.is_lossy(label_of(group, name)):
                values.append(self.inputs.variables[label_of(group, name)].values)
            else:
                return None
        return Found(cells_at(positions, count, values), nodes)
