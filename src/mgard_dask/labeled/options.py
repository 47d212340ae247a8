"""Checks the keywords of `compress`, and works out each variable's bounds."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mgard_dask.coding.settings import (
    MAX_EXACT,
    MAX_LEVELS,
    MAX_ORDER,
    MAX_SMOOTHNESS,
    MAX_TIERS,
    PROJECTORS,
    as_real,
    check_bound,
    check_choice,
    check_fraction,
)
from mgard_dask.errors import suggest

BOUND_NAMES = ("abs_error", "range_rel_error", "point_rel_error", "rms_error", "sobolev_error", "mean_error")
_STENCILS = ("auto", "element", "centered")


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _as_list(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple | set) or np.ndim(value) == 1 else [value]


def _tiers(option: str, value: Any) -> list[float]:
    tiers = [check_bound(option, each) for each in _as_list(value)]
    if not 0 < len(tiers) <= MAX_TIERS or tiers != sorted(set(tiers), reverse=True):
        raise ValueError(
            f"{option}={value!r} is not a list of tiers: give 1 to {MAX_TIERS} bounds, each smaller than the one "
            "before, such as [1.0, 0.1, 0.01]."
        )
    return tiers


def _shares(option: str, value: Any) -> list[float]:
    """A share of 1 or more would keep nothing of the field. Most often a percentage was meant."""
    tiers = _tiers(option, value)
    check_fraction(option, max(_as_list(value)))
    return tiers


def _pair(option: str, value: Any, example: str) -> Sequence:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{option}={value!r:.60} is not a pair. Give {example}.")
    return value


def _sobolev(option: str, value: Any) -> list[float]:
    index, tolerance = _pair(option, value, "(s, tolerance), such as (1, 0.5)")
    smoothness = as_real(index)
    if smoothness is None or not abs(smoothness) < MAX_SMOOTHNESS:
        raise ValueError(f"{option} has s={index!r}, which must lie between -1.5 and 1.5. Use s=1 for gradients.")
    return [smoothness, check_bound(option, tolerance)]


def _mean(option: str, value: Any) -> list:
    weights, tolerance = _pair(option, value, "(weights, tolerance), such as ('coslat', 0.001)")
    return [weights, check_bound(option, tolerance)]


def _exact(option: str, value: Any) -> list[float]:
    values = [as_real(each) for each in _as_list(value)]
    if None in values or len(values) > MAX_EXACT:
        raise ValueError(f"{option}={value!r:.60} is not a list of at most {MAX_EXACT} numbers. Try [0.0].")
    return sorted({each for each in values if each is not None and math.isfinite(each)})  # The others always are.


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "abs_error": _tiers,
    "range_rel_error": _shares,
    "point_rel_error": check_fraction,
    "rms_error": check_bound,
    "sobolev_error": _sobolev,
    "mean_error": _mean,
    "exact": _exact,
}


@dataclass(frozen=True)
class Options:
    """The keywords of `compress` that shape the store, checked. None is automatic."""

    bounds: dict[str, Any]  # By option: one value for all variables, or a dict of them by name.
    projector: str
    order: int | str
    stencil: str
    dims: tuple[str, ...] | None
    levels: int | None
    tile: dict[str, int]

    def for_variables(self, variables: Mapping[str, xr.Variable], blanket: Sequence[str]) -> dict[str, dict[str, Any]]:
        """By label, the options that apply. `blanket` names the variables that a bound for all reaches."""
        chosen: dict[str, dict[str, Any]] = {}
        for option, given in self.bounds.items():
            for label, value in given.items() if isinstance(given, dict) else dict.fromkeys(blanket, given).items():
                if label not in variables:
                    raise ValueError(f"{option} names {label!r}, which is not a variable. {suggest(label, variables)}")
                chosen.setdefault(label, {})[option] = value
        chosen = {label: chosen[label] for label in variables if set(chosen.get(label, ())) - {"exact"}}
        for label, own in chosen.items():
            lists = [own[option] for option in BOUND_NAMES[:2] if option in own]
            if any(len(tiers) > 1 for tiers in lists) and len(set(own) - {"exact"}) > 1:
                raise ValueError(
                    f"{label!r} has tiers together with another bound. Give it tiers of abs_error or of "
                    "range_rel_error alone, or a single value of each."
                )
            dtype = variables[label].dtype
            if not is_lossless(own) and (dtype.kind != "f" or dtype.itemsize > 8):
                raise ValueError(
                    f"{label!r} has a bound but holds {dtype}: only float16, float32 and float64 are compressed with "
                    "loss. Leave it out of the bounds to store it exactly, or convert it with astype."
                )
        return chosen


def is_lossless(own: Mapping[str, Any]) -> bool:
    """Whether any bound leaves no room at all."""
    tolerances = [own[option][0] for option in BOUND_NAMES[:2] if option in own]
    tolerances += [own[option] for option in BOUND_NAMES[2:4] if option in own]
    return 0 in tolerances + [own[option][1] for option in BOUND_NAMES[4:] if option in own]


def parse_options(
    bounds: Mapping[str, Any], projector: Any, order: Any, stencil: Any, dims: Any, levels: Any, tile: Any
) -> Options:
    parsed = {
        option: {
            name: _PARSERS[option](f"{option}[{name!r}]", each) for name, each in value.items() if each is not None
        }
        if isinstance(value, Mapping)
        else _PARSERS[option](option, value)
        for option, value in bounds.items()
        if value is not None
    }
    check_choice("projector", projector, (*PROJECTORS, "auto"))
    check_choice("stencil", stencil, _STENCILS)
    if _is_integer(order) and 1 <= order <= MAX_ORDER:
        order = int(order)
        if stencil == "centered" and order % 2 == 0:
            raise ValueError(
                f"order={order} does not go with stencil='centered', which needs an odd one. Try {order + 1}."
            )
    elif not isinstance(order, str) or order != "auto":
        raise ValueError(f"order={order!r} is out of range: use 'auto' or a whole number from 1 to {MAX_ORDER}.")
    levels, dims, tile = (None if isinstance(each, str) and each == "auto" else each for each in (levels, dims, tile))
    if levels is not None and not (_is_integer(levels) and levels >= 0):
        raise ValueError(f"levels={levels!r} is not a count: use a whole number, 0 or more, or leave it out.")
    if dims is not None:
        dims = tuple(_as_list(dims))
        if not all(isinstance(dim, str) for dim in dims) or len(set(dims)) < len(dims):
            raise ValueError(f"dims={dims!r} is not a list of distinct names. Try ['lat', 'lon'].")
    if tile is not None and not (isinstance(tile, Mapping) and all(_is_integer(n) and n > 0 for n in tile.values())):
        raise ValueError(f"tile={tile!r} does not map dims to positive lengths. Try {{'lat': 256, 'lon': 256}}.")
    levels = None if levels is None else min(int(levels), MAX_LEVELS)
    return Options(parsed, projector, order, stencil, dims, levels, {dim: int(n) for dim, n in (tile or {}).items()})
