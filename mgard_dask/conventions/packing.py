"""CF's packing and missing-data attributes, applied to arrays in both directions.

xarray turns every marker of missing data into the same NaN. Here the first marker becomes that NaN, and each further
one a NaN with its number in the payload. Stores keep payloads, so an export can write the same markers again.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

MARKERS = ("_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
FAR_FROM_DATA = 1e19

# The payload is in the top bits of a float32's fraction, which a cast to float64 and back keeps.
_QUIET_NAN, _PAYLOAD_SHIFT, _PAYLOADS = 0x7FC00000, 14, 256
_LEAST_SHARE_OF_CODES = 1 / 16


def is_packed(metadata: Mapping) -> bool:
    """Whether the attributes or the encoding describe scaled values."""
    return "scale_factor" in metadata or "add_offset" in metadata


def default_fill(dtype: np.dtype) -> Any:
    """The value of unwritten cells in a netCDF variable of this type, or None if it is no numeric type of netCDF."""
    import netCDF4

    fill = netCDF4.default_fillvals.get(dtype.str[1:]) if dtype.kind in "iuf" else None
    return None if fill is None else dtype.type(fill)


def numbers_in(value: Any) -> NDArray:
    """An attribute as a 1-D array, which is empty unless the attribute is numeric."""
    try:
        array = np.ravel(value)
    except ValueError:
        return np.empty(0)
    return array if array.dtype.kind in "iuf" else np.empty(0)


def finite_markers(metadata: Mapping) -> list:
    """The numbers other than NaN and infinity that the attributes or the encoding declare as missing values."""
    return [number for key in MARKERS for number in numbers_in(metadata.get(key)) if np.isfinite(number)]


def limits_in(attrs: Mapping) -> tuple[Any, Any]:
    """The lowest and highest valid value. A limit that is absent, or a range that is backwards, gives infinities."""
    both, low, high = (numbers_in(attrs.get(key)) for key in LIMITS)
    low, high = (both[:1], both[1:]) if both.size == 2 else (low, high)
    ends = [
        each[0] if each.size == 1 and not np.isnan(each[0]) else default
        for each, default in ((low, -np.inf), (high, np.inf))
    ]
    return (ends[0], ends[1]) if ends[0] <= ends[1] else (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Packing:
    """How a file holds a numeric variable."""

    raw: np.dtype  # The type in the file, in native byte order.
    attrs: Mapping
    is_netcdf: bool = True  # Other formats have no default fill value.

    @property
    def is_scaled(self) -> bool:
        return is_packed(self.attrs)

    @functools.cached_property
    def codes(self) -> np.dtype:
        """The type that the raw bits stand for, given `_Unsigned`."""
        kind = {"true": "u", "false": "i"}.get(str(self.attrs.get("_Unsigned")).lower())
        return np.dtype(f"{kind}{self.raw.itemsize}") if kind and self.raw.kind in "iu" else self.raw

    @functools.cached_property
    def declared(self) -> list[Any]:
        """The codes in `_FillValue` and `missing_value`, each once."""
        return self._distinct([code for key in MARKERS for code in self._as_codes(self.attrs.get(key))])

    @functools.cached_property
    def default(self) -> Any:
        """The default fill value if it is in force and not declared as well, and otherwise None."""
        # By netCDF's conventions, bytes have too few values to spare one.
        if not self.is_netcdf or self.raw.itemsize == 1 or self._as_codes(self.attrs.get("_FillValue")):
            return None
        fill = default_fill(self.raw)
        # Unwritten cells have the same bits with and without `_Unsigned`.
        return None if fill is None or fill.view(self.codes) in self.declared else fill.view(self.codes)

    @functools.cached_property
    def markers(self) -> list[Any]:
        """The codes that become NaN, in the order of their payloads."""
        markers = list(self.declared)
        # Unscaled floats keep the default fill value. It is far from all data, and needs no attribute to be seen.
        if self.default is not None and (self.is_scaled or self.raw.kind != "f"):
            markers.append(self.default)
        if markers and self.raw.kind == "f" and not np.isnan(markers[0]):
            markers += [self.raw.type(np.nan), -self.raw.type(np.nan)]
        return self._distinct(markers)

    @functools.cached_property
    def packed_limits(self) -> dict[str, NDArray]:
        """The valid limits that are in the units of the codes, by attribute."""
        given = {key: numbers for key in LIMITS if (numbers := numbers_in(self.attrs.get(key))).size}
        for key, numbers in given.items():
            if self.codes != self.raw and len(codes := self._as_codes(numbers)) == numbers.size:
                given[key] = np.array(codes, self.codes)
        return given if not self.is_scaled or self._are_codes(given) else {}

    @property
    def applies_limits(self) -> bool:
        """Whether `unpack` gives NaN outside the limits. Other values stay comparable with them, and are kept."""
        return self.is_scaled and bool(self.packed_limits)

    def scaled(self, codes: NDArray, dtype: np.dtype) -> NDArray:
        """The values of the codes, by xarray's arithmetic."""
        with np.errstate(all="ignore"):
            values = np.array(codes, dtype)
            if "scale_factor" in self.attrs:
                values *= self._scalar("scale_factor")
            if "add_offset" in self.attrs:
                values += self._scalar("add_offset")
        return values

    def unpacked_limits(self, dtype: np.dtype) -> dict[str, Any]:
        """The attributes of the valid limits, for unpacked values of this type."""
        limits = {key: self.attrs[key] for key in LIMITS if key in self.attrs}
        is_reversed = self.is_scaled and self._scalar("scale_factor", 1) < 0
        converted = {}
        for key, given in limits.items():
            if key in self.packed_limits:
                values = self.scaled(self.packed_limits[key], dtype)[:: -1 if is_reversed else 1]
                key = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(key, key) if is_reversed else key
            elif (values := numbers_in(given)).size and dtype.kind == "f":
                values = self._cast(values, dtype)  # netCDF4 ignores a limit that the variable's type cannot hold.
            converted[key] = values[0] if values.size == 1 else values if values.size else given
        return converted

    def unpack(self, raw: NDArray, dtype: np.dtype) -> NDArray:
        """The values as `dtype`. In floats, markers are NaN, and so are scaled codes outside the valid limits."""
        codes = np.asarray(raw, self.raw).view(self.codes)
        values = self.scaled(codes, dtype)
        if dtype.kind != "f":
            return values
        with np.errstate(invalid="ignore"):
            if self.applies_limits:
                low, high = limits_in(self.packed_limits)
                values[(codes < low) | (codes > high)] = np.nan
            for number, marker in enumerate(self.markers):
                nan = np.uint32(_QUIET_NAN | (number if number < _PAYLOADS else 0) << _PAYLOAD_SHIFT).view(np.float32)
                is_nan = np.isnan(marker)
                values[np.isnan(codes) & (np.signbit(codes) == np.signbit(marker)) if is_nan else codes == marker] = nan
        return values

    def pack(self, values: NDArray) -> NDArray:
        """The nearest raw values. Only unpacking them again tells whether they are exact."""
        values = numbers = np.asarray(values)
        with np.errstate(all="ignore"):
            if self.is_scaled:
                numbers = (values.astype(np.float64) - self._scalar("add_offset", 0)) / self._scalar("scale_factor", 1)
            if numbers.dtype.kind == "f" and self.raw.kind != "f":
                # What a cast makes of NaN or of a number out of range differs between machines.
                most = np.iinfo(self.codes)
                highest = np.nextafter(float(most.max + 1), 0)
                numbers = np.clip(np.nan_to_num(np.rint(numbers, dtype=np.float64)), most.min, highest)
            codes = np.array(numbers, self.codes)
            if values.dtype.kind == "f" and self.markers:
                missing = np.isnan(values)
                payloads = (values[missing].astype(np.float32).view(np.uint32) >> _PAYLOAD_SHIFT) % _PAYLOADS
                codes[missing] = np.array(self.markers)[np.where(payloads < len(self.markers), payloads, 0)]
        return codes.view(self.raw)

    def _scalar(self, key: str, default: Any = None) -> Any:
        value = self.attrs.get(key, default)
        if numbers_in(value).size != 1:
            raise ValueError(f"its {key} is {value!r}, which is not one number")
        return np.asarray(value).item() if np.ndim(value) else value

    @staticmethod
    def _cast(numbers: NDArray, dtype: np.dtype) -> NDArray:
        with np.errstate(all="ignore"):
            return numbers.astype(dtype)

    @staticmethod
    def _distinct(codes: list[Any]) -> list[Any]:
        return list({code.tobytes(): code for code in codes}.values())

    def _as_codes(self, value: Any) -> list[Any]:
        """Those of an attribute's numbers that the file's type holds exactly, with or without its sign."""
        codes = []
        for number in numbers_in(value):
            for dtype in dict.fromkeys((self.raw, self.codes)):
                held = self._cast(number, dtype)
                if held.item() == number.item() or (np.isnan(held) and np.isnan(number)):
                    codes.append(held.view(self.codes))
                    break
        return codes

    def _are_codes(self, limits: Mapping[str, NDArray]) -> bool:
        """Whether the limits of a scaled variable are in packed units, as CF demands, or in unpacked ones."""
        numbers = np.concatenate([np.empty(0, self.codes), *limits.values()])
        if self.raw.kind == "f":
            return all(each.dtype == self.raw for each in limits.values()) or not any(
                each.dtype == numbers_in(self.attrs.get(key)).dtype for each in limits.values() for key in PACKING[:2]
            )
        if (numbers != np.rint(numbers)).any():
            return False
        most = np.iinfo(self.codes)
        if all(each.dtype.kind in "iu" for each in limits.values()) and np.all(
            (numbers >= most.min) & (numbers <= most.max)
        ):
            return True
        # Whole numbers of another type could be either. They are taken for codes only if they lie beyond all values
        # that can be packed, and admit a fair share of the codes. In doubt, that keeps data valid.
        first, last = sorted(self.scaled(np.array([most.min, most.max]), np.dtype(np.float64)))
        slack = (last - first) / 20
        low, high = (float(np.clip(float(each), most.min, most.max)) for each in limits_in(limits))
        are_values = np.all((numbers >= first - slack) & (numbers <= last + slack))
        return not are_values and high - low >= _LEAST_SHARE_OF_CODES * (most.max - most.min)
