"""Merges the metadata of new steps into that of a stored variable."""

from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from mgard_dask.coding.bounds.combined import MAX_EXACT
from mgard_dask.conventions.attributes import decode_attributes, encode_attributes
from mgard_dask.conventions.dtypes import Storage, describe
from mgard_dask.conventions.encoding import LINKS, kept_encoding
from mgard_dask.conventions.lineage import earlier_error
from mgard_dask.conventions.models import PERIOD_ATTRIBUTE
from mgard_dask.conventions.origin import Origin, origin_of
from mgard_dask.conventions.packing import LIMITS, finite_markers
from mgard_dask.conventions.validity import UNLIMITED, valid_limits, with_limits
from mgard_dask.dataset.write.origins import stored_metadata
from mgard_dask.errors import warn
from mgard_dask.store.format.manifest import Compressed, Variable


def declared_markers(entry: Variable) -> list[float]:
    return list(map(float, finite_markers(decode_attributes(entry.attributes))))


def with_markers_kept(entry: Variable) -> Variable:
    """Return the entry with a coder that keeps the markers of missing values that its attributes declare."""
    if not isinstance(array := entry.array, Compressed):
        return entry
    fill = list(dict.fromkeys([*array.bounds.fill, *declared_markers(entry)]))[-MAX_EXACT:]
    return replace(entry, array=array.with_bounds(replace(array.bounds, fill=tuple(sorted(fill)))))


@dataclass(frozen=True)
class NewMetadata:
    """That of new steps. It holds no values, so that a commit can merge it into whatever the manifest has by then."""

    storage: Storage
    encoding: dict[str, Any]
    origin: Origin | None
    attrs: dict[str, Any]
    limits: tuple[float, float] | None  # None for data that is taken to share the store's.
    earlier_error: float

    @classmethod
    def of(cls, entry: Variable, variable: xr.Variable) -> Self:
        origin, limits = origin_of(variable), valid_limits(variable)
        new = cls(
            storage=describe(entry.label, variable),
            encoding=encode_attributes(kept_encoding(variable, isinstance(entry.array, Compressed)), entry.label),
            origin=origin and replace(origin, raw=None),
            attrs=dict(variable.attrs),
            # Only data that comes straight from a file means it when it states no limits.
            limits=limits if limits != UNLIMITED or "dtype" in variable.encoding else None,
            earlier_error=earlier_error(variable),
        )
        if new._is_wider(entry) and not (entry.origin and Origin.from_json(entry.origin).packing.applies_limits):
            low, high = valid_limits(stored_metadata(entry))
            warn(
                f"The new values of {entry.label!r} are valid beyond the store's limits of {low:g} to {high:g}, so "
                "those are removed. Stored values outside them are no longer marked as missing."
            )
        return new

    def _is_wider(self, entry: Variable) -> bool:
        low, high = valid_limits(stored_metadata(entry))
        return self.limits is not None and (self.limits[0] < low or self.limits[1] > high)

    def _merged_encoding(self, old: dict[str, Any]) -> dict[str, Any]:
        """Units or a type that suited the old values may be too coarse for the new ones."""
        kept = {key: each for key, each in old.items() if self.encoding.get(key) == each or key in ("calendar", *LINKS)}
        if "units" in old and "units" not in kept:
            kept.pop("dtype", None)
        if self.encoding.get("missing_value") != old.get("missing_value") and kept.get("_FillValue", 0) is None:
            del kept["_FillValue"]  # Nothing else would mark NaN as missing.
        return kept

    def merged_into(self, entry: Variable) -> Variable:
        attrs, array = decode_attributes(entry.attributes), entry.array
        origin = Origin.from_json(entry.origin).joined(self.origin) if entry.origin else None
        if "GRIB_paramId" in self.attrs and attrs.get(PERIOD_ATTRIBUTE) != self.attrs.get(PERIOD_ATTRIBUTE):
            attrs.pop(PERIOD_ATTRIBUTE, None)
        if self._is_wider(entry):
            attrs, origin = with_limits(attrs, {}), origin and origin.with_attrs(dict.fromkeys(LIMITS))
            if isinstance(array, Compressed):
                array = array.with_bounds(replace(array.bounds, valid=UNLIMITED))
        merged = replace(
            entry,
            array=array,
            storage=Storage.from_json(entry.storage).widened(self.storage).to_json(),
            attributes=encode_attributes(attrs, f"variable {entry.label!r}"),
            encoding=self._merged_encoding(entry.encoding),
            origin=origin.to_json() if origin else {},
            earlier_error=max(entry.earlier_error, self.earlier_error),
        )
        return with_markers_kept(merged)  # Earlier releases let `update_attrs` declare one without telling the coder.
