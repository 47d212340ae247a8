"""Finds the objects that the manifest no longer lists: under our own nodes, and only with keys of our own forms."""

import re
from collections.abc import Container, Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath

from mgard_dask.coding.streams import PARTS
from mgard_dask.store.backends import folders
from mgard_dask.store.format.manifest import KeyEncoding, Manifest, Plain
from mgard_dask.store.format.records import RECORDS, SIDE_ARRAYS, array_key, is_sharded, streams_of
from mgard_dask.store.format.zarr_json import ROOT, node_documents
from mgard_dask.store.objects import Objects

_ARRAYS = "|".join([r"level_\d+", *SIDE_ARRAYS, PARTS, RECORDS, "weights"])
_OURS = re.compile(rf"(tier_\d+/)?(({_ARRAYS})/)?(?P<chunk>zarr\.json|c(/\d+)*|\d+(/\d+)*)")
_Grid = tuple[KeyEncoding, list[Container[int]]]


def nodes_of(manifest: Manifest) -> list[str]:
    """Where a store has objects. A group stands for its own document, since others may have added to it."""
    return [*(each.array.node for each in manifest.variables), *(f"{each.node}/{ROOT}" for each in manifest.groups[1:])]


def changed_nodes(before: Manifest | None, after: Manifest) -> list[str]:
    """Return the nodes of the variables and groups that are new or different."""
    old = before.by_label() if before else {}
    variables = tuple(each for each in after.variables if old.get(each.label) != each)
    groups = [each for each in after.groups[1:] if before is None or each not in before.groups]
    return nodes_of(replace(after, variables=variables, groups=(after.groups[0], *groups)))


def _grids(manifest: Manifest) -> dict[str, _Grid]:
    """For each Zarr array, the chunks in use along each axis. Some file systems ignore case, so the keys do too."""
    grids: dict[str, _Grid] = {}
    for node, array in manifest.arrays().items():
        if isinstance(array, Plain):
            grids[node] = array.key_encoding, [range(count) for count in array.counts]
            continue
        slots = [array.tiling.slots(axis) for axis in range(len(array.shape))]
        tiles: list[Container[int]] = [set(each.tolist()) for each in slots]
        shards: list[Container[int]] = [
            set((each // n).tolist()) for each, n in zip(slots, array.tiling.shard, strict=True)
        ]
        for tier in range(array.bounds.tiers):
            for name in [*streams_of(array), RECORDS]:
                grid = (shards if is_sharded(array, name) else tiles) + [range(1)] * (name == RECORDS)
                grids[array_key(array, tier, name)] = array.key_encoding, grid
    return {node.lower(): grid for node, grid in grids.items()}


def _is_in(grid: _Grid | None, chunk: str) -> bool:
    parts = chunk.split("/")
    if grid is None or (parts[0] == "c") != (grid[0] == "default"):
        return False
    index, axes = (parts[1:], grid[1]) if parts[0] == "c" else (parts, grid[1] or [range(1)])
    return len(index) == len(axes) and all(int(i) in axis for i, axis in zip(index, axes, strict=True))


def unused_keys(objects: Objects, nodes: Iterable[str], manifest: Manifest | None) -> list[str]:
    documents, grids = (node_documents(manifest), _grids(manifest)) if manifest else ({}, {})
    groups = {node for node in nodes if node.endswith(f"/{ROOT}")}
    arrays = set(nodes) - groups

    def is_unused(key: str) -> bool:
        owners = (node for node in map(str, PurePosixPath(key).parents) if node in arrays)
        match = next(filter(None, (_OURS.fullmatch(key[len(node) + 1 :]) for node in owners)), None)
        if match is None or key in documents:
            return False
        chunk = match["chunk"]
        return chunk == ROOT or not _is_in(grids.get(key[: -len(chunk) - 1].lower()), chunk)

    return [*objects.keys(arrays, is_unused), *sorted(groups - documents.keys())]


def tidy(objects: Objects, nodes: Iterable[str], is_alone: bool = True) -> None:
    """In a folder, remove the temporary files of writers that were killed, and what has become empty."""
    if isinstance(root := objects.location, Path) and root.is_dir():
        if is_alone:
            folders.remove_temporary(root)
        for node in nodes:
            folders.tidy(root, node)
