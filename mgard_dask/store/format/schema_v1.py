"""The JSON schema of a version 1 manifest. These field names are the format, and must never change.

It is only read. The later versions add to it.
"""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Tag

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.norms import RmsBound, SobolevBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RelativeBound
from mgard_dask.coding.settings import Scheme
from mgard_dask.coding.streams import LEVEL_SHIFTS, SHIFTS
from mgard_dask.settings.variable import VariableSettings
from mgard_dask.store.format.manifest import Compressed, Group, Manifest, Plain, Variable
from mgard_dask.store.format.migration import with_request
from mgard_dask.store.format.tiling import Tiling


class Schema(BaseModel):
    """An unknown key is refused, because it may change what the data means."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class TilingSchema(Schema):
    axes: tuple[int, ...]
    segments: tuple[tuple[int, ...], ...]
    tile: tuple[int, ...]
    shard: tuple[int, ...]
    depths: tuple[int, ...]
    halo: bool
    sharded_levels: int

    def parsed(self) -> Tiling:
        return Tiling(self.axes, self.segments, self.tile, self.shard, self.depths, self.halo, self.sharded_levels)


class BoundsSchema(Schema):
    absolute: tuple[float, ...]
    relative: float | None
    rms: float | None
    sobolev: tuple[float, float] | None
    mean: float | None
    exact: tuple[float, ...]
    fill: tuple[float, ...]

    def parsed(self) -> Bounds:
        kinds = (
            AbsoluteBound(self.absolute) if self.absolute else None,
            None if self.relative is None else RelativeBound(self.relative),
            None if self.rms is None else RmsBound(self.rms),
            None if self.sobolev is None else SobolevBound(*self.sobolev),
            None if self.mean is None else MeanBound(self.mean),
        )
        return Bounds(tuple(filter(None, kinds)), self.exact, self.fill)


class SchemeSchema(Schema):
    projector: str
    order: int
    centered: bool
    last_axis_first: bool
    across: tuple[tuple[int, ...], ...]
    offset: float
    step: float
    growth: float

    def parsed(self) -> Scheme:
        predictor = (self.projector, self.order, self.centered, self.last_axis_first)
        return Scheme(*predictor, self.across, self.offset, self.step, self.growth)


class PlainSchema(Schema):
    node: str
    data_type: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    checksums: str

    def parsed(self) -> Plain:
        return Plain(self.node, self.data_type, self.shape, self.chunks, self.checksums)


class CompressedSchema(Schema):
    node: str
    data_type: str
    tiling: TilingSchema
    bounds: BoundsSchema
    scheme: SchemeSchema
    weights: PlainSchema | None
    checksums: str

    def parsed(self) -> Compressed:
        settings = self.tiling.parsed(), VariableSettings(self.bounds.parsed()), self.scheme.parsed()
        weights = self.weights.parsed() if self.weights else None
        absent = (LEVEL_SHIFTS,) if weights else (SHIFTS, LEVEL_SHIFTS)
        return Compressed(self.node, self.data_type, *settings, weights, self.checksums, absent=absent)


def kind_of_array(array: Any) -> str:
    return "CompressedSchema" if isinstance(array, dict) and "tiling" in array else "PlainSchema"


class VariableSchema(Schema):
    group: str
    name: str
    dims: tuple[str, ...]
    is_coordinate: bool
    storage: dict[str, Any]
    attributes: dict[str, Any]
    encoding: dict[str, Any]
    zarr_attributes: dict[str, str]
    array: Annotated[
        Annotated[PlainSchema, Tag("PlainSchema")] | Annotated[CompressedSchema, Tag("CompressedSchema")],
        Discriminator(kind_of_array),
    ]

    def parsed(self) -> Variable:
        metadata = self.storage, self.attributes, self.encoding, self.zarr_attributes
        return Variable(self.group, self.name, self.dims, self.is_coordinate, *metadata, self.array.parsed())


class GroupSchema(Schema):
    path: str
    node: str
    attributes: dict[str, Any]
    encoding: dict[str, Any]

    def parsed(self) -> Group:
        return Group(self.path, self.node, self.attributes, self.encoding)


class ManifestSchema(Schema):
    dims: tuple[str, ...]
    levels: int
    groups: tuple[GroupSchema, ...]
    variables: tuple[VariableSchema, ...]
    request: dict[str, Any]

    def parsed(self) -> Manifest:
        groups = tuple(group.parsed() for group in self.groups)
        variables = tuple(with_request(variable.parsed(), self.request) for variable in self.variables)
        return Manifest(self.dims, self.levels, groups, variables, version=1)
