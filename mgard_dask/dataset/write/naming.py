"""Gives the coordinates of new data the names and groups that they have in a store."""

import re
from collections.abc import Iterator

import xarray as xr

from mgard_dask.conventions.cf import bounds_parents, text_of
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.store.format.manifest import Manifest, is_within


def linked_names(encoding: dict) -> list[str] | None:
    """Return the coordinates that a variable's encoding names, or None if it does not say."""
    return text.split() if isinstance(text := encoding.get("coordinates"), str) else None


def scalar_coordinates(dataset: xr.Dataset) -> Iterator[tuple[str, xr.Variable]]:
    """Yield those that are not times. A temperature at 2 m and a wind at 10 m each bring a `height`."""
    for name, variable in dataset.coords.variables.items():
        if not variable.ndim and variable.dtype.kind not in "mMO" and " since " not in text_of(variable, "units"):
            yield str(name), variable


def with_scalars_renamed(inputs: Inputs, path: str, names: dict[str, str]) -> Inputs:
    names = {old: new for old, new in names.items() if old != new}
    cells = bounds_parents(inputs.own[path])
    names |= {str(bounds): f"{names[str(name)]}_bnds" for bounds, name in cells.items() if name in names}
    result = [names.get(str(name), name) for name in inputs.own[path].variables]
    return inputs.renamed(path, names) if names and len(set(result)) == len(result) else inputs


def _with_stored_scalars(inputs: Inputs, manifest: Manifest) -> Inputs:
    """Where two variables brought a scalar of one name, the store has numbered them, as in `height_2`."""
    entries = manifest.by_label()
    for path, dataset in inputs.own.items():
        names = {}
        for name, _ in scalar_coordinates(dataset):
            family, stored = re.escape(re.sub(r"_\d+$", "", name)) + r"(_\d+)?", set()
            for user, variable in dataset.data_vars.variables.items():
                if (entry := entries.get(label_of(path, user))) and name in (linked_names(variable.encoding) or [name]):
                    stored |= {each for each in linked_names(entry.encoding) or [name] if re.fullmatch(family, each)}
            if len(stored) == 1 and label_of(path, *stored) in entries:
                names[name] = stored.pop()
        inputs = with_scalars_renamed(inputs, path, names)
    return inputs


def with_stored_names(inputs: Inputs, manifest: Manifest) -> Inputs:
    """A dimension coordinate may also stand in a group above or below the one where the store has it."""
    inputs, labels = _with_stored_scalars(inputs, manifest), manifest.by_label()
    indexes = [entry for entry in manifest.variables if entry.is_index and entry.group in inputs.own]
    for label, variable in inputs.variables.items():
        path, name = inputs.places[label]
        if label in labels or variable.dims != (name,):
            continue
        above = [entry for entry in indexes if entry.name == name and is_within(path, entry.group)]
        below = [entry for entry in indexes if entry.name == name and is_within(entry.group, path)]
        if not all(inputs.variables.get(entry.label, variable).equals(variable) for entry in above):
            raise ValueError(f"The groups of the new data differ in {name!r}, which they share in the store.")
        moved: dict[tuple[str, str], xr.Variable | None] = {(entry.group, name): variable for entry in above + below}
        is_needed_here = any(name in each.dims for each in inputs.own[path].data_vars.values())
        if above or (below and not is_needed_here):
            moved[path, name] = None
        inputs = inputs.changed(moved)
    return inputs
