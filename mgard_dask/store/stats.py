"""Adds up what tiles' records say: bytes by tier and array, and measured errors."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mgard_dask.coding.bounds.base import Errors
from mgard_dask.coding.bounds.combined import merge_errors
from mgard_dask.coding.streams import MASK
from mgard_dask.store.backends.icechunk import merged
from mgard_dask.store.fetching import Damage, Fetcher
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, with_checksums
from mgard_dask.store.format.records import RECORDS, SIDE_ARRAYS, Record, index_bytes, is_sharded, shard_checksum
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects

_SHARDS_TOGETHER = 16


@dataclass
class Stats:
    stored: Counter[tuple[int, str]] = field(default_factory=Counter)
    errors: list[Errors] = field(default_factory=list)  # By tier.
    checksums: dict[Index, int] = field(default_factory=dict)  # By shard or chunk.
    seconds: float = 0.0
    fills: frozenset[float] = frozenset()
    threshold_bytes: int = 0
    low: float = math.inf  # The range of the data.
    high: float = -math.inf
    forks: tuple[Any, ...] = ()  # Of an Icechunk session: those that hold what workers wrote.


def shard_stats(array: Compressed, records: dict[Index, Sequence[Record]]) -> Stats:
    source = shard_checksum(records[tile][0].source_checksum for tile in sorted(records))
    tally = Stats(checksums={array.tiling.shard_of(min(records)): source})
    in_use = {tile: runs.in_use(array, tile) for tile in records}
    live = {tile: by_tier for tile, by_tier in records.items() if in_use[tile].any()}
    for summary in (by_tier[0].summary for by_tier in live.values() if by_tier[0].summary.errors.count):
        tally.low, tally.high = min(tally.low, summary.low), max(tally.high, summary.high)
    for tier in range(array.bounds.tiers):
        masks, sizes = set(), Counter[str]()
        for tile, by_tier in records.items():
            sizes[RECORDS] += len(by_tier[tier].to_bytes(array, tier, tile))
            for name, found in by_tier[tier].objects.items():
                if name != MASK or found not in masks:
                    sizes[name] += found[0]
            masks.add(by_tier[tier].objects.get(MASK))
        for name, size in sizes.items():
            tally.stored[tier, name] = size + (index_bytes(array) if is_sharded(array, name) else 0)
        errors = [by_tier[tier].summary.errors.of_part(in_use[tile]) for tile, by_tier in live.items()]
        tally.errors.append(merge_errors(errors))
    return tally


def recorded_stats(objects: Objects, array: Compressed) -> Stats:
    """Add up all records. Damage to a shard that holds no step any more is of no account."""
    fetcher, live = Fetcher(objects, array), runs.shards_in_use(array)

    def of(shards: Sequence[Index]) -> list[Stats]:
        batch = list(map(array.tiling.tiles_in, shards))
        records = fetcher.records(list(itertools.chain(*batch)), array.bounds.tiers)
        return [shard_stats(array, {tile: records[tile] for tile in tiles}) for tiles in batch]

    total = Stats()
    for start in range(0, len(live), _SHARDS_TOGETHER):
        total = merge_stats([total, *of(live[start : start + _SHARDS_TOGETHER])])
    for shard in set(array.tiling.shards()).difference(live):
        with contextlib.suppress(Damage):
            total = merge_stats([total, *of([shard])])
    return total


def merge_stats(tallies: Iterable[Stats]) -> Stats:
    total, errors, forks = Stats(), [], list[Any]()
    for tally in tallies:
        total.stored.update(tally.stored)
        total.checksums |= tally.checksums
        total.seconds += tally.seconds
        total.threshold_bytes += tally.threshold_bytes
        total.low, total.high = min(total.low, tally.low), max(total.high, tally.high)
        forks += tally.forks
        total.fills |= tally.fills
        errors += [tally.errors] if tally.errors else []
    total.errors = [merge_errors(tier) for tier in zip(*errors, strict=True)]
    total.forks = merged(forks)
    return total


def with_written(array: Any, stats: Stats, kept: Any = None) -> Any:
    """The array as its manifest lists it once `stats` have been written. `kept` is what it was before."""
    array = with_checksums(array, stats.checksums, kept)
    if isinstance(array, Compressed):
        used = {name for _, name in stats.stored}
        absent = kept.absent if isinstance(kept, Compressed) else SIDE_ARRAYS
        return replace(array, absent=tuple(name for name in absent if name not in used))
    return array
