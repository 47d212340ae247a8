"""What an export needs beyond `open_dataset`: how the source file held each variable, and what was lost."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from mgard_dask.coding.bounds.norms import SobolevBound
from mgard_dask.conventions.lineage import BOUNDS_ATTRIBUTE, added_up, earlier_error, recorded_bounds
from mgard_dask.conventions.origin import LEVEL, LOSSY, ORIGIN, GroupOrigin, Origin
from mgard_dask.conventions.packing import numbers_in
from mgard_dask.dataset.read.lazy import OpenStore, tier_of
from mgard_dask.store.format.manifest import Compressed, is_within


def with_origins(opened: OpenStore, path: str, dataset: xr.Dataset) -> xr.Dataset:
    """Move what the store knows of the source file into the encodings of a group opened with `raw=True`."""
    visible = [each for each in opened.manifest.variables if is_within(path, each.group)]
    # A group's own variables take the place of inherited ones, and all keep the order of the file.
    entries = {each.name: each for each in visible if each.group != path and each.is_index}
    own = {each.name: each for each in visible if each.group == path}
    entries = {name: each for name, each in entries.items() if name not in own} | own
    raws = {each.raw_of: dataset.variables.get(name) for name, each in own.items() if each.raw_of}
    variables = {}
    for name, entry in entries.items():
        if name in dataset.variables and not entry.owner:
            variables[name] = variable = dataset.variables[name].copy(deep=False)
            if entry.origin:
                variable.encoding[ORIGIN] = dataclasses.replace(Origin.from_json(entry.origin), raw=raws.get(name))
    result = xr.Dataset(variables, attrs=dataset.attrs).set_coords(
        [name for name in variables if name in dataset.coords]
    )
    origin = opened.group(path).origin
    result.encoding = dataset.encoding | ({ORIGIN: GroupOrigin.from_json(origin)} if origin else {})
    return result


def with_provenance(opened: OpenStore, path: str, dataset: xr.Dataset, level: int, abs_error: Any) -> xr.Dataset:
    """Record in attributes each lossy variable's bounds at the tier that was read, and the level if it is coarse."""
    dataset, down, finest = dataset.copy(), opened.steps_down(level), opened.manifest.levels
    coarse = {LEVEL: np.int32(finest - down)} if down else {}
    for entry in opened.manifest.variables:
        if entry.group != path or entry.name not in dataset.variables:
            continue
        recorded = recorded_bounds(variable := dataset.variables[entry.name])
        # A source that was itself a store has left no attribute. An exact copy of a file gets none that it lacked.
        in_file = xr.Variable((), 0, variable.attrs | (Origin.from_json(entry.origin).attrs if entry.origin else {}))
        is_copy = not isinstance(entry.array, Compressed) and earlier_error(in_file) >= entry.earlier_error
        if entry.earlier_error > added_up(*recorded) and not is_copy:
            variable.attrs[BOUNDS_ATTRIBUTE] = np.array([entry.earlier_error])
        if not isinstance(entry.array, Compressed):
            continue
        bounds = entry.array.bounds
        tolerances = bounds.tolerances(tier_of(entry, entry.array, abs_error))
        if not all(tolerances.values()):
            tolerances = {}
        elif sobolev := bounds.get(SobolevBound):
            tolerances["sobolev_index"] = sobolev.smoothness
        for option, bound in tolerances.items():
            # A file that was itself an export has the bounds of its earlier compressions, whose errors remain.
            earlier = numbers_in(variable.attrs.get(f"mgard_{option}"))
            variable.attrs[f"mgard_{option}"] = np.append(earlier, bound) if earlier.size else np.float64(bound)
        if tolerances and "abs_error" not in tolerances and BOUNDS_ATTRIBUTE in variable.attrs:
            variable.attrs[BOUNDS_ATTRIBUTE] = np.append(variable.attrs[BOUNDS_ATTRIBUTE], np.inf)
        if tolerances or (down and any(bounds.tolerances(0).values())):
            variable.attrs |= coarse
            variable.encoding[LOSSY] = True
    if down:
        note = f"A preview at level {finest - down} of 0 to {finest}. Error bounds hold only at level {finest}."
        dataset.attrs = dataset.attrs | coarse | {"mgard_comment": note}
    return dataset
