"""The JSON schema of a version 3 manifest, which is the one that is written. A field at its default is left out.

It is version 2 with `settings` for each array in place of the dataset's `request`, and with a list of extensions.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Discriminator, Tag

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.norms import RmsBound, SobolevBound
from mgard_dask.coding.bounds.pointwise import RelativeBound
from mgard_dask.settings.variable import VariableSettings
from mgard_dask.store.format import schema_v1 as v1
from mgard_dask.store.format import schema_v2 as v2
from mgard_dask.store.format.manifest import Compressed, Extension, Manifest, Plain, Variable

_Schema = TypeVar("_Schema", bound=v1.Schema)


class SettingsSchema(v1.Schema):
    """A variable's settings other than its bounds, which stand beside these in the array."""

    range_shares: tuple[float, ...] = ()
    ceiling: float | None = None
    weights_digest: str | None = None
    projector: str = "dg"
    order: int | str = "auto"
    stencil: str = "auto"
    dims: tuple[str, ...] | None = None
    levels: int | None = None
    tile: dict[str, int] = {}  # noqa: RUF012
    access: str = "auto"
    mesh: bool = True
    plain: bool = False


def _parsed_settings(bounds: v2.BoundsSchema | None, settings: SettingsSchema | None) -> VariableSettings:
    return VariableSettings(bounds.parsed() if bounds else Bounds(), **dict(settings or ()))


class PlainSchema(v2.PlainSchema):
    bounds: v2.BoundsSchema | None = None
    settings: SettingsSchema | None = None

    def parsed(self) -> Plain:
        return replace(super().parsed(), settings=_parsed_settings(self.bounds, self.settings))


class CompressedSchema(v2.CompressedSchema):
    settings: SettingsSchema | None = None

    def parsed(self) -> Compressed:
        return replace(super().parsed(), settings=_parsed_settings(self.bounds, self.settings))


class VariableSchema(v2.VariableSchema):
    array: Annotated[
        Annotated[PlainSchema, Tag("PlainSchema")] | Annotated[CompressedSchema, Tag("CompressedSchema")],
        Discriminator(v1.kind_of_array),
    ]


class ExtensionSchema(v1.Schema):
    name: str
    must_understand: bool
    configuration: dict[str, Any] = {}  # noqa: RUF012

    def parsed(self) -> Extension:
        return Extension(self.name, self.must_understand, self.configuration)


class ExtensionList(v1.Schema):
    """The one part of a manifest that can be read whatever its extensions have added."""

    model_config = ConfigDict(extra="ignore")
    extensions: tuple[ExtensionSchema, ...]


class ManifestSchema(v1.Schema):
    extensions: tuple[ExtensionSchema, ...]
    dims: tuple[str, ...]
    levels: int
    groups: tuple[v2.GroupSchema, ...]
    variables: tuple[VariableSchema, ...]

    def parsed(self) -> Manifest:
        groups = tuple(group.parsed() for group in self.groups)
        variables = tuple(variable.parsed() for variable in self.variables)
        extensions = tuple(extension.parsed() for extension in self.extensions)
        return Manifest(self.dims, self.levels, groups, variables, extensions)


def _copied(schema: type[_Schema], source: Any, **converted: Any) -> _Schema:
    """Fill a schema from the attributes of `source` that have its fields' names."""
    fields = {name: converted[name] if name in converted else getattr(source, name) for name in schema.model_fields}
    return schema.model_construct(**fields)


def _bounds(bounds: Bounds) -> v2.BoundsSchema:
    tolerances = bounds.tolerances()
    sobolev = bounds.get(SobolevBound)
    low, high = bounds.valid
    return _copied(
        v2.BoundsSchema,
        bounds,
        absolute=bounds.absolute_tiers,
        relative=tolerances.get(RelativeBound.option),
        rms=tolerances.get(RmsBound.option),
        sobolev=(sobolev.smoothness, sobolev.norm) if sobolev else None,
        mean=tolerances.get(MeanBound.option),
        valid_min=low if math.isfinite(low) else None,
        valid_max=high if math.isfinite(high) else None,
    )


def _array(array: Plain | Compressed) -> PlainSchema | CompressedSchema:
    bounds = array.settings.bounds
    settings = None if array.settings == VariableSettings(bounds) else _copied(SettingsSchema, array.settings)
    if isinstance(array, Plain):
        return _copied(PlainSchema, array, bounds=None if bounds == Bounds() else _bounds(bounds), settings=settings)
    return _copied(
        CompressedSchema,
        array,
        tiling=_copied(v2.TilingSchema, array.tiling),
        bounds=_bounds(bounds),
        settings=settings,
        scheme=_copied(v1.SchemeSchema, array.scheme),
        weights=_copied(v2.PlainSchema, array.weights) if array.weights else None,
        mesh=_copied(v2.MeshSchema, array.mesh) if array.mesh else None,
    )


def _variable(entry: Variable) -> VariableSchema:
    error = entry.earlier_error if entry.earlier_error < math.inf else None
    return _copied(VariableSchema, entry, array=_array(entry.array), origin=entry.origin or None, earlier_error=error)


def schema_of(manifest: Manifest) -> ManifestSchema:
    return _copied(
        ManifestSchema,
        manifest,
        extensions=tuple(_copied(ExtensionSchema, each) for each in manifest.extensions),
        groups=tuple(_copied(v2.GroupSchema, group, origin=group.origin or None) for group in manifest.groups),
        variables=tuple(map(_variable, manifest.variables)),
    )
