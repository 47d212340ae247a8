"""Keeps what an export needs of a source file, and marks the missing values of new data as a store does."""

import dataclasses
import functools
import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.conventions.attributes import decode_attributes
from mgard_dask.conventions.dtypes import Storage
from mgard_dask.conventions.models import is_period
from mgard_dask.conventions.origin import Origin, origin_of, quiet_times, raw_values
from mgard_dask.conventions.packing import FAR_FROM_DATA, MARKERS, finite_markers, numbers_in
from mgard_dask.conventions.renaming import unused
from mgard_dask.conventions.validity import (
    NO_DURATION,
    UNLIMITED,
    has_missing_durations,
    integer_default_fill,
    is_duration,
    unpacked_default_fill,
    valid_limits,
    with_nan_if_invalid,
)
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable
from mgard_dask.upstream.xarray import mapped

_CHECKED_BYTES = 16 * 2**20


def fill_values(variable: xr.Variable) -> tuple[float, ...]:
    """The markers of missing data that the coder must keep where they are, and must not produce elsewhere."""
    fills = set(map(float, finite_markers(variable.attrs)))
    if (origin := origin_of(variable)) is None:
        fills.add(math.nan if (default := unpacked_default_fill(variable)) is None else float(default))
    elif not origin.changes_numbers(variable.dtype):
        # The values have NaN in their place, but an export writes these again.
        written = map(float, finite_markers(origin.attrs))
        fills.update(fill for fill in written if abs(fill) < FAR_FROM_DATA)
    return tuple(sorted(filter(math.isfinite, fills)))


def with_raw_values(inputs: Inputs, lossy: Container[str]) -> tuple[Inputs, dict[str, str]]:
    """Add a variable of raw values for each exact one whose decoding cannot be undone, such as int64 with a fill value.

    Also returns, by the label of each added variable, the name of the one that it belongs to.
    """
    added, owners = {}, {}
    for label, variable in inputs.variables.items():
        origin, raw = origin_of(variable), raw_values(variable)
        if label in lossy or origin is None or raw is None or not variable.size:
            continue
        with quiet_times():
            if origin.is_reversible(variable.dtype):
                continue
            if raw.nbytes <= _CHECKED_BYTES and origin.is_reversible(variable.dtype, raw.load().values):
                continue
        path, name = inputs.places[label]
        taken = {*inputs.with_inherited[path].variables, *inputs.with_inherited[path].dims}
        place = path, unused(f"{name}_raw", taken | {group.rpartition("/")[2] for group in inputs.own})
        added[place], owners[label_of(*place)] = _exceptions(origin, variable.dtype, raw), name
        if variable.dtype.kind == "f" and origin.dtype.kind in "iu" and origin.dtype.itemsize == 8:
            # xarray must save these as the floats that they are, or they could overflow or round to a marker.
            added[path, name] = floats = variable.copy(deep=False)
            floats.encoding = {key: value for key, value in variable.encoding.items() if key not in MARKERS}
    return inputs.changed(added), owners


def _exceptions(origin: Origin, decoded: np.dtype, raw: xr.Variable) -> xr.Variable:
    find = functools.partial(dataclasses.replace(origin, raw=None).exceptions, decoded)
    with quiet_times():
        return mapped(raw.compute() if raw.nbytes <= _CHECKED_BYTES else raw, find, origin.packing.raw)


def as_stored(inputs: Inputs, manifest: Manifest, along: str | None = None) -> Inputs:
    """Return the inputs with their missing values marked as the store marks them, however they were opened.

    `along` is the dim along which they are to be written. Without it they are only compared with the store.
    """
    entries = (entry for entry in manifest.variables if entry.label in inputs.variables)
    changes = {}
    for entry in entries:
        is_added = along in entry.dims
        variable = _with_stored_marks(entry, inputs.variables[entry.label], is_added)
        changes[entry.group, entry.name] = _with_stored_markers(entry, variable, is_added)
    return inputs.changed(changes)


def with_supplied(inputs: Inputs, manifest: Manifest, wanted: Iterable[Variable]) -> Inputs:
    """Add those of `wanted` that only the store knows of: raw values, and the periods of GRIB variables."""
    entries, changes = manifest.by_label(), {}
    for entry in wanted:
        is_hidden = entry.raw_of or is_period(decode_attributes(entry.attributes))
        if is_hidden and entry.label not in inputs.variables and entry.group in inputs.own:
            sizes = inputs.with_inherited[entry.group].sizes
            changes[entry.group, entry.name] = _supplied(entry, entries, inputs, sizes)
    return inputs.changed(changes)


def _supplied(entry: Variable, entries: Mapping[str, Variable], inputs: Inputs, sizes: Mapping) -> xr.Variable | None:
    """The new data's raw values if it is coded as the store's first file was, and otherwise zeros."""
    label = label_of(entry.group, entry.raw_of)
    owner = inputs.variables.get(label) if entry.raw_of else None
    origin = None if owner is None or label not in entries else origin_of(owner)
    is_alike = origin and entries[label].origin and origin.codes_alike(Origin.from_json(entries[label].origin))
    if owner is not None and origin and is_alike and (raw := raw_values(owner)) is not None:
        return _exceptions(origin, owner.dtype, raw)
    if not set(entry.dims) <= sizes.keys():
        return None
    shape, dtype = [sizes[dim] for dim in entry.dims], Storage.from_json(entry.storage).dtype
    zeros = np.zeros if np.prod(shape) * dtype.itemsize <= _CHECKED_BYTES else da.zeros
    return xr.Variable(entry.dims, zeros(shape, dtype=dtype))


def _as_floats(dtype: np.dtype, values: NDArray) -> NDArray:
    return np.where(values == NO_DURATION, np.nan, values).astype(dtype)


def _as_durations(values: NDArray) -> NDArray:
    counts = np.where(np.isnan(values), float(NO_DURATION), values.astype(np.float64))
    if (counts != np.rint(counts)).any():
        raise ValueError("Durations with fractions cannot be added to a store of whole ones. Write a new store.")
    return counts.astype(np.int64)


def stored_metadata(entry: Variable) -> xr.Variable:
    """Return a variable with the entry's type, attributes and encoding, and no values."""
    empty = np.empty(0, Storage.from_json(entry.storage).dtype)
    return xr.Variable("none", empty, decode_attributes(entry.attributes), decode_attributes(entry.encoding))


def _markers(metadata: Mapping, dtype: np.dtype) -> list:
    """Return the finite numbers that mark missing values, as this type holds them."""
    numbers = finite_markers(metadata)
    with np.errstate(over="ignore"):
        return [dtype.type(number) for number in numbers] if dtype.kind == "f" else numbers


def _declares_nan(variable: xr.Variable) -> bool:
    return any(np.isnan(numbers_in(each.get("_FillValue"))).any() for each in (variable.attrs, variable.encoding))


def _translated(label: str, own: list, stored: list, marker: Any, dtype: np.dtype, values: NDArray) -> NDArray:
    if (clashes := values[np.isin(values, [each for each in stored if each not in own])]).size:
        raise ValueError(
            f"{label!r} holds {clashes[0]} as data, and the store takes that for a missing value. If it is one, "
            "declare it in the data too. Otherwise write a new store."
        )
    translated, is_foreign = values.astype(dtype), np.isin(values, [each for each in own if each not in stored])
    if is_foreign.any():
        if marker is None:
            raise ValueError(
                f"{label!r} has missing values, marked by {values[is_foreign][0]}, and the store has no marker for "
                "them. Set its _FillValue with `mgard-dask update-attrs` first."
            )
        translated[is_foreign] = marker
    return translated


def _with_stored_markers(entry: Variable, variable: xr.Variable, is_added: bool) -> xr.Variable:
    """Return the variable with the store's marker of missing values in place of those that its attributes declare."""
    held = stored_metadata(entry)
    kinds = "f" if isinstance(entry.array, Compressed) else "fiu"
    if entry.is_index or variable.dtype.kind not in kinds or held.dtype.kind not in kinds:
        return variable
    own, stored = _markers(variable.attrs, variable.dtype), _markers(held.attrs, held.dtype)
    if not is_added:  # The attributes may have been edited since these values were written.
        kept = entry.array.bounds.fill if isinstance(entry.array, Compressed) else [] if stored else own
        own = [each for each in own if each not in kept]
    # Data that declares no marker is taken to share the store's. So is data that declares NaN, as the store does.
    is_other = _markers(variable.encoding, variable.dtype) or (_declares_nan(variable) and not _declares_nan(held))
    if set(own) == set(stored) or not (own or (is_added and is_other)):
        return variable
    dtype = np.promote_types(variable.dtype, held.dtype) if isinstance(entry.array, Plain) else variable.dtype
    marker = stored[0] if stored else np.nan if held.dtype.kind == "f" else None
    return mapped(variable, functools.partial(_translated, entry.label, own, stored, marker, dtype), dtype)


def _with_stored_marks(entry: Variable, variable: xr.Variable, is_added: bool) -> xr.Variable:
    dtype = Storage.from_json(entry.storage).dtype
    if has_missing_durations(variable) and dtype.kind == "f":
        return mapped(variable, functools.partial(_as_floats, dtype), dtype)
    if is_duration(variable) and variable.dtype.kind == "f" and dtype == np.int64:
        return mapped(variable, _as_durations, dtype)
    fill = None if origin_of(variable) else unpacked_default_fill(variable)
    if fill is None and entry.origin and not origin_of(variable):
        fill = integer_default_fill(variable)
    # The command stores NaN for every missing value of a packed variable, which xarray does not.
    is_masked = bool(entry.origin) and not origin_of(variable) and Origin.from_json(entry.origin).packing.applies_limits
    if is_masked or (is_added and valid_limits(variable) != valid_limits(stored_metadata(entry))):
        return with_nan_if_invalid(variable, fill)
    if fill is not None and (
        entry.origin or (is_added and decode_attributes(entry.encoding).get("_FillValue") != fill)
    ):
        return with_nan_if_invalid(variable, fill, UNLIMITED)
    return variable
