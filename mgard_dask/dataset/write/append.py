"""Turns more steps for a store into a change."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mgard_dask.conventions.cf import is_time_dim
from mgard_dask.conventions.dtypes import Storage
from mgard_dask.dataset.compatibility import Matched
from mgard_dask.dataset.inputs import Inputs, is_ascending
from mgard_dask.dataset.steps import as_text, axes_of, values_of
from mgard_dask.dataset.write.adding import plan_addition
from mgard_dask.dataset.write.metadata import NewMetadata
from mgard_dask.dataset.write.origins import with_supplied
from mgard_dask.errors import RESUME, Message, Option, OptionError, StoreError, suggest, warn
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.resuming import Job, find_remainder, plan_write
from mgard_dask.parallel.source import Source
from mgard_dask.settings.options import Options
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable, is_within
from mgard_dask.store.objects import Objects
from mgard_dask.store.target import Target
from mgard_dask.upstream.xarray import is_in_memory


def _stored_length(array: Plain | Compressed, axis: int) -> int:
    return array.shape[axis] if isinstance(array, Plain) else array.tiling.shape[array.tiling.axes.index(axis)]


def _start(array: Plain | Compressed, axis: int, back: int = 0) -> tuple[int, ...]:
    return tuple((_stored_length(array, axis) - back) * (each == axis) for each in range(len(array.shape)))


def _extended(array: Plain | Compressed, axis: int, added: int) -> Plain | Compressed:
    if isinstance(array, Plain):
        return runs.with_runs(replace(array, checksums=""), axis, [*runs.runs_of(array, axis), (0, added)])
    place = array.tiling.axes.index(axis)
    slot = array.tiling.free_slot(place)
    longer = (*runs.runs_of(array, axis), (slot * array.tiling.tile[place], added))
    return runs.with_segments(array, axis, [*array.tiling.placed(place), (slot, added)], longer)


def _is_last_write(array: Plain | Compressed, axis: int, added: int) -> bool:
    """Whether the last steps, so many of them, can be all that one append wrote."""
    length = array.shape[axis]
    if added > length or (last := runs.taken(runs.runs_of(array, axis), [(length - added, length)]))[1:]:
        return False
    if isinstance(array, Plain):
        return last[0][0] != runs.GAP
    place = array.tiling.axes.index(axis)
    return last == tuple((slot * array.tiling.tile[place], n) for slot, n in array.tiling.placed(place)[-1:])


def _ends_with(target: Target, entries: list[Variable], sources: dict[str, Source], dim: str) -> bool:
    """Whether the last write to these variables added these very values."""
    tails = {}
    for entry in (entry for entry in entries if entry.array.node in sources):
        array, axis, source = entry.array, entry.dims.index(dim), sources[entry.array.node]
        if not _is_last_write(array, axis, source.data.shape[axis]):
            return False
        tails[array.node] = replace(source, start=_start(array, axis, source.data.shape[axis]))
    edits, differing = find_remainder(target, Job(target.manifest, tails))
    if not differing and any(edit.blocks for edit in edits.values()):
        advice = "Compress the whole source with ", RESUME, " to repair it."
        raise StoreError(Message(f"{target.objects.name} already has this data, but some of it is damaged. ", *advice))
    if not differing and not any(entry.is_coordinate for entry in entries):
        warn(
            f"{target.objects.name} already ends with these values, so nothing is appended. It has no coordinate along "
            f"{dim!r} to tell a finished job from new steps that are equal. If they are new, append them without ",
            Option("resume"),
            ".",
        )
    return not differing


class _Order:
    """How new values of a dimension coordinate follow the stored ones."""

    def __init__(self, objects: Objects, entry: Variable, variable: xr.Variable) -> None:
        def index(values: Any) -> pd.Index:
            return xr.IndexVariable(entry.name, values).to_index()

        self._dim, self._new = entry.name, index(variable.values)
        self._is_time = is_time_dim(xr.Dataset(coords={entry.name: variable}), entry.name)
        # Only the last value is read where that settles it, so that an append costs the same however long the store.
        last = values_of(objects, entry, slice(-1, None))
        self._follows = is_ascending(xr.IndexVariable(entry.name, np.concatenate([last, variable.values])))
        self.is_ascending = entry.is_ascending and self._follows
        stored = index(last if self.is_ascending else values_of(objects, entry))
        self.repeated = variable.values[self._new.isin(stored)][:1]
        if self._follows and not self.is_ascending:
            self.is_ascending = is_ascending(xr.IndexVariable(entry.name, stored))

    def warn(self, store: str) -> None:
        if self._new.has_duplicates:
            (value,) = as_text(np.asarray(self._new[self._new.duplicated()][:1]))
            warn(
                f"The new data has {self._dim}={value} more than once, so {store} will repeat it. Remove the extra "
                "steps by position with `mgard-dask drop`, and sort the rest with `mgard-dask compact`."
            )
        elif self._is_time and not self._follows:
            warn(
                f"The new steps leave {self._dim!r} out of order in {store}, so that ranges of it cannot be selected. "
                "`mgard-dask compact` sorts it, with no source and no change of a value."
            )


def check_append_dim(objects: Objects, manifest: Manifest, dim: Any) -> None:
    refused, dims = f"Cannot append to {objects.name}: ", manifest.all_dims()
    if not isinstance(dim, str) or dim not in dims:
        advice = "Make it one with expand_dims." if dim in list(manifest.shapes()) else suggest(dim, dims)
        raise OptionError(refused, Option("append_dim", dim), f" is not one of its dimensions. {advice}")
    if dim in manifest.dims:
        raise OptionError(refused, f"its levels coarsen {dim!r}. Write it anew with dims that leave {dim!r} out.")


def _growing(matched: Matched, dim: str) -> list[Variable]:
    """Return the variables along `dim` in the groups that the data has steps for."""
    axes = axes_of(matched.objects, matched.manifest, dim)
    given = [axis for axis in axes if any(entry.label in matched.inputs.variables for entry in axis.entries)]
    return [entry for axis in given or axes for entry in axis.entries]


def _plan_new_group(target: Target, inputs: Inputs, options: Options) -> Change:
    change, dim, group = plan_addition(target, inputs, options), options.get("append_dim"), options.get("group")
    check_append_dim(target.objects, draft := change.updated(target.manifest), dim)
    if not any(is_within(axis.group, group) for axis in axes_of(target.objects, draft, dim)):
        fault = f" would have no steps of {dim!r} that are its own. Add it with "
        raise OptionError(Option("group", group), fault, Option("mode", "a"), ".")
    return change


def plan_append(target: Target, inputs: Inputs, options: Options) -> Change:
    """With `resume`, data that the store already ends with makes a change that has nothing to write."""
    objects, manifest, dim = target.objects, target.manifest, options.get("append_dim")
    if options.has_a_bound and options.get("group", "") not in (group.path for group in manifest.groups):
        return _plan_new_group(target, inputs, options)
    check_append_dim(objects, manifest, dim)
    matched = Matched.of(objects, manifest, inputs, "append to")
    matched.check_known()
    matched = matched.with_options(matched.asked(options)).converted(dim)
    growing = _growing(matched, dim)
    matched = replace(matched, inputs=with_supplied(matched.inputs, manifest, growing))
    entries, sources, orders = manifest.by_label(), {}, dict[str, _Order]()
    for entry in growing:
        if entry.limits_of and entry.label not in matched.inputs.variables:
            varies = f"the bound of {entry.limits_of!r} varies along {dim!r}. Give that of the new steps as "
            raise matched.refusal(varies, Option("abs_error"))
        if entry.label not in matched.inputs.variables:
            raise matched.refusal(f"the new data lacks {entry.label!r}, which runs along {dim!r} too")
        variable, axis = matched.variable(entry, dim), entry.dims.index(dim)
        if not variable.sizes[dim]:
            continue
        sources[entry.array.node] = matched.source(entry, dim, start=_start(entry.array, axis))
        merged = NewMetadata.of(entry, variable).merged_into(entry)
        if isinstance(entry.array, Plain) and (is_in_memory(variable) or entry.is_index):
            # Values that do not fit are refused here, before any write.
            Storage.from_json(merged.storage).to_stored(variable.values)
            if entry.is_index:
                orders[entry.group] = _Order(objects, entry, variable)
                merged = replace(merged, is_ascending=orders[entry.group].is_ascending)
        entries[entry.label] = replace(merged, array=_extended(merged.array, axis, variable.sizes[dim]))
    manifest.refuse_to_change(sources)
    matched.check_static(dim)
    repeated = [value for order in orders.values() for value in order.repeated]
    # Without a coordinate, only the values can show that the job to be resumed had finished.
    may_be_done = repeated or not (orders or target.unfinished())
    if not sources or (target.resume and may_be_done and _ends_with(target, growing, sources, dim)):
        return Change(target, manifest)
    if repeated:
        advice = "Select only what is new, or replace those steps with ", Option("region", "auto")
        raise matched.refusal(f"it already has {dim}={repeated[0]}. ", *advice)
    for order in orders.values():
        order.warn(objects.name)
    draft = replace(manifest, variables=tuple(entries.values()))
    return plan_write(target, Job(draft, sources, coordinates=matched.inputs.coordinates_digest(dim)))
