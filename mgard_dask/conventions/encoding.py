"""Which part of xarray's `encoding` a store keeps, and what xarray's decoding keywords do when one is opened."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mgard_dask.conventions.origin import origin_of
from mgard_dask.conventions.packing import FAR_FROM_DATA, MARKERS, Packing, default_fill, is_packed, numbers_in
from mgard_dask.conventions.validity import (
    HOLDS_FILL,
    has_missing_durations,
    is_netcdf,
    stale_limits,
    unpacked_default_fill,
)
from mgard_dask.upstream.xarray import decode_cf_variable, encode_cf_variable, is_in_memory

# xarray moves these from the attributes to the encoding, and back on saving.
LINKS = (
    "coordinates",
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "formula_terms",
    "geometry",
    "node_coordinates",
    "node_count",
    "part_node_count",
    "interior_ring",
)
_DATES_CHECKED = 2000


def kept_encoding(variable: xr.Variable, lossy: bool) -> dict:
    """The encoding under which `to_netcdf` changes no value, and marks as missing what the source did.

    Values in memory are checked against it. Lazy ones are not read: they are assumed to be those of the file that
    the encoding describes.
    """
    encoding = variable.encoding
    kept: dict[str, Any] = {key: encoding[key] for key in LINKS if isinstance(encoding.get(key), str)}
    # None tells xarray not to write the attribute.
    kept |= {key: None for key in ("coordinates", "_FillValue") if encoding.get(key, "") is None}
    if not isinstance(variable.dtype, np.dtype):
        return kept
    if variable.dtype.kind == "f":
        candidate = _float_encoding(variable, lossy)
    elif has_missing_durations(variable):
        return kept | {"dtype": np.dtype(_saved_dtype(variable).name)} | _fills(encoding, _saved_dtype(variable))
    elif variable.dtype.kind == "u" and variable.dtype.itemsize in (2, 4) and _saved_dtype(variable).kind == "i":
        return kept | _unsigned_encoding(variable)
    elif variable.dtype.kind in "mMO" and "units" in encoding:
        candidate = _time_encoding(encoding)
    elif variable.dtype.kind in "SUO" and _saved_dtype(variable) == "S1":
        names = {key: encoding[key] for key in ("char_dim_name", "_Encoding") if key in encoding}
        return kept | names | {"dtype": "S1"}
    else:
        return kept
    is_checked = candidate and not lossy and is_in_memory(variable) and HOLDS_FILL not in candidate
    if is_checked and not _round_trips(variable, candidate):
        return kept
    return kept | candidate


def recoded(
    dataset: xr.Dataset, mask_and_scale: Any, times: Any, timedelta: Any, use_cftime: Any, coords: Any
) -> xr.Dataset:
    """Apply xarray's decoding keywords to a dataset from a store. None leaves the values as they were stored."""
    if all(each is None for each in (mask_and_scale, times, timedelta, use_cftime, coords)):
        return dataset
    if times is None and use_cftime is not None:
        times = True
    if timedelta is None and times is False:
        timedelta = False
    variables = dict(dataset.variables)
    for name, variable in dataset.variables.items():
        for asked, coder in ((times, xr.coders.CFDatetimeCoder()), (timedelta, xr.coders.CFTimedeltaCoder())):
            own = asked.get(name) if isinstance(asked, Mapping) else asked
            if own is not None and variable.dtype.kind in "mMO":
                variables[name] = coder.encode(variables[name].to_base_variable(), name)
    numbers = xr.Dataset(variables, attrs=dataset.attrs)
    numbers = numbers if coords is False else numbers.set_coords(list(dataset.coords))
    numbers.encoding = dataset.encoding
    return xr.decode_cf(
        numbers,
        concat_characters=False,
        mask_and_scale=mask_and_scale or False,
        decode_times=times or False,
        decode_coords=coords or False,
        use_cftime=use_cftime,
        decode_timedelta=timedelta or False,
    )


def scale_and_offset(encoding: dict) -> tuple[float, float] | None:
    """The scale_factor and add_offset with which the file held the values, if they are usable numbers."""
    given = [np.ravel(encoding.get(key, default)) for key, default in (("scale_factor", 1), ("add_offset", 0))]
    if not is_packed(encoding) or not all(each.size == 1 and each.dtype.kind in "iuf" for each in given):
        return None
    return (float(given[0][0]), float(given[1][0])) if np.isfinite(given).all() else None


def _saved_dtype(variable: xr.Variable) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _fills(encoding: dict, dtype: np.dtype) -> dict:
    """One marker of missing data that `dtype` holds, under each key that has it. xarray refuses to write several."""
    fills: dict[str, Any] = {}
    for key in MARKERS:
        given = numbers_in(encoding.get(key))
        if not given.size:
            continue
        with np.errstate(all="ignore"):
            fill = given.astype(dtype)[0]
        fits = np.isinf(fill) == np.isinf(given[0]) if dtype.kind == "f" else fill == given[0]
        if fits and all(np.array_equal(fill, other, equal_nan=True) for other in fills.values()):
            fills[key] = fill
    return fills


def _unsigned_encoding(variable: xr.Variable) -> dict:
    """For integers that `_Unsigned` made unsigned. In their own type, the largest would be the default fill value."""
    wide, saved = np.dtype(f"i{2 * variable.dtype.itemsize}"), _saved_dtype(variable).newbyteorder("=")
    if "_Unsigned" not in variable.encoding:
        return {"dtype": wide} | _fills(variable.encoding, wide) if saved == wide else {}
    fill = Packing(saved, variable.encoding, is_netcdf(variable)).default
    return {"dtype": wide} | ({} if fill is None else {"_FillValue": wide.type(fill)})


def _float_encoding(variable: xr.Variable, lossy: bool) -> dict:
    encoding, saved = variable.encoding, _saved_dtype(variable)
    # Where the command read the file, cells with the default fill value are NaN already.
    if not origin_of(variable) and (fill := unpacked_default_fill(variable)) is not None:
        return {"_FillValue": fill, HOLDS_FILL: True}
    if is_packed(encoding) or "_Unsigned" in encoding:
        return {}
    if saved.kind in "iu" and not lossy:
        # xarray writes a marker by way of the floats, which cannot hold every 64-bit integer.
        fills = {key: fill for key, fill in _fills(encoding, saved).items() if int(float(fill)) == int(fill)}
        return {"dtype": np.dtype(saved.name), **fills} if fills else {}
    declared = _fills(encoding, variable.dtype)
    kept = {key: fill for key, fill in declared.items() if not (lossy and abs(float(fill)) < FAR_FROM_DATA)}
    had_no_fill = encoding.get("_FillValue", None if is_netcdf(variable) else np.nan) is None
    if had_no_fill and saved.kind == "f":
        # xarray would declare NaN, and cells with netCDF's default fill value would then be data.
        kept["_FillValue"] = default_fill(variable.dtype) if declared and not kept else None
    if "dtype" in encoding and stale_limits(xr.Variable((), np.zeros((), variable.dtype), variable.attrs)):
        kept["dtype"] = np.dtype(variable.dtype.name)  # This tells an export that the limits are not stale.
    return kept


def _time_encoding(encoding: dict) -> dict:
    # xarray refuses to save chunked times that have units but no type. A 64-bit type leaves room for appended times.
    saved = np.dtype(encoding.get("dtype", "float64"))
    dtype = np.dtype("int64" if saved.kind in "iu" and not is_packed(encoding) else "float64")
    names = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
    return names | {"dtype": dtype} | ({} if is_packed(encoding) else _fills(encoding, dtype))


def _round_trips(variable: xr.Variable, encoding: dict) -> bool:
    values = variable.values.ravel()
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    if values.dtype.kind == "O":
        # Converting dates is slow, so only a sample is checked. An odd stride is unlikely to skip a time of day.
        values = values[:: (values.size // _DATES_CHECKED) | 1]
    elif values.dtype.kind == "M":
        coder = xr.coders.CFDatetimeCoder(time_unit=np.datetime_data(values.dtype)[0])  # type: ignore[arg-type]
    original = xr.Variable("n", values, encoding=encoding)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            saved = encode_cf_variable(original)
            loaded = decode_cf_variable("values", saved, decode_times=coder, decode_timedelta=values.dtype.kind == "m")
            units = [str(each.get("units")).split()[0].lower() for each in (saved.attrs, encoding)]
            return units[0].rstrip("s") == units[1].rstrip("s") and original.equals(loaded)
        except (ValueError, TypeError, OverflowError, KeyError):
            return False
