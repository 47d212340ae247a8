"""`update_attrs`, which edits the attributes of a variable or a group."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mgard_dask.conventions.attributes import decode_attributes, encode_attributes
from mgard_dask.conventions.dtypes import Storage
from mgard_dask.conventions.origin import Origin
from mgard_dask.conventions.packing import LIMITS, MARKERS
from mgard_dask.conventions.validity import valid_limits
from mgard_dask.dataset.write.metadata import declared_markers, with_markers_kept
from mgard_dask.dataset.write.origins import stored_metadata
from mgard_dask.dataset.write.plan import zarr_attributes
from mgard_dask.errors import Example, Option, OptionError, unknown_name, warn
from mgard_dask.parallel.change import Change, execute
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable
from mgard_dask.store.objects import Objects
from mgard_dask.store.stats import recorded_stats
from mgard_dask.store.target import existing_store

# Once xarray has applied one of these, it says how to write the values back, and no longer what they mean.
_APPLIED = (
    "units",
    "calendar",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "_Unsigned",
    "coordinates",
)


def _updated(attributes: Mapping[str, Any], changes: Mapping[str, Any], owner: str) -> dict[str, Any]:
    attrs = decode_attributes(dict(attributes)) | dict(changes)
    return encode_attributes({key: each for key, each in attrs.items() if changes.get(key, "") is not None}, owner)


def _with_attrs(entry: Variable, changes: Mapping[str, Any]) -> Variable:
    origin, storage = Origin.from_json(entry.origin) if entry.origin else None, Storage.from_json(entry.storage)
    applied = {key for key, value in entry.encoding.items() if value is not None} | set(origin.attrs if origin else ())
    applied |= {"units", "calendar"} if storage.dtype.kind == "M" or storage.calendar else set()
    if keys := [key for key in _APPLIED if key in changes and key in applied and key not in entry.attributes]:
        raise ValueError(
            f"{keys[0]!r} of {entry.label!r} cannot be changed: it was applied when the source was decoded, and the "
            "store holds the decoded values."
        )
    attributes = _updated(entry.attributes, changes, f"variable {entry.label!r}")
    return replace(
        entry,
        attributes=attributes,
        origin=origin.with_attrs(dict.fromkeys(changes)).to_json() if origin else {},
        zarr_attributes=zarr_attributes(decode_attributes(attributes), storage)
        if isinstance(entry.array, Plain)
        else {},
    )


def _with_coder_told(objects: Objects, entry: Variable, array: Compressed) -> Variable:
    """Return the entry with bounds that keep the missing values which its attributes now declare."""
    stats, bounds = recorded_stats(objects, array), array.bounds
    for marker in set(declared_markers(entry)) - {*bounds.fill, *bounds.exact, *bounds.thresholds}:
        if stats.low <= float(np.dtype(array.data_type).type(marker)) <= stats.high and not bounds.is_lossless:
            raise ValueError(
                f"{marker:g} cannot mark the missing values of {entry.label!r}. It lies within the stored values, "
                "which were compressed with loss. Compress the source again, with the attribute set."
            )
    low, high = valid_limits(stored_metadata(entry))
    if stats.low < low or high < stats.high:  # Stored values beyond the new limits were not kept exactly.
        low, high = min(low, bounds.valid[0]), max(high, bounds.valid[1])
    return with_markers_kept(replace(entry, array=array.with_bounds(replace(bounds, valid=(low, high)))))


def _edited(
    objects: Objects, changes: Mapping[str, Any], variable: str | None, group: str, manifest: Manifest
) -> Manifest:
    groups = {each.path: each for each in manifest.groups}
    if group not in groups:
        raise unknown_name("group", group, "group", filter(None, groups))
    if variable is None:
        own = groups[group]
        groups[group] = replace(own, attributes=_updated(own.attributes, changes, f"group {group!r}"))
        return replace(manifest, groups=tuple(groups.values()))
    entries, label = manifest.by_label(), f"{group}/{variable}" if group else variable
    if not isinstance(label, str) or label not in entries or entries[label].owner:
        raise unknown_name("variable", label, "variable", (name for name, each in entries.items() if not each.owner))
    entries[label] = entry = _with_attrs(entries[label], changes)
    if isinstance(entry.array, Compressed) and changes.keys() & {*MARKERS, *LIMITS}:
        entries[label] = _with_coder_told(objects, entry, entry.array)
    return replace(manifest, variables=tuple(entries.values()))


def _warn_of_loose_limits(before: Manifest, after: Manifest, _: Any) -> None:
    old = {entry.label: entry.attributes for entry in before.variables}
    for entry, array in after.compressed():
        has_changed = any(entry.attributes.get(key) != old.get(entry.label, {}).get(key) for key in LIMITS)
        if has_changed and valid_limits(stored_metadata(entry)) != array.bounds.valid:
            warn(
                f"{entry.label!r} has values beyond its new valid limits, and was compressed with loss. A value that "
                "lies within the bound of a limit may come back on its other side, in later steps too."
            )


def update_attrs(
    store: Any,
    attrs: Mapping[str, Any],
    variable: str | None = None,
    *,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Set attributes of a variable or, with none named, of a group. A value of None deletes its key.

    No value is read or written, and jobs that write regions may go on meanwhile.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": ("x", np.arange(9.0), {"units": "degK", "note": "draft"})})
    >>> _ = mgard_dask.compress(ds, store := {}, abs_error=0.1)
    >>> mgard_dask.update_attrs(store, {"units": "K", "note": None}, variable="t")
    >>> mgard_dask.open_dataset(store).t.attrs
    {'units': 'K'}
    """
    if not isinstance(attrs, Mapping):
        raise OptionError(Option("attrs", attrs), " does not map names to values. Try ", Example({"units": "K"}), ".")
    target = existing_store(Objects(store, storage_options), is_shared=True)
    update = functools.partial(_edited, target.objects, attrs, variable, str(group or "").strip("/"))
    with target.locked():
        execute(Change(target, update), functools.partial(_warn_of_loose_limits, target.manifest))
