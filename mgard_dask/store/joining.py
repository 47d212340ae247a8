"""Decides which tiles of a variable compacting makes anew, and writes them.

A *row* is all tiles with one number along the axis. Whole shards move, since only they can be deleted.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.joining import Joiner, Piece, kept_slices
from mgard_dask.coding.parts import MAX_PARTS, Parts
from mgard_dask.coding.streams import PARTS, Layer
from mgard_dask.errors import StoreError
from mgard_dask.store.chunks import geometry_of
from mgard_dask.store.fetching import Fetcher
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed
from mgard_dask.store.format.records import shard_checksum
from mgard_dask.store.format.tiling import Index, Segment
from mgard_dask.store.objects import Objects
from mgard_dask.store.transaction import Claim
from mgard_dask.store.writing import WrittenTile, write_layers

_TILES_TOGETHER = 4096


class Row(NamedTuple):
    number: int
    first_step: int
    in_use: NDArray
    kept: NDArray
    parts: int
    kind: int  # Only rows whose tiles are lossless in the same tiers can be joined.

    @property
    def length(self) -> int:
        return int(self.kept.sum())


@dataclass(frozen=True)
class Joining:
    old: Compressed
    new: Compressed  # Its checksums are yet to be set.
    groups: dict[int, list[Row]]  # What each new row is made of, by slot.

    def shards(self) -> list[Index]:
        tiling, axis = self.new.tiling, self.new.joined_axis or 0
        return [shard for shard in tiling.shards() if shard[axis] * tiling.shard[axis] in self.groups]


def _with_number(tile: Sequence[int], axis: int, number: int) -> Index:
    return (*tile[:axis], number, *tile[axis + 1 :])


def _rows(fetcher: Fetcher, axis: int, numbers: Sequence[int], steps: NDArray) -> Iterator[Row]:
    array, tiling = fetcher.array, fetcher.array.tiling
    across = list(itertools.product(*map(range, _with_number(tiling.counts, axis, 1))))
    size = max(_TILES_TOGETHER // len(across), 1)
    for batch in (numbers[start : start + size] for start in range(0, len(numbers), size)):
        tiles = {number: [_with_number(tile, axis, number) for tile in across] for number in batch}
        records = fetcher.records(list(itertools.chain(*tiles.values())), array.bounds.tiers)
        wanted = {tile: [(0, PARTS)] for tile, own in records.items() if PARTS in own[0].objects}
        fetched = fetcher.fetch(wanted)
        for number, row in tiles.items():
            own = steps[tiling.edge(axis, number) : tiling.edge(axis, number + 1)]
            ends = [{len(own)} for _ in row]
            for tile, tile_ends in zip(row, ends, strict=True):
                for stream in fetcher.streams(tile, records[tile], wanted.get(tile, ()), fetched).values():
                    parts = Parts.read(stream, tiling.geometry(tile), array.scheme, np.dtype(array.data_type))
                    tile_ends.update(parts.lengths.cumsum().tolist())
            # A write along another axis gives some tiles other parts, and yet all of a row must keep the same slices.
            lengths = np.diff(sorted(set.intersection(*ends)), prepend=0).tolist()
            kind = hash(tuple((each.summary.lossless, each.summary.refines) for tile in row for each in records[tile]))
            kept = kept_slices(lengths, own >= 0, array.scheme, axis)
            yield Row(number, int(own[own >= 0].min()), own >= 0, kept, max(map(len, ends)), kind)


def _grouped(rows: Sequence[Row], most: int) -> list[list[Row]]:
    """Short rows fill a tile in the order of their steps."""
    groups, filling = list[list[Row]](), dict[int, tuple[list[Row], int, int]]()
    for row in sorted(rows, key=lambda each: each.first_step):
        group, length, parts = filling.get(row.kind, ([], most, 0))
        if length + row.length > most or parts + row.parts > MAX_PARTS:
            groups.append(group := [])
            length = parts = 0
        group.append(row)
        if row.length < most:
            filling[row.kind] = group, length + row.length, parts + row.parts
    return groups


def _groups_to_write(fetcher: Fetcher, axis: int, steps: NDArray) -> tuple[list[list[Row]], set[int]]:
    """Also returns the numbers of the shards that they replace."""
    array, tiling = fetcher.array, fetcher.array.tiling
    tile, edges, shards = tiling.tile[axis], tiling.edges(axis), tiling.slots(axis) // tiling.shard[axis]
    unused = tiling.addresses(axis)[steps < 0]
    ends = [end for address, length in sorted(array.blank) for end in (address, address + length)]
    wasteful = set((unused[np.searchsorted(ends, unused, "right") % 2 == 0] // (tile * tiling.shard[axis])).tolist())
    numbers, firsts = np.unique(shards, return_index=True)
    short = numbers[np.diff(edges[firsts], append=edges[-1]) < tile * tiling.shard[axis]]
    is_open = np.isin(shards, [*wasteful, *short]) & np.logical_or.reduceat(steps >= 0, edges[:-1])
    groups = _grouped(rows := list(_rows(fetcher, axis, np.flatnonzero(is_open).tolist(), steps)), tile)
    moved = wasteful | {int(shards[row.number]) for group in groups if len(group) > 1 for row in group}
    # Shards that hold only full tiles, but too few of them, can be put together without a join.
    sparse = set(short.tolist()) - {int(shards[row.number]) for row in rows if row.length < tile}
    moved |= sparse if len(sparse | moved) > 1 else set()
    return [group for group in groups if shards[group[0].number] in moved], moved


def plan_joining(objects: Objects, array: Compressed, stored: Any) -> Joining | None:
    """None if no tile needs to be written. `array` is the `stored` one without the shards that hold no step."""
    tiling = array.tiling
    if not tiling.others or not all(tiling.counts):
        return None
    pieces = [len(tiling.segments[i]) + len(runs.runs_of(array, tiling.axes[i])) for i in range(tiling.others)]
    axis = int(np.argmax(pieces)) if array.joined_axis is None else array.joined_axis
    tile, shard, steps = tiling.tile[axis], tiling.shard[axis], runs.stored_steps(array, tiling.axes[axis])
    groups, moved = _groups_to_write(Fetcher(objects, array), axis, steps)
    if not groups:
        return None
    addresses = tiling.addresses(axis)
    addresses[np.isin(addresses // (tile * shard), list(moved))] = runs.GAP
    slot, segments, by_slot = stored.tiling.free_slot(axis), list[Segment](), {}
    # A short tile ends its segment, and so its shard. The full ones therefore go first.
    for group in sorted(groups, key=lambda each: sum(row.length for row in each) < tile):
        positions = np.concatenate([tiling.edge(axis, row.number) + np.flatnonzero(row.kept) for row in group])
        if not segments or segments[-1][1] % tile:
            segments.append((slot := -(-slot // shard) * shard, 0))
        segments[-1] = segments[-1][0], segments[-1][1] + len(positions)
        addresses[positions], by_slot[slot] = slot * tile + np.arange(len(positions)), group
        slot += 1
    by_step = np.full(array.shape[tiling.axes[axis]], runs.GAP)
    by_step[steps[steps >= 0]] = addresses[steps >= 0]
    staying = runs.segments_in(tiling, axis, set(tiling.shard_numbers(axis).tolist()) - moved)
    new = runs.with_segments(array, tiling.axes[axis], [*staying, *segments], runs.runs_from(by_step))
    blank = runs.runs_from(np.sort(addresses[(steps < 0) & (addresses != runs.GAP)]))
    # Every task carries both arrays, and the records have just been checked.
    return Joining(replace(array, checksums=""), replace(new, joined_axis=axis, blank=blank), by_slot)


def write_joined(claim: Claim, old: Compressed, new: Compressed, rows: Sequence[Row], tile: Index) -> WrittenTile:
    axis, fetcher = new.joined_axis or 0, Fetcher(claim.objects, old)
    tiles = [_with_number(tile, axis, row.number) for row in rows]
    records, pieces = fetcher.records(tiles, old.bounds.tiers), []
    wanted = {each: [(t, name) for t, record in enumerate(records[each]) for name in record.objects] for each in tiles}
    fetched = fetcher.fetch(wanted)
    for each, row in zip(tiles, rows, strict=True):
        streams = fetcher.streams(each, records[each], wanted[each], fetched)
        layers = [
            Layer(record.summary, {name: streams[tier, name] for name in record.objects})
            for tier, record in enumerate(records[each])
        ]
        pieces.append(Piece(geometry_of(claim.objects, old, each), layers, row.in_use, row.kept))
    try:
        joined = Joiner(np.dtype(old.data_type), old.scheme, old.bounds, axis, old.packing).join(pieces)
    except StoreError as error:
        raise StoreError(f"Cannot compact {old.node} in {claim.objects.name}: {error}. It is unchanged.") from None
    sources = (records[each][0].source_checksum for each in tiles)
    return write_layers(claim, new, tile, joined, shard_checksum([*sources, *(row.length for row in rows)]))
