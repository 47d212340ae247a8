"""The table of the options of `compress`. Python keywords, flags and the keys of job files all come from it."""

import enum
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mgard_dask.coding.bounds.base import as_list
from mgard_dask.coding.bounds.combined import parse_values
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.norms import RmsBound, SobolevBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RangeBound, RelativeBound
from mgard_dask.coding.settings import MAX_LEVELS, MAX_ORDER, PROJECTORS
from mgard_dask.errors import Example, Option, OptionError, check_choice, folded, is_integer
from mgard_dask.settings import text
from mgard_dask.settings.tolerance_field import ToleranceField
from mgard_dask.settings.variable import ACCESS, EXACT, STENCILS, THRESHOLDS


class Form(enum.Enum):
    """How an option is written as a flag and in a job file."""

    VALUE = "one value"
    SWITCH = "on or off"
    NAMES = "a list of names"
    ALL_OR_NAMES = "on for all variables, or a list of them"
    BY_VARIABLE = "one value for all variables, or a value by name"
    BY_DIM = "a value for each dimension that is named"
    STEPS = "auto, or a range by dimension"


@dataclass(frozen=True)
class Keyword:
    name: str
    form: Form
    metavar: str | None
    help: str
    check: Callable[[Option], Any] = lambda given: given.value  # Returns None for a value that asks for nothing.
    read: Callable[[str], Any] = str  # From text to what Python would be given.
    is_setting: bool = True  # False for those that say where and how to write, which a store does not keep.
    is_for_create: bool = True


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and folded(value) == "auto"


def _absolute(given: Option) -> AbsoluteBound:
    is_field = isinstance(given.value, xr.DataArray) and given.value.ndim > 0
    return ToleranceField.parse(given) if is_field else AbsoluteBound.parse(given)


def _values(given: Option) -> tuple[float, ...] | None:
    return parse_values(given) or None


def _projector(given: Option) -> str:
    return check_choice(given.name, given.value, (*PROJECTORS, "auto"))


def _word(allowed: Sequence[str], given: Option) -> str | None:
    return None if is_auto(given.value) else check_choice(given.name, given.value, allowed)


def _order(given: Option) -> int | None:
    if is_auto(given.value):
        return None
    if not is_integer(given.value) or not 1 <= given.value <= MAX_ORDER:
        raise OptionError(given, f" is out of range: use 'auto' or a whole number from 1 to {MAX_ORDER}.")
    return int(given.value)


def _levels(given: Option) -> int | None:
    if is_auto(given.value):
        return None
    if not is_integer(given.value) or given.value < 0:
        raise OptionError(given, " is not a count: use a whole number, 0 or more, or leave it out.")
    return min(int(given.value), MAX_LEVELS)


def _dims(given: Option) -> tuple[str, ...] | None:
    if is_auto(given.value):
        return None
    names = tuple(as_list(given.value))
    if not all(isinstance(dim, str) for dim in names) or len(set(names)) < len(names):
        raise OptionError(given, " is not a list of distinct names. Try ", Example(["lat", "lon"]), ".")
    return names


def _tile(given: Option) -> dict[str, int] | None:
    if is_auto(given.value):
        return None
    if not isinstance(given.value, Mapping) or not all(is_integer(n) and n > 0 for n in given.value.values()):
        example = Example({"lat": 256, "lon": 256})
        raise OptionError(given, " does not map dims to positive lengths. Try ", example, ".")
    return {dim: int(n) for dim, n in given.value.items()} or None


def _mesh(given: Option) -> bool | xr.Dataset | str | os.PathLike | None:
    if isinstance(given.value, bool | np.bool_):
        return None if given.value else False
    if is_auto(given.value):
        return None
    if not isinstance(given.value, xr.Dataset | str | os.PathLike):
        advice = f" is a {type(given.value).__name__}. Give a grid as a Dataset or a path, 'auto' or False."
        raise OptionError(Option(given.name), advice)
    return given.value


def _plain(given: Option) -> bool | tuple[str, ...] | None:
    if isinstance(given.value, bool | np.bool_):
        return bool(given.value) or None
    names = as_list(given.value)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(given, " is neither True nor a list of names. Try ", Example(["area"]), ".")
    return tuple(sorted(set(names))) or None


def _group(given: Option) -> str | None:
    path = given.value.strip("/") if isinstance(given.value, str) else "."
    if path and {"", ".", ".."} & set(path.split("/")):
        raise OptionError(given, " is not the path of a group. Try ", Example("ocean/monthly"), ".")
    return path or None


def _bound(name: str, metavar: str, help: str, check: Callable, read: Callable) -> Keyword:
    return Keyword(name, Form.BY_VARIABLE, f"[NAME=]{metavar}", help, check, read)


_ROWS = (
    _bound(
        AbsoluteBound.option,
        "E",
        "Every value within E; 0 is lossless. 1,0.1,0.01 makes tiers, FILE:VARIABLE varies.",
        _absolute,
        text.absolute_bound,
    ),
    _bound(
        RangeBound.option,
        "E",
        "The same, as a fraction of the variable's range.",
        RangeBound.parse,
        text.each(text.fraction),
    ),
    _bound(
        RelativeBound.option,
        "E",
        "Every value within this fraction of itself.",
        RelativeBound.parse,
        text.single(text.fraction),
    ),
    _bound(RmsBound.option, "E", "A bound on the root mean square error.", RmsBound.parse, text.single(text.number)),
    _bound(
        SobolevBound.option,
        "S,E",
        "A bound on the error's Sobolev norm of index S.",
        SobolevBound.parse,
        text.sobolev_bound,
    ),
    _bound(
        MeanBound.option,
        "WEIGHTS,E",
        "A bound on each slice's mean: coslat, uniform or a variable.",
        MeanBound.parse,
        text.mean_bound,
    ),
    _bound(EXACT, "VALUE,...", "Values that come back as they are, such as 0.", _values, text.each(text.number)),
    _bound(THRESHOLDS, "VALUE,...", "Values that no value may cross, such as 273.15.", _values, text.each(text.number)),
    Keyword(
        "plain",
        Form.ALL_OR_NAMES,
        "[NAME,...]",
        "Standard Zarr codecs for all lossless variables, or for these whatever their bounds.",
        _plain,
    ),
    Keyword("projector", Form.VALUE, "NAME", "dg (default), cg, interpolation or auto.", _projector),
    Keyword("order", Form.VALUE, "N", "The predictor's order. Tuned by default.", _order, text.whole_or_auto),
    Keyword(
        "stencil", Form.VALUE, "NAME", "element or centered. Tuned by default.", functools.partial(_word, STENCILS)
    ),
    Keyword("dims", Form.NAMES, "DIM,...", "What levels coarsen. By default the horizontal.", _dims),
    Keyword("levels", Form.VALUE, "N", "How often to coarsen.", _levels, text.whole_or_auto),
    Keyword("tile", Form.BY_DIM, "DIM=N,...", "Tile lengths. The rest are automatic.", _tile, text.single(text.whole)),
    Keyword(
        "access",
        Form.VALUE,
        "NAME",
        "auto (default), maps or series: the reads that tiles suit.",
        functools.partial(_word, ACCESS),
    ),
    Keyword(
        "mesh",
        Form.VALUE,
        "FILE",
        "The grid file of a mesh; auto (default), or false for a line.",
        _mesh,
        text.switch_or_path,
    ),
    Keyword("group", Form.VALUE, "PATH", "The group of the store that the inputs go to.", _group, is_setting=False),
    Keyword("mode", Form.VALUE, "MODE", "w- (default), w, or with compress a to add variables.", is_setting=False),
    Keyword("resume", Form.SWITCH, None, "Finish or repair a store.", is_setting=False),
    Keyword(
        "append_dim",
        Form.VALUE,
        "DIM",
        "Extend a store, with the bounds that it has, or begin one.",
        is_setting=False,
        is_for_create=False,
    ),
    Keyword(
        "region",
        Form.STEPS,
        "auto|DIM=A:B",
        "Replace or fill steps of a store: the input's own, those from value A to B, or the positions DIM=[A:B].",
        is_setting=False,
        is_for_create=False,
    ),
)
KEYWORDS = {row.name: row for row in _ROWS}
