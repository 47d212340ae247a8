"""The JSON schema of a version 2 manifest: the fields of version 1, and these. It is only read."""

import math
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Discriminator, NonNegativeFloat, Tag

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.store.format import schema_v1 as v1
from mgard_dask.store.format.manifest import Compressed, Group, KeyEncoding, Manifest, Mesh, Plain, Runs, Variable
from mgard_dask.store.format.tiling import Tiling


class TilingSchema(v1.TilingSchema):
    starts: tuple[tuple[int, ...], ...] = ()

    def parsed(self) -> Tiling:
        return replace(super().parsed(), starts=self.starts)


class BoundsSchema(v1.BoundsSchema):
    valid_min: float | None = None
    valid_max: float | None = None
    thresholds: tuple[float, ...] = ()
    varies: bool = False

    def parsed(self) -> Bounds:
        low, high = self.valid_min, self.valid_max
        valid = -math.inf if low is None else low, math.inf if high is None else high
        return replace(super().parsed(), valid=valid, thresholds=self.thresholds, varies=self.varies)


class PlainSchema(v1.PlainSchema):
    runs: tuple[Runs, ...] = ()
    staged: str = ""
    key_encoding: KeyEncoding = "default"
    exact: bool = False
    packing: tuple[float, float] | None = None

    def parsed(self) -> Plain:
        return replace(
            super().parsed(),
            runs=self.runs,
            staged=self.staged,
            key_encoding=self.key_encoding,
            exact=self.exact,
            packing=self.packing,
        )


class MeshSchema(v1.Schema):
    kind: str
    scale: float
    base: int = 0
    digest: str
    nodes: tuple[str, ...]
    is_sorted: bool = False

    def parsed(self) -> Mesh:
        return Mesh(self.kind, self.scale, self.base, self.digest, self.nodes, self.is_sorted)


class CompressedSchema(v1.CompressedSchema):
    tiling: TilingSchema
    bounds: BoundsSchema
    weights: PlainSchema | None
    key_encoding: KeyEncoding = "default"
    absent: tuple[str, ...] = ()
    runs: tuple[Runs, ...] = ()
    is_tuned: bool = True
    joined_axis: int | None = None
    blank: Runs = ()
    mesh: MeshSchema | None = None
    packing: tuple[float, float] | None = None

    def parsed(self) -> Compressed:
        return replace(
            super().parsed(),
            key_encoding=self.key_encoding,
            absent=self.absent,
            runs=self.runs,
            is_tuned=self.is_tuned,
            joined_axis=self.joined_axis,
            blank=self.blank,
            mesh=self.mesh.parsed() if self.mesh else None,
            packing=self.packing,
        )


class VariableSchema(v1.VariableSchema):
    array: Annotated[
        Annotated[PlainSchema, Tag("PlainSchema")] | Annotated[CompressedSchema, Tag("CompressedSchema")],
        Discriminator(v1.kind_of_array),
    ]
    is_ascending: bool = False
    origin: dict[str, Any] | None = None
    raw_of: str = ""
    limits_of: str = ""
    earlier_error: NonNegativeFloat | None = 0.0  # Null where it is not known.

    def parsed(self) -> Variable:
        return replace(
            super().parsed(),
            is_ascending=self.is_ascending,
            origin=self.origin or {},
            raw_of=self.raw_of,
            limits_of=self.limits_of,
            earlier_error=math.inf if self.earlier_error is None else self.earlier_error,
        )


class GroupSchema(v1.GroupSchema):
    origin: dict[str, Any] | None = None

    def parsed(self) -> Group:
        return replace(super().parsed(), origin=self.origin or {})


class ManifestSchema(v1.ManifestSchema):
    groups: tuple[GroupSchema, ...]
    variables: tuple[VariableSchema, ...]

    def parsed(self) -> Manifest:
        return replace(super().parsed(), version=2)
