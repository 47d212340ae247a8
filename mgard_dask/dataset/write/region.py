"""Turns new values for some steps of a store into a change.

Jobs that do this share the store. Of two that write the same steps, the later to commit wins them all.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.dataset.compatibility import Matched
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.dataset.steps import Axis, as_text, changeable_axes, check_whole_tiles, chosen_steps, only_dim
from mgard_dask.dataset.write.metadata import NewMetadata
from mgard_dask.dataset.write.origins import with_supplied
from mgard_dask.errors import Option, StoreError
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.edits import Edit, ReplaceTiles
from mgard_dask.parallel.staging import ReplaceChunks
from mgard_dask.settings.options import Options
from mgard_dask.settings.table import is_auto
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable
from mgard_dask.store.target import Target


class _Replacement(NamedTuple):
    axis: int
    steps: NDArray
    metadata: NewMetadata


def _dim_of_steps(matched: Matched) -> str:
    """The one along which the input is a part of the store. If it is all of it, that along which tiles follow on."""
    dims, partial = dict[str, None](), dict[str, None]()
    for entry in sorted(matched.entries, key=lambda each: -len(each.dims)):
        array, sizes = entry.array, matched.inputs.variables[entry.label].sizes
        axes = [*runs.gaps_of(array), *(array.tiling.axes if isinstance(array, Compressed) else range(len(entry.dims)))]
        dims |= dict.fromkeys(entry.dims[axis] for axis in axes)
        partial |= dict.fromkeys(dim for dim, length in entry.sizes.items() if sizes.get(dim) != length)
    free = [dim for dim in dims if dim not in matched.manifest.dims]
    if len(partial) > 1:
        raise matched.refusal(f"the data is a part of {' and of '.join(map(repr, partial))}. Only one may be partial")
    if not partial and not free:
        raise matched.refusal("its levels coarsen every dimension of this data, so it has no steps")
    return next(iter(partial or free))


def _dim_and_steps(matched: Matched, region: Any) -> tuple[str, Any]:
    if isinstance(region, Mapping) and len(region) > 1:
        region = {dim: wanted for dim, wanted in region.items() if not is_auto(wanted)} or "auto"
    return (_dim_of_steps(matched), "auto") if is_auto(region) else only_dim(matched.manifest, region)


def _located(matched: Matched, axis: Axis, stored: xr.IndexVariable, given: NDArray) -> NDArray:
    """Return the step of each of the data's coordinate values."""
    steps, _ = stored.to_index().get_indexer_non_unique(xr.IndexVariable(axis.dim, given).to_index())
    if len(steps) > len(given):
        raise matched.refusal(f"it has some of these values of {axis.dim!r} more than once. ", *_by_position(axis))
    if (steps < 0).any():
        advice = "Select only the steps that it has. New steps are added with ", Option("append_dim", axis.dim)
        raise matched.refusal(f"it has no {axis.dim}={as_text(given[steps < 0])[0]}. ", *advice)
    return steps


def _by_position(axis: Axis) -> tuple[str, Option]:
    return "Give positions, as in ", Option("region", {axis.dim: slice(24, 48)})


def _steps(matched: Matched, axis: Axis, wanted: Any) -> NDArray:
    """Return the steps of the store that the data goes to, in the order of the data."""
    dim, entries = axis.dim, [entry for entry in axis.entries if entry.label in matched.inputs.variables]
    counts = [matched.variable(entry, dim).sizes[dim] for entry in entries]
    indexes = (entry for entry in entries if entry.is_index and isinstance(entry.array, Plain))
    pairs = [(axis.coordinates[entry.label], matched.variable(entry, dim).values) for entry in indexes]
    if not is_auto(wanted):
        (steps,) = chosen_steps([axis], wanted)
    elif pairs:
        steps = _located(matched, axis, *pairs[0])
    elif set(counts) == {axis.length}:
        steps = np.arange(axis.length)
    else:
        raise matched.refusal(f"the data or the store has no coordinate for {dim!r}. ", *_by_position(axis))
    if other := set(counts) - {len(steps)}:
        raise matched.refusal(Option("region"), f" has {len(steps)} steps of {dim!r}, and the data has {min(other)}")
    for coordinate, given in pairs:
        stored = coordinate.values[steps]
        if (wrong := np.flatnonzero((stored != given) & ((stored == stored) | (given == given)))[:1]).size:
            found = f"step {steps[wrong[0]]} is {dim}={as_text(stored[wrong])[0]}"
            advice = ". Try ", Option("region", "auto")
            raise matched.refusal(found, f", and the data has {as_text(given[wrong])[0]}", *advice)
    if len(np.unique(steps)) < len(steps):
        raise matched.refusal(f"the data has a step of {dim!r} more than once. Give each step once")
    return steps


def _steps_by_axis(matched: Matched, axes: list[Axis], wanted: Any) -> list[tuple[Axis, NDArray]]:
    """A group without a coordinate goes by that of a sibling which comes with it."""
    chosen = [(axis, _steps(matched, axis, wanted)) for axis in axes if axis.coordinates]
    for axis in (axis for axis in axes if not axis.coordinates):
        shared = [steps for other, steps in chosen if axis.may_share_steps_with(other)]
        if any(not np.array_equal(steps, shared[0]) for steps in shared):
            raise matched.refusal(f"the group {axis.group!r} has no coordinate for {axis.dim!r}. ", *_by_position(axis))
        chosen.append((axis, _steps(matched, axis, shared[0] if shared else wanted)))
    return chosen


def _outline(manifest: Manifest, replacements: Mapping[str, _Replacement]) -> list:
    """Return what must stay as it was when a job was planned, or its values would mean something else."""
    outline: list = []
    for entry in manifest.variables:
        array = entry.array
        outline.append((entry.label, array.node, array.key_encoding, array.shape, entry.is_index and array.checksums))
        if (replacement := replacements.get(entry.label)) is None:
            continue
        # The source was put in the order in which the other axes store their steps.
        array = runs.open_along(array, replacement.axis)
        for axis in set(range(len(entry.dims))) - {replacement.axis}:
            outline.append(runs.runs_of(array, axis))
            if isinstance(array, Compressed):
                outline.append(array.tiling.placed(array.tiling.axes.index(axis)))
        if (limits := manifest.limits_of(entry)) and limits.label not in replacements:
            outline.append(limits.array.checksums)
    return outline


def _updated(store: str, planned: list, replacements: Mapping[str, _Replacement], latest: Manifest) -> Manifest:
    if _outline(latest, replacements) != planned:
        raise StoreError(f"Another job has changed the steps, variables or bounds of {store}. Run this one again.")

    def updated(entry: Variable) -> Variable:
        if entry.label not in replacements:
            return entry
        axis, steps, metadata = replacements[entry.label]
        check_whole_tiles(entry, axis, steps)
        return metadata.merged_into(entry)

    return replace(latest, variables=tuple(map(updated, latest.variables)))


def plan_region(target: Target, inputs: Inputs, options: Options) -> Change:
    objects, manifest = target.objects, target.manifest
    matched = Matched.of(objects, manifest, inputs, "write a region of")
    matched.check_known()
    dim, wanted = _dim_and_steps(matched, options.get("region"))
    axes, given = changeable_axes(objects, manifest, dim), matched.inputs.variables
    chosen = _steps_by_axis(matched, [axis for axis in axes if any(e.label in given for e in axis.entries)], wanted)
    matched = matched.with_options(matched.asked(options)).converted(dim)
    raws = (each for each in manifest.variables if dim in each.dims and label_of(each.group, each.raw_of) in given)
    matched = replace(matched, inputs=with_supplied(matched.inputs, manifest, raws))
    replacements, edits, sources = {}, dict[str, Edit](), {}
    for axis, steps in chosen:
        picks = None if (np.diff(steps) > 0).all() else np.argsort(steps)
        steps = np.sort(steps)
        for entry in axis.entries:
            is_located_by = entry.is_index and isinstance(entry.array, Plain)
            if entry.label not in matched.inputs.variables or is_located_by or not steps.size:
                continue
            node, number = entry.array.node, entry.dims.index(dim)
            sources[node] = matched.source(entry, dim, steps, picks)
            edits[node] = (ReplaceChunks if isinstance(entry.array, Plain) else ReplaceTiles)(number, steps)
            replacements[entry.label] = _Replacement(number, steps, NewMetadata.of(entry, matched.variable(entry, dim)))
    if not edits:
        raise matched.refusal(f"the data has no variable with steps along {dim!r}")
    manifest.refuse_to_change(edits)
    matched.check_static(dim)
    update = functools.partial(_updated, objects.name, _outline(manifest, replacements), replacements)
    return Change(target, update, edits, sources)
