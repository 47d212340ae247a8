"""The `mgard` attribute: a manifest as JSON, with the version of its schema and a checksum."""

import base64
import json
import math
import zlib
from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from mgard_dask.errors import StoreError
from mgard_dask.store.format import limits, schema_v1, schema_v2, schema_v3
from mgard_dask.store.format.checksums import canonical, checksum
from mgard_dask.store.format.manifest import FORMAT_VERSION, Extension, Manifest, checksum_grid

MAX_METADATA_BYTES = 1 << 26
_SCHEMAS: dict[int, type[schema_v1.ManifestSchema | schema_v3.ManifestSchema]] = {
    1: schema_v1.ManifestSchema,
    2: schema_v2.ManifestSchema,
    3: schema_v3.ManifestSchema,
}
_KEYS = {"version", "complete", "checksum", "dataset"}
KNOWN_EXTENSIONS: frozenset[str] = frozenset()


class TooNew(StoreError):
    """The store is whole, but it takes a later release to read it or to change it."""


def unknown_extensions(extensions: Iterable[Extension]) -> list[str]:
    return [each.name for each in extensions if each.name not in KNOWN_EXTENSIONS]


def parse_json(data: bytes) -> Any:
    if len(data) > MAX_METADATA_BYTES:
        raise StoreError(f"it is larger than the limit of {MAX_METADATA_BYTES} bytes")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise StoreError(f"it is not JSON ({error})") from None


def _fields(schema: schema_v1.Schema) -> dict[str, Any]:
    defaults = type(schema).model_fields
    return {name: value for name, value in schema if value != defaults[name].default}


def _text(manifest: Manifest) -> bytes:
    return json.dumps(schema_v3.schema_of(manifest), default=_fields, separators=(",", ":"), allow_nan=False).encode()


def check_storable(draft: Manifest, before: Manifest | None = None) -> None:
    """Raise ValueError if this manifest would not open once it has all its checksums.

    A conflict that the store had `before` does not count, so that it can be mended a change at a time.
    """
    limits.check(draft)
    for conflict in limits.conflicts(draft):
        if before is None or conflict not in limits.conflicts(before):
            raise ValueError(conflict)
    to_come = sum(8 * math.prod(checksum_grid(array)) - len(array.checksums) for array in draft.arrays().values())
    # The root shows the global attributes beside the manifest.
    if len(_text(draft)) + to_come + len(canonical(draft.groups[0].attributes)) > 0.9 * MAX_METADATA_BYTES:
        raise ValueError("it has too many attributes, variables or chunks")


def attribute_of_text(text: bytes) -> dict[str, Any]:
    """The JSON is deflated, since a store holds it twice and it repeats itself for each variable."""
    packed = base64.b64encode(zlib.compress(text)).decode()
    return {"version": FORMAT_VERSION, "complete": True, "checksum": checksum(text), "dataset": packed}


def to_attribute(manifest: Manifest) -> dict[str, Any]:
    return attribute_of_text(_text(manifest))


def manifest_text(attribute: dict[str, Any]) -> bytes:
    """The manifest's JSON, once its checksum holds."""
    if attribute["version"] == 1:
        text, found = json.dumps(attribute["dataset"]).encode(), checksum(canonical(attribute["dataset"]))
    else:
        inflater = zlib.decompressobj()
        text = inflater.decompress(base64.b64decode(attribute["dataset"], validate=True), MAX_METADATA_BYTES)
        if not inflater.eof:
            raise ValueError(f"it is cut short, or larger than the limit of {MAX_METADATA_BYTES} bytes")
        found = checksum(text)
    if attribute.get("checksum") != found:
        raise ValueError("its checksum does not match")
    return text


def _complaint(error: ValidationError) -> str:
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"] if not str(part).endswith("Schema"))
    if fault["type"] == "extra_forbidden":
        return f"it has the unknown key {place!r:.200}, perhaps from a newer mgard-dask"
    return f"{place}: {fault['msg']}"


def _refuse_unknown(extensions: Iterable[schema_v3.ExtensionSchema]) -> None:
    if needed := unknown_extensions(each.parsed() for each in extensions if each.must_understand):
        raise TooNew(f"needs the extension {needed[0]!r:.200}. Please upgrade mgard-dask.")


def _validated(version: int, text: bytes) -> schema_v1.ManifestSchema | schema_v3.ManifestSchema:
    try:
        schema = _SCHEMAS[version].model_validate_json(text)
    except ValidationError:
        if version >= 3:  # An extension may have brought the keys that the schema refuses.
            _refuse_unknown(schema_v3.ExtensionList.model_validate_json(text).extensions)
        raise
    if isinstance(schema, schema_v3.ManifestSchema):
        _refuse_unknown(schema.extensions)
    return schema


def from_attribute(attribute: dict[str, Any], is_pending: bool = False) -> Manifest:
    try:
        if unknown := attribute.keys() - _KEYS:
            raise ValueError(f"it has the unknown key {min(unknown)!r:.200}, perhaps from a newer mgard-dask")
        if attribute.get("complete") is not True:
            raise ValueError("it is not marked as complete")
        manifest = _validated(attribute["version"], manifest_text(attribute)).parsed()
        limits.check(manifest)
        limits.check_checksums(manifest, is_pending)
    except TooNew:
        raise
    except ValidationError as error:
        raise StoreError(_complaint(error)) from None
    except (ValueError, RecursionError, KeyError, TypeError, zlib.error) as error:
        raise StoreError(str(error)) from None
    return manifest
