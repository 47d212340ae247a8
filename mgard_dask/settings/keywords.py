"""The types of the keywords of `compress`. The accessor shares them, so this module imports nothing heavy."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

from xarray import DataArray

_Value = TypeVar("_Value")
PerVariable: TypeAlias = _Value | Mapping[str, _Value] | None
Tiers = float | Sequence[float]


Region = Literal["auto"] | Mapping[str, Any]


class Default(str):
    """A word that stands in a signature, and so can be told from the same word given by the caller."""


DEFAULT_PROJECTOR = Default("dg")


class CreateOptions(TypedDict, total=False):
    abs_error: PerVariable[Tiers | DataArray]
    range_rel_error: PerVariable[Tiers]
    point_rel_error: PerVariable[float]
    rms_error: PerVariable[float]
    sobolev_error: PerVariable[tuple[float, float]]
    mean_error: PerVariable[tuple[Any, float]]
    exact: PerVariable[Sequence[float]]
    thresholds: PerVariable[Sequence[float]]
    plain: bool | str | Sequence[str]
    projector: str
    order: int | str
    stencil: str
    dims: Sequence[str] | None
    levels: int | None
    tile: Mapping[str, int] | None
    access: str
    mesh: Any
    group: str | None
    mode: str | None
    resume: bool
    storage_options: Mapping[str, Any] | None


class CompressOptions(CreateOptions, total=False):
    """All keywords but `compute`, on which the type of the result depends."""

    append_dim: str | None
    region: Region | None
