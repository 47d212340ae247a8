"""Writes tiles, shards and chunks. Each object is written whole, and writing it twice does no harm."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.encoder import encode_tile
from mgard_dask.coding.settings import Beside
from mgard_dask.coding.streams import Layer
from mgard_dask.store.backends.icechunk import merged
from mgard_dask.store.chunks import geometry_of, read_chunk, read_plain, stored_cells
from mgard_dask.store.format import lossless
from mgard_dask.store.format.checksums import seal
from mgard_dask.store.format.manifest import Compressed, Plain
from mgard_dask.store.format.records import (
    RECORDS,
    Record,
    fingerprint,
    is_sharded,
    object_key,
    pack_shard,
    shape_header,
    streams_of,
)
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects
from mgard_dask.store.selection import Key
from mgard_dask.store.stats import Stats, shard_stats
from mgard_dask.store.transaction import Claim


class WrittenTile(NamedTuple):
    tile: Index
    records: list[Record]
    held: dict[tuple[int, str], bytes]  # What belongs in shards.
    seconds: float
    fills: tuple[float, ...]
    forks: tuple[Any, ...]
    threshold_bytes: int


def tile_weights(objects: Objects, array: Compressed, tile: Index) -> NDArray | None:
    if array.weights is None:
        return None
    region: Sequence[Key] = array.tiling.region(tile)[array.tiling.others :]
    if array.sorted_by:
        region = [stored_cells(objects, array).order(array.sorted_by).cells[region[0]]]
    return read_plain(objects, array.weights, region)


def write_tile(claim: Claim, array: Compressed, tile: Index, values: NDArray, beside: Beside) -> WrittenTile:
    """`values` are in working order, with their halo."""
    started, geometry = time.perf_counter(), geometry_of(claim.objects, array, tile)
    if values.shape != geometry.shape(geometry.levels) or values.dtype.name != array.data_type:
        raise ValueError(
            f"The source of {array.node} gave a {values.dtype} block of shape {values.shape}, where it had "
            f"declared {array.data_type} and {geometry.shape(geometry.levels)}. Correct its Dask dtype or chunks."
        )
    weights = tile_weights(claim.objects, array, tile)
    layers, fills = encode_tile(values, geometry, array.scheme, array.bounds, weights, array.packing, beside=beside)
    source = lossless.values_checksum(values[geometry.owned_part(geometry.levels)])
    written = write_layers(claim, array, tile, layers, source)
    return written._replace(seconds=time.perf_counter() - started, fills=fills)


def write_layers(claim: Claim, array: Compressed, tile: Index, layers: Sequence[Layer], source: int) -> WrittenTile:
    """`source` is the checksum of what the tile was made from."""
    records, held, own = [], {}, {}
    for tier, layer in enumerate(layers):
        sealed = {
            name: seal(shape_header(array, tile, name) + stream) for name, stream in layer.streams.items() if stream
        }
        records.append(Record(source, layer.summary, {name: fingerprint(data) for name, data in sealed.items()}))
        for name in streams_of(array):
            if not is_sharded(array, name):
                own[object_key(array, tier, name, tile)] = sealed.get(name)
            elif name in sealed:
                held[tier, name] = sealed[name]
    claim.put(own)
    return WrittenTile(
        tile, records, held, 0.0, (), claim.objects.forks, sum(layer.threshold_bytes for layer in layers)
    )


def write_shard(claim: Claim, array: Compressed, written: Sequence[WrittenTile]) -> Stats:
    """The records go last: they say that everything else of these tiles is in place."""
    first, shards, records = written[0].tile, {}, {}
    for tier in range(array.bounds.tiers):
        for name in streams_of(array):
            if is_sharded(array, name):
                chunks = {each.tile: each.held[tier, name] for each in written if (tier, name) in each.held}
                shards[object_key(array, tier, name, first)] = pack_shard(array, name, chunks) if chunks else None
        chunks = {each.tile: each.records[tier].to_bytes(array, tier, each.tile) for each in written}
        data = pack_shard(array, RECORDS, chunks) if array.tiling.has_shards else chunks[first]
        records[object_key(array, tier, RECORDS, first)] = data
    claim.put(shards)
    claim.put(records)
    tally = shard_stats(array, {each.tile: each.records for each in written})
    tally.seconds = sum(each.seconds for each in written)
    tally.threshold_bytes = sum(each.threshold_bytes for each in written)
    tally.fills = frozenset(fill for each in written for fill in each.fills)
    tally.forks = merged([*claim.objects.forks, *(fork for each in written for fork in each.forks)])
    return tally


def write_chunk(claim: Claim, array: Plain, kept: Plain | None, index: Index, values: NDArray) -> Stats:
    """An append gives only a chunk's last part. What lies before it is in `kept`, the array as it was."""
    started = time.perf_counter()
    shape = tuple(part.stop - part.start for part in lossless.region(array, index))
    whole = values
    if kept is not None:
        axes = [axis for axis, n in enumerate(kept.shape) if index[axis] * kept.chunks[axis] < n < array.shape[axis]]
        for axis in axes if values.shape != shape else ():
            whole = np.concatenate([read_chunk(claim.objects, kept, index), values], axis)
    if whole.shape != shape:
        raise ValueError(
            f"The source of {array.node} gave a block of shape {values.shape}, which is not what it had declared. "
            "Correct its Dask chunks."
        )
    data = lossless.encode_chunk(array, whole)
    claim.put({lossless.chunk_key(array, index): data})
    tally = Stats(checksums={index: lossless.values_checksum(whole)}, seconds=time.perf_counter() - started)
    tally.stored[0, "values"], tally.forks = len(data), claim.objects.forks
    return tally
