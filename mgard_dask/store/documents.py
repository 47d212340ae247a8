"""Compares a store's documents with what its manifest says they should be."""

import contextlib
import json
from typing import Any, NamedTuple

from mgard_dask.errors import StoreError
from mgard_dask.store.format.manifest import Manifest
from mgard_dask.store.format.versions import from_attribute, parse_json, to_attribute
from mgard_dask.store.format.zarr_json import COPY, ROOT, manifest_documents, node_documents, to_json
from mgard_dask.store.jobs import read_tokens
from mgard_dask.store.metadata import attribute_in, read_documents
from mgard_dask.store.objects import Objects

_DEFAULT_KEYS = {"name": "default", "configuration": {"separator": "/"}}


class Survey(NamedTuple):
    faults: dict[str, str]  # By key.
    edited: list[str]  # The documents that differ in their attributes alone.
    nbytes: int


def all_documents(manifest: Manifest) -> dict[str, dict[str, Any]]:
    return manifest_documents(to_attribute(manifest), manifest.groups[0]) | node_documents(manifest)


def document_bytes(manifest: Manifest) -> int:
    return sum(len(to_json(each)) for each in all_documents(manifest).values())


def _parts(document: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The structure and the attributes. Zarr spells out defaults when it writes a document again."""
    structure = {key: value for key, value in document.items() if value not in (None, [], {}) or key == "shape"}
    structure.pop("consolidated_metadata", None)
    if structure.get("chunk_key_encoding") == _DEFAULT_KEYS:
        structure["chunk_key_encoding"] = {"name": "default"}
    attributes = dict(structure.pop("attributes", {}))
    attributes.pop("mgard", None)
    return structure, attributes


def _holds(data: bytes | None, manifest: Manifest) -> bool:
    with contextlib.suppress(StoreError):
        return (attribute := attribute_in(data)) is not None and from_attribute(attribute) == manifest
    return False


def survey(objects: Objects, manifest: Manifest) -> Survey:
    expected, faults, edited = json.loads(to_json(all_documents(manifest))), {}, []
    if manifest.version == 1:
        del expected[COPY]
    found = dict(zip(expected, read_documents(objects, list(expected)), strict=True))
    for key, data in found.items():
        try:
            (structure, attributes), wanted = _parts(parse_json(data or b"")), _parts(expected[key])
        except (AttributeError, TypeError, ValueError):
            faults[key] = "it is missing" if data is None else "it is damaged"
            continue
        if structure != wanted[0]:
            faults[key] = "it is damaged, or another program has changed it"
        elif key in (COPY, ROOT) and not _holds(data, manifest):
            faults[key] = "its copy of the manifest is damaged, or another program has written over it"
        elif attributes != wanted[1] and (manifest.version > 1 or structure["node_type"] == "array"):
            edited.append(key)
    return Survey(faults, edited, sum(len(data or b"") for data in found.values()))


def check_documents(objects: Objects, manifest: Manifest) -> Survey:
    """Documents follow the commit, so those that a job is working on, or was when it stopped, may be behind."""
    found, tokens = survey(objects, manifest), {}
    if found.faults or found.edited:
        with contextlib.suppress(OSError, NotImplementedError):  # The host may allow no listing.
            tokens = read_tokens(objects)
    nodes = {node for token in tokens.values() for node in (ROOT, *token.nodes)}

    def is_settled(key: str) -> bool:
        return key not in nodes and not key.startswith(tuple(f"{node}/" for node in nodes))

    faults = {key: fault for key, fault in found.faults.items() if is_settled(key)}
    return Survey(faults, list(filter(is_settled, found.edited)), found.nbytes)
