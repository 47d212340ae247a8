"""Turns more variables for a store into a change."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mgard_dask.conventions.dtypes import Storage
from mgard_dask.conventions.renaming import numbered
from mgard_dask.conventions.rounding import rounding_difference
from mgard_dask.dataset.compatibility import Matched
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.dataset.steps import coordinate_of, values_of
from mgard_dask.dataset.write.naming import linked_names, scalar_coordinates, with_scalars_renamed
from mgard_dask.dataset.write.plan import blanket_labels, draft_job
from mgard_dask.errors import Option, warn
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.resuming import plan_write
from mgard_dask.settings.options import Options
from mgard_dask.settings.variable import BOUND_OPTIONS, EXACT, THRESHOLDS
from mgard_dask.store.chunks import read_plain
from mgard_dask.store.format.manifest import Manifest, Plain, Variable, is_within, with_key_encoding
from mgard_dask.store.format.zarr_json import ROOT
from mgard_dask.store.target import Target


def _holds(target: Target, entry: Variable, scalar: xr.Variable) -> bool:
    if not isinstance(entry.array, Plain) or entry.dims:
        return False
    stored = Storage.from_json(entry.storage).from_stored(read_plain(target.objects, entry.array, []))
    return xr.Variable((), stored).equals(scalar) or rounding_difference(stored, scalar.values) is not None


def _with_own_scalars(target: Target, inputs: Inputs) -> Inputs:
    """Number the scalar coordinates of new variables whose names the store has for something else."""
    entries = target.manifest.by_label()
    for path, dataset in inputs.own.items():
        dims = {dim for entry in entries.values() if is_within(path, entry.group) for dim in entry.dims}
        known = [each for name, each in dataset.data_vars.variables.items() if label_of(path, name) in entries]
        names = {}
        for name, scalar in scalar_coordinates(dataset):
            if any(name in (linked_names(variable.encoding) or [name]) for variable in known if variable.ndim > 1):
                continue
            for candidate in numbered(name):
                entry = entries.get(label_of(path, candidate))
                is_free = candidate not in dims and (candidate == name or candidate not in dataset.variables)
                if is_free and (entry is None or _holds(target, entry, scalar)):
                    names[name] = candidate
                    break
        inputs = with_scalars_renamed(inputs, path, names)
    return inputs


def _with_links(entry: Variable, others: tuple[Variable, ...]) -> Variable:
    """Name the variable's own coordinates, or xarray would give it every scalar of its group."""
    if entry.is_coordinate or entry.owner or entry.origin or "coordinates" in entry.encoding | entry.attributes:
        return entry
    coordinates = (each for each in others if each.is_coordinate and not each.is_index and each.group == entry.group)
    names = " ".join(each.name for each in coordinates if set(each.dims) <= set(entry.dims))
    return replace(entry, encoding=entry.encoding | {"coordinates": names or None})


def _check_fit(matched: Matched, target: Target, added: Manifest) -> None:
    for entry in added.variables:
        for dim, length in entry.sizes.items():
            coordinate = coordinate_of(matched.manifest, dim, entry.group)
            if coordinate and coordinate.array.shape != (length,):
                stored = coordinate.array.shape[0]
                raise matched.refusal(f"{entry.label!r} has {length} steps of {dim!r}, and the store has {stored}")
        below = (each for each in matched.manifest.variables if each.is_index and is_within(each.group, entry.group))
        for other in (each for each in below if entry.is_index and each.name == entry.name):
            if not np.array_equal(values_of(target.objects, other), matched.inputs.variables[entry.label].values):
                raise matched.refusal(f"{other.label!r} differs from {entry.label!r} above it. Add these to a group")
    ours = {node for token in target.seen.tokens.values() for node in token.nodes}
    ours |= {group.node for group in matched.manifest.groups}  # The commit's check has better words for that.
    new = [entry for entry in added.variables if entry.array.node not in ours]
    for entry, found in zip(new, target.objects.get_many([(f"{e.array.node}/{ROOT}", None) for e in new]), strict=True):
        if found is not None:
            raise matched.refusal(f"another program has put an array at {entry.array.node!r}. Rename {entry.label!r}")


def _warn_of_kept_bounds(matched: Matched, options: Options) -> None:
    asked = matched.asked(options)
    for entry, array in matched.manifest.compressed():
        own, kept = asked[entry.label], array.bounds.tolerances()
        for option, _, _ in matched.differences(entry, own):
            is_met = option in kept and own[option] and kept[option] <= own[option].tolerance()
            if option in (*BOUND_OPTIONS, EXACT, THRESHOLDS) and own[option] and not is_met:
                what = "looser bound" if option in kept else f"own bounds and does not get this {option}"
                warn(f"{matched.objects.name} already has {entry.label!r}, which keeps its {what}.")


def plan_addition(target: Target, inputs: Inputs, options: Options) -> Change:
    """Variables that the store has must be the same, and are left alone. With `resume`, that may be all of them."""
    manifest, named = target.manifest, _with_own_scalars(target, inputs)
    matched = Matched.of(target.objects, manifest, named, "add variables to")
    known = matched.converted()
    _warn_of_kept_bounds(matched, options)
    if different := known.differing(known.entries):
        first = max(different, key=lambda each: each.is_coordinate)  # Other steps explain any other values.
        label = first.label
        if first.is_coordinate:
            raise matched.refusal(f"the grids differ: {label!r} has other values than in the store")
        advice = "Replace its steps with ", Option("region", "auto"), ", or remove it first with `mgard-dask drop`"
        raise matched.refusal(f"it already has {label!r}, with other values. ", *advice)
    new = matched.inputs.changed({(entry.group, entry.name): None for entry in matched.entries})
    if not new.variables:
        if target.resume:
            return Change(target, manifest)
        raise matched.refusal("it already has all of these. To add steps, give ", Option("append_dim"))
    stored_dims = {entry.label: entry.dims for entry in manifest.variables}
    asked = options.by_variable(matched.inputs.dims, blanket_labels(matched.inputs, options), stored_dims)
    job = draft_job(new, options, (target.objects, manifest), asked)
    _check_fit(matched, target, added := with_key_encoding(job.draft, manifest.key_encoding))
    old, fresh = manifest.variables, added.variables
    if named is not inputs:
        old = tuple(_with_links(entry, manifest.variables) for entry in old)
        fresh = tuple(_with_links(entry, (*matched.entries, *added.variables)) for entry in fresh)
    paths = {group.path for group in manifest.groups}
    groups = (*manifest.groups, *(group for group in added.groups if group.path not in paths))
    draft = replace(manifest, dims=added.dims, levels=added.levels, groups=groups, variables=(*old, *fresh))
    return plan_write(target, replace(job, draft=draft))
