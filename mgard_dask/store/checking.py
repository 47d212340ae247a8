"""Checks stored objects against their checksums and records, and against a source."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.base import Errors
from mgard_dask.coding.bounds.measure import Comparison
from mgard_dask.coding.bounds.pointwise import AbsoluteBound
from mgard_dask.coding.bounds.thresholds import keep_sides
from mgard_dask.coding.bounds.totals import means_of
from mgard_dask.coding.missing import classify
from mgard_dask.coding.settings import Beside
from mgard_dask.store.chunks import decode_chunk
from mgard_dask.store.fetching import Damage, Fetcher
from mgard_dask.store.format import lossless, runs
from mgard_dask.store.format.manifest import Compressed, Plain, expected_checksum
from mgard_dask.store.format.records import is_sharded
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects
from mgard_dask.store.reading import TileReader
from mgard_dask.store.stats import Stats, shard_stats
from mgard_dask.store.writing import tile_weights


class Finding(NamedTuple):
    """What was found for one shard's tiles, one tile or one chunk."""

    faults: dict[Index, str]
    tally: Stats
    differs: bool = False  # Whether the source given is not the one that was stored.
    whole_shards: frozenset[Index] = frozenset()  # First tiles, whose fault is that of all in their shard.


def _describe(damage: Damage) -> str:
    return f"{damage.key}: {damage.reason}"


def check_shard(objects: Objects, array: Compressed, shard: Index) -> Finding:
    fetcher, tiles = Fetcher(objects, array), array.tiling.tiles_in(shard)
    try:
        records = fetcher.records(tiles, array.bounds.tiers)
    except Damage as damage:
        return Finding({tiles[0]: _describe(damage)}, Stats(), whole_shards=frozenset(tiles[:1]))
    tiles = [tile for tile in tiles if runs.in_use(array, tile).any()]
    wanted = {tile: [(t, name) for t, each in enumerate(records[tile]) for name in each.objects] for tile in tiles}
    sharded = {tile: [stream for stream in wanted[tile] if is_sharded(array, stream[1])] for tile in tiles}
    from_shards, faults = fetcher.fetch(sharded, by_index=True), {}
    for tile in tiles:
        own = fetcher.fetch({tile: [stream for stream in wanted[tile] if stream not in sharded[tile]]})
        try:
            fetcher.streams(tile, records[tile], wanted[tile], from_shards | own)
        except Damage as damage:
            faults[tile] = _describe(damage)
        for tier, record in enumerate(records[tile]):
            if exceeded := array.bounds.exceeded(record.summary.errors, tier):
                faults[tile] = f"its record shows an error beyond {' and '.join(exceeded)}"
    return Finding(faults, shard_stats(array, dict(records)))


def compare_tile(fetcher: Fetcher, tile: Index, source: NDArray, beside: Beside) -> Finding:
    """The true errors of every tier. `source` is in working order, without halo."""
    array, errors, faults = fetcher.array, list[Errors](), {}
    bounds, geometry = array.bounds, array.tiling.geometry(tile)
    source = np.ascontiguousarray(source, np.promote_types(source.dtype, array.data_type))
    if not (in_use := runs.in_use(array, tile)).any():
        return Finding({}, Stats())
    try:
        weights = tile_weights(fetcher.objects, array, tile)
        for tier in range(bounds.tiers):
            decoded = (
                TileReader(fetcher, geometry.levels, tier)
                .read(array.tiling.region(tile))
                .astype(source.dtype, copy=False)
            )
            source = np.where(in_use, source, decoded) if array.runs else source
            mask, missing, _ = classify(source, bounds)
            if not in_use.all():  # Steps that are no longer in use have no share in the errors and the means.
                missing = np.broadcast_to(~in_use, source.shape) | (False if missing is None else missing)
            means = None if beside.areas is None else means_of(source, missing, geometry, beside.areas)
            comparison = Comparison(source, decoded, missing, geometry, weights, means)
            errors.append(comparison.errors(bounds))
            exceeded = bounds.exceeded(errors[-1], tier)
            if beside.limits is not None and not exceeded and (np.abs(comparison.difference) > beside.limits).any():
                exceeded = [AbsoluteBound.option]
            if mask and not np.array_equal(source[mask.special], decoded[mask.special], equal_nan=True):
                exceeded = [*exceeded, "exact values"]
            if (
                bounds.thresholds
                and keep_sides(source.astype(array.data_type), decoded.astype(array.data_type), bounds.thresholds).size
            ):
                exceeded = [*exceeded, "thresholds"]
            if exceeded:
                names = " and ".join(dict.fromkeys(exceeded))
                largest = errors[-1].of(AbsoluteBound)
                faults[tile] = f"it differs from the source by up to {largest:.6g}, which breaks {names}"
    except Damage as damage:
        return Finding({tile: _describe(damage)}, Stats())
    return Finding(faults, Stats(errors=errors), bool(faults))


def check_chunk(objects: Objects, array: Plain, index: Index, source: NDArray | None = None) -> Finding:
    """`source` is in its stored form, and may be only the chunk's last part."""
    sealed, tally = objects.get(lossless.chunk_key(array, index)), Stats()
    try:
        stored = decode_chunk(objects, array, index, sealed)
    except Damage as damage:
        shape = tuple(part.stop - part.start for part in lossless.region(array, index))
        given = lossless.values_checksum(source) if source is not None and source.shape == shape else None
        differs = given is not None and expected_checksum(array, index) not in (None, given)
        return Finding({index: _describe(damage)}, tally, differs)
    tally.stored[0, "values"], tally.checksums[index] = len(sealed or b""), lossless.values_checksum(stored)
    if source is not None:
        last_part = stored[tuple(slice(-n, None) for n in source.shape) or ...]
        if not np.array_equal(last_part, source, equal_nan=stored.dtype.kind in "fc"):
            return Finding({index: "it differs from the source"}, tally, True)
    return Finding({}, tally)
