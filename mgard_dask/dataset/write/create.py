"""`create`, which writes a store whose steps are yet to be filled."""

import math
from dataclasses import replace
from typing import Any, Unpack

from mgard_dask.conventions import cf
from mgard_dask.dataset.inputs import Data, Inputs, label_of
from mgard_dask.dataset.write.compress import target_for
from mgard_dask.dataset.write.meshes import inputs_with_mesh
from mgard_dask.dataset.write.plan import draft_job
from mgard_dask.dataset.write.repairing import plan_repair
from mgard_dask.errors import Option, OptionError, suggest
from mgard_dask.parallel.change import execute
from mgard_dask.parallel.prepass import settle, with_settled
from mgard_dask.parallel.resuming import Job, plan_write
from mgard_dask.settings.keywords import CreateOptions
from mgard_dask.settings.modes import Mode, mode_of
from mgard_dask.settings.options import Options
from mgard_dask.store.chunks import with_blank_chunks
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, with_arrays
from mgard_dask.store.format.records import SIDE_ARRAYS
from mgard_dask.store.format.runs import unwritten
from mgard_dask.store.objects import Objects


def _open_axes(inputs: Inputs, draft: Manifest) -> dict[str, int]:
    """By node, the axis of each variable that is left to be filled: time, or else the first that is not coarsened."""
    groups = inputs.with_inherited
    cells = {label_of(path, name) for path, dataset in groups.items() for name in cf.bounds_parents(dataset)}
    positions = {node for _, array in draft.compressed() if array.mesh for node in array.mesh.nodes}
    cells |= {each.label for each in draft.variables if each.array.node in positions}
    data = [
        each
        for each in draft.variables
        if not (each.is_coordinate or each.limits_of or each.label in cells) and all(each.array.shape)
    ]
    free = dict.fromkeys(
        dim
        for entry in sorted(data, key=lambda each: -math.prod(each.array.shape))
        for dim in entry.dims
        if dim not in draft.dims
    )
    times = set().union(*map(cf.time_dims, groups.values()))
    if not (dims := [dim for dim in free if dim in times] or list(free)[:1]):
        raise ValueError("The template has no steps to fill: no data variable has a dimension that is not coarsened.")
    axes = {each.array.node: [axis for axis, dim in enumerate(each.dims) if dim in dims] for each in data}
    return {node: found[0] for node, found in axes.items() if found}


def _with_ranges(job: Job, nodes: dict[str, int]) -> Manifest:
    """Only a bound that is a share of the range makes the template's data be read."""
    ranged = [array for _, array in job.draft.compressed() if array.settings.range_shares and array.node in nodes]
    draft = with_settled(job.draft, settle(ranged, job.sources, "Finding the range"))
    for entry, array in draft.compressed():
        if array.is_tuned and not any(array.bounds.absolute_tiers):
            raise OptionError(
                *(Option("range_rel_error"), f" needs a range, and the template's {entry.label!r} has none. Give "),
                *(Option("abs_error"), "."),
            )
    return draft


def _emptied(array: Plain | Compressed, axis: int) -> Plain | Compressed:
    empty = unwritten(array, axis)
    return with_blank_chunks(empty) if isinstance(empty, Plain) else replace(empty, absent=SIDE_ARRAYS)


def create(template: Data, store: Any, **options: Unpack[CreateOptions]) -> None:
    """Write a store that independent jobs can fill at the same time, each with `compress(..., region="auto")`.

    The options are those of `compress`. Data variables that run along time are left unwritten, and their values in
    `template` are not read, unless `range_rel_error` needs their range. Without time, that goes for the first
    dimension that is not coarsened. Coordinates, their bounds and all other variables are written from `template`.

    Reading a step that nobody has written is an error, and `info` lists the gaps.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": (("time", "y", "x"), np.ones((4, 5, 6)))}, {"time": [0, 1, 2, 3]})
    >>> mgard_dask.create(ds.chunk(), store := {}, abs_error=0.01)
    >>> _ = mgard_dask.compress(ds.isel(time=[0, 1, 2]), store, region="auto")
    >>> mgard_dask.info(store).variables["t"]["gaps"]
    [{'dim': 'time', 'start': 3, 'stop': 4, 'first': '3', 'last': '3'}]
    """
    if unknown := options.keys() - CreateOptions.__annotations__.keys():
        raise TypeError(
            f"create() does not take {min(unknown)!r}. {suggest(min(unknown), CreateOptions.__annotations__)}"
        )
    if mode_of(parsed := Options.parse(options)) is Mode.ADD:
        raise OptionError(Option("mode", options["mode"]), " is not allowed here: use 'w-' (the default) or 'w'.")
    inputs = inputs_with_mesh(template, parsed)
    job = draft_job(inputs, parsed)
    axes = _open_axes(inputs, job.draft)
    target = target_for(Objects(store, options.get("storage_options")), inputs, parsed)
    with target.locked():
        if target.committed is not None:
            unread = [entry.label for entry in job.draft.variables if entry.array.node in axes]
            execute(plan_repair(target, inputs, parsed, unread))
            return
        draft = _with_ranges(job, axes)
        draft = with_arrays(draft, [_emptied(draft.arrays()[node], axis) for node, axis in axes.items()])
        sources = {node: source for node, source in job.sources.items() if node not in axes}
        execute(plan_write(replace(target, resume=False), replace(job, draft=draft, sources=sources)))
