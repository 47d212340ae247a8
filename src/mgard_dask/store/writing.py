"""Writes tiles, shards and chunks. Each object is written whole, and writing it twice does no harm."""

import contextlib
import itertools
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.encoder import encode_tile
from mgard_dask.coding.layers import stream_names
from mgard_dask.errors import StoreError
from mgard_dask.store import plain
from mgard_dask.store.claim import Claim, read_pending
from mgard_dask.store.manifest import Compressed, Manifest, Plain
from mgard_dask.store.objects import Objects, checksum, seal
from mgard_dask.store.records import (
    RECORDS,
    Record,
    fingerprint,
    is_sharded,
    object_key,
    pack_shard,
    shape_header,
)
from mgard_dask.store.tally import Tally, tally_shard
from mgard_dask.store.tiling import Index


class WrittenTile(NamedTuple):
    tile: Index
    records: list[Record]
    held: dict[tuple[int, str], bytes]  # What belongs in shards.
    seconds: float
    fills: tuple[float, ...]


def source_checksum(values: NDArray) -> int:
    return checksum(np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1).view(np.uint8))


def tile_weights(objects: Objects, array: Compressed, tile: Index) -> NDArray | None:
    if array.weights is None:
        return None
    return plain.read(objects, array.weights, array.tiling.region(tile)[array.tiling.others :])


def write_tile(claim: Claim, array: Compressed, tile: Index, values: NDArray) -> WrittenTile:
    """`values` are in working order, with their halo."""
    started, geometry = time.perf_counter(), array.tiling.geometry(tile)
    if values.shape != geometry.shape(geometry.levels) or values.dtype.name != array.data_type:
        raise ValueError(
            f"The source of {array.node} gave a {values.dtype} block of shape {values.shape}, where it had "
            f"declared {array.data_type} and {geometry.shape(geometry.levels)}. Correct its Dask dtype or chunks."
        )
    weights = tile_weights(claim.objects, array, tile)
    layers, fills = encode_tile(values, geometry, array.scheme, array.bounds, weights)
    source = source_checksum(values[geometry.owned_part(geometry.levels)])
    records, held = [], {}
    claim.check()
    for tier, layer in enumerate(layers):
        sealed = {
            name: seal(shape_header(array, tile, name) + stream) for name, stream in layer.streams.items() if stream
        }
        records.append(Record(source, layer.summary, {name: fingerprint(data) for name, data in sealed.items()}))
        for name in stream_names(geometry.levels):
            if not is_sharded(array, name):
                claim.put_or_clear(object_key(array, tier, name, tile), sealed.get(name))
            elif name in sealed:
                held[tier, name] = sealed[name]
    return WrittenTile(tile, records, held, time.perf_counter() - started, fills)


def write_shard(claim: Claim, array: Compressed, written: Sequence[WrittenTile]) -> Tally:
    """The records go last: they say that everything else of these tiles is in place."""
    claim.check()
    first, tiers = written[0].tile, range(array.bounds.tiers)
    for tier in tiers:
        for name in stream_names(array.tiling.levels):
            if is_sharded(array, name):
                chunks = {each.tile: each.held[tier, name] for each in written if (tier, name) in each.held}
                claim.put_or_clear(
                    object_key(array, tier, name, first), pack_shard(array, name, chunks) if chunks else None
                )
    for tier in tiers:
        chunks = {each.tile: each.records[tier].to_bytes(array, tier, each.tile) for each in written}
        data = pack_shard(array, RECORDS, chunks) if array.tiling.has_shards else chunks[first]
        claim.objects.put(object_key(array, tier, RECORDS, first), data)
    tally = tally_shard(array, {each.tile: each.records for each in written})
    tally.seconds = sum(each.seconds for each in written)
    tally.fills = frozenset(fill for each in written for fill in each.fills)
    return tally


def write_chunk(claim: Claim, array: Plain, index: Index, values: NDArray) -> Tally:
    """`values` are the chunk's last part. An append keeps what lies before them."""
    started = time.perf_counter()
    shape = tuple(part.stop - part.start for part in plain.region(array, index))
    if values.shape != shape:
        whole = plain.read_chunk(claim.objects, array, index).copy()
        whole[tuple(slice(n - given, n) for n, given in zip(shape, values.shape, strict=True))] = values
        values = whole
    data = plain.encode_chunk(array, values)
    claim.check()
    claim.objects.put(plain.chunk_key(array, index), data)
    tally = Tally(seconds=time.perf_counter() - started)
    tally.stored[0, "values"] = len(data)
    return tally


def clear_appended(claim: Claim, committed: Manifest) -> None:
    """Delete the tiles of an append that was given up, so that a later one cannot take them for its own."""
    abandoned = None
    with contextlib.suppress(StoreError):
        abandoned = read_pending(claim.objects)
    kept = {array.node: set(array.tiling.shards()) for _, array in committed.compressed()}
    for _, array in abandoned[0].compressed() if abandoned else ():
        names = [RECORDS, *stream_names(array.tiling.levels)]
        for shard in set(array.tiling.shards()) - kept.get(array.node, set()):
            places = itertools.product(names, range(array.bounds.tiers), array.tiling.tiles_in(shard))
            for key in dict.fromkeys(object_key(array, tier, name, tile) for name, tier, tile in places):
                claim.objects.delete(key)
