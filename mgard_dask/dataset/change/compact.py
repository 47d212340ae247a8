"""`compact`, which sorts time, joins short tiles and frees what is unused."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from mgard_dask.conventions.cf import is_time_dim
from mgard_dask.dataset.change.rearranging import Moves, moves_along, plan_moves
from mgard_dask.dataset.inputs import is_ascending
from mgard_dask.dataset.steps import axes_of
from mgard_dask.errors import Option, warn
from mgard_dask.parallel.change import execute
from mgard_dask.parallel.edits import JoinTiles
from mgard_dask.store.format.manifest import Manifest
from mgard_dask.store.format.runs import spans_of
from mgard_dask.store.joining import plan_joining
from mgard_dask.store.objects import Objects
from mgard_dask.store.sweeping import nodes_of
from mgard_dask.store.target import existing_store


def _sorted(objects: Objects, manifest: Manifest) -> tuple[Manifest, Moves]:
    """Return the moves that sort each time coordinate. Equal times keep their order."""
    entries, moves = manifest.by_label(), dict[str, Any]()
    dims = {each.name for each in manifest.variables if each.is_index and not each.is_ascending} - set(manifest.dims)
    for axis in (axes := [axis for dim in sorted(dims) for axis in axes_of(objects, manifest, dim)]):
        times = list(axis.coordinates.values())
        if not times or not all(is_time_dim(xr.Dataset(coords={axis.dim: time}), axis.dim) for time in times):
            continue
        order, *others = (time.values.argsort(kind="stable") for time in times)
        if any((other != order).any() for other in others) or any(e.dims.count(axis.dim) > 1 for e in axis.entries):
            continue
        spans, bare = spans_of(order), [each.group for each in axes if each.may_share_steps_with(axis)]
        if bare and len(spans) > 1:
            warn(
                f"{axis.dim!r} stays out of order, since the group {bare[0]!r} may share it and has no coordinate. Add "
                "that group's own with ",
                Option("mode", "a"),
                ", and compact again.",
            )
            continue
        for label, time in axis.coordinates.items():
            entries[label] = replace(entries[label], is_ascending=is_ascending(time[order]))
        if len(spans) > 1:
            moves |= moves_along(axis, spans)
    return replace(manifest, variables=tuple(entries.values())), moves


def compact(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> None:
    """Sort time, join the short tiles that appends and regions leave, and free the space of replaced steps.

    It needs no source. Every value stays the same bit for bit, at every level and tier, and each new tile is checked
    for that before the one commit. It runs on the current Dask scheduler.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": (("time", "y", "x"), np.ones((2, 5, 6)))}, {"time": [0, 1]})
    >>> _ = mgard_dask.compress(ds.isel(time=[0]), store := {}, abs_error=0.1)
    >>> _ = mgard_dask.compress(ds.isel(time=[1]), store, append_dim="time")
    >>> mgard_dask.compact(store)
    >>> mgard_dask.info(store).variables["t"]["tile_count"]
    1
    """
    target = existing_store(Objects(store, storage_options))
    with target.locked():
        change = plan_moves(target, *_sorted(target.objects, target.manifest))
        edits, stored = dict(change.edits), target.manifest.arrays()
        for _, array in change.updated(target.manifest).compressed():
            if joining := plan_joining(target.objects, array, stored[array.node]):
                edits[array.node] = JoinTiles(joining)
        execute(replace(change, edits=edits, unused=nodes_of(target.manifest)))
