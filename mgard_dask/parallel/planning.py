"""Chooses the sizes of tiles, shards and chunks from array shapes alone, and estimates a task's memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.settings import MAX_TILE_VALUES, default_levels, depth_of
from mgard_dask.errors import Option, OptionError
from mgard_dask.store.format.limits import MAX_TILES
from mgard_dask.store.format.tiling import Tiling

TILE_VALUES = 1 << 23
# A tile is decoded whole, so a map costs all that its tile has. By `access`, the most maps and the most values in one.
_FOR_A_MAP = {"auto": (256, 1 << 22), "maps": (24, 1 << 17)}
_FEWEST_VALUES = 1 << 15  # Below this, what each tile costs by itself outweighs its values.
_SERIES_TILES, _SERIES_AREA = 30, (1 << 10, 1 << 15)  # The tiles that a map is cut into for series, and their area.
_SLICE_VALUES = 5 << 18  # A quarter-degree global field stays whole: cutting it up costs several percent.
_FIRST_STEPS = 8  # A tile gets this length along the first uncoarsened axis before it grows along the rest.
_SOURCE_BYTES = 1 << 28  # The budget for the source chunks that one tile reads.
_CHUNK_VALUES = 1 << 20
EXACT_CHUNK_VALUES = 1 << 22  # Several global fields, so that each is predicted from those before it.
_ROOM_TO_GROW = 1 << 12
_MOST_TILES_IN_SHARD = 64
_SHARD_VALUES = 1 << 25
_FEWEST_TILES_TO_GATHER = 4  # From here on the two finest levels go into shards too, if they are small enough.


@dataclass(frozen=True)
class Shape:
    """A variable as the planner sees it."""

    dims: tuple[str, ...]
    lengths: tuple[int, ...]
    itemsize: int
    source_chunks: tuple[int, ...] | None  # None where any part can be read on its own.

    def source_bytes(self, tile: Sequence[int]) -> int:
        """Return the total size of the source chunks that a tile overlaps, assuming that the two are aligned."""
        spans = zip(tile, self.source_chunks or tile, self.lengths, strict=True)
        return self.itemsize * math.prod(min(-(-t // chunk) * chunk, n) for t, chunk, n in spans)


def bytes_per_value(itemsize: int, bounds: Bounds) -> int:
    """Return an upper estimate of a task's peak memory for each value. The tests compare it with measured peaks."""
    return 60 + 4 * itemsize + 16 * ((bounds.tiers > 1) + bounds.is_logarithmic + bounds.needs_search)


def bytes_per_exact_value(itemsize: int) -> int:
    """The same for a chunk of the exact coder."""
    return 36 + 6 * itemsize


def task_bytes(shape: Shape, tiling: Tiling, bounds: Bounds) -> int:
    tile = [min(tiling.tile[tiling.axes.index(axis)], n) for axis, n in enumerate(shape.lengths)]
    return math.prod(tile) * bytes_per_value(shape.itemsize, bounds) + shape.source_bytes(tile)


def _even_parts(length: int, most: int, multiple: int) -> int:
    """Return the part length that splits `length` evenly into parts of up to about `most`.

    If there are several parts, it is rounded up to a multiple of `multiple`.
    """
    parts = -(-length // most)
    return length if parts == 1 else -(-length // (parts * multiple)) * multiple


def _lined_up(length: int, most: int, chunk: int | None) -> int:
    if length <= most:
        return length
    if chunk is None or chunk >= length:
        return most
    if chunk <= most:
        return most // chunk * chunk
    return next((n for n in range(most, most // 2, -1) if chunk % n == 0), most)


def _runs_along_time(shape: Shape, coarsened: Sequence[int]) -> bool:
    """Whether source chunks are so long on uncoarsened axes, such as time, that one map takes too much to read."""
    if shape.source_chunks is None:
        return False
    whole_slice = [n if axis in coarsened else 1 for axis, n in enumerate(shape.lengths)]
    depth = math.prod(c for axis, c in enumerate(shape.source_chunks) if axis not in coarsened)
    one_chunk = shape.itemsize * math.prod(shape.source_chunks)
    return depth > 4 * _FIRST_STEPS and shape.source_bytes(whole_slice) > 2 * max(_SOURCE_BYTES, one_chunk)


def _column(shape: Shape, coarsened: Sequence[int], levels: int) -> list[int]:
    """Return the smallest tile that consists of whole source chunks and can be halved `levels` times."""
    chunks = shape.source_chunks or shape.lengths
    return [
        min(math.lcm(chunk, 1 << levels), n) if axis in coarsened else chunk
        for axis, (chunk, n) in enumerate(zip(chunks, shape.lengths, strict=True))
    ]


def plan_levels(shapes: Sequence[Shape], dims: Sequence[str], levels: int | None, tile: Mapping[str, int]) -> int:
    """The number of the finest level, which all variables share."""
    lengths = [(dim, n) for shape in shapes for dim, n in zip(shape.dims, shape.lengths, strict=True) if dim in dims]
    chosen = default_levels(tuple(n for _, n in lengths)) if levels is None else levels
    for shape in shapes if levels is None else ():
        coarsened = [axis for axis, dim in enumerate(shape.dims) if dim in dims]
        if _runs_along_time(shape, coarsened):
            most = max(_SOURCE_BYTES, shape.source_bytes(_column(shape, coarsened, 0)))
            while shape.source_bytes(_column(shape, coarsened, chosen)) > most:
                chosen -= 1
    for dim, length in lengths:
        asked = tile.get(dim, length)
        halvings = (asked & -asked).bit_length() - 1
        if asked < length and halvings < depth_of(length, chosen):
            if levels is not None or halvings == 0:
                multiple = 1 << depth_of(length, chosen)
                raise OptionError(
                    Option("tile", {dim: asked}),
                    f" does not line up with {chosen} levels: it must be a multiple of {multiple}. "
                    f"Try {max(round(asked / multiple), 1) * multiple}, or fewer levels.",
                )
            chosen = halvings
    return max((depth_of(length, chosen) for _, length in lengths), default=0)


def _plan_shards(counts: Sequence[int], others: int) -> tuple[int, ...]:
    """Return the number of tiles in a shard along each axis.

    Shards grow with the job, but there are at least eight if there are that many tiles, because resuming redoes an
    unfinished shard in full.

    A shard extends along the coarsened axes first. Work proceeds shard by shard, and a tile that was read for its
    neighbour's halo stays in memory until its own turn.
    """
    room, shard = min(math.prod(counts) // 8, _MOST_TILES_IN_SHARD), [1] * len(counts)
    for axis in [*reversed(range(others, len(counts))), *range(others)]:
        shard[axis] = max(min(counts[axis], room), 1)
        room //= shard[axis]
    return tuple(shard)


def _series_area(area: int) -> int:
    return min(max(area // _SERIES_TILES, _SERIES_AREA[0]), _SERIES_AREA[1])


def _most_slices(access: str, area: int, itemsize: int) -> int:
    """For series, as many as can be held while the tiles of their maps are written."""
    if access == "series":
        return max(_SOURCE_BYTES // (area * itemsize), _FIRST_STEPS)
    maps, values = _FOR_A_MAP[access]
    return max(min(values // area, max(maps, _FEWEST_VALUES // area)), 1)


def exact_chunks(shape: Shape, dims: Sequence[str], access: str) -> tuple[dict[str, int], int]:
    """The chunk lengths that suit `access` for a variable of the exact coder, and the most values in a chunk."""
    lengths = {dim: n for dim, n in zip(shape.dims, shape.lengths, strict=True) if dim in dims}
    if access == "auto" or not lengths or len(lengths) == len(shape.dims):
        return {}, EXACT_CHUNK_VALUES
    area = math.prod(lengths.values())
    while access == "series" and math.prod(lengths.values()) > _series_area(area):
        longest = max(lengths, key=lengths.__getitem__)
        lengths[longest] = -(-lengths[longest] // 2)
    values = math.prod(lengths.values()) * _most_slices(access, area, shape.itemsize)
    return lengths if access == "series" else {}, min(values, EXACT_CHUNK_VALUES)


def plan_tiling(
    shape: Shape,
    dims: Sequence[str],
    levels: int,
    asked: Mapping[str, int],
    time: str | None,
    most_values: int,
    access: str = "auto",
    most_area: int = _SLICE_VALUES,
) -> Tiling:
    """Choose a variable's tiles and shards. `asked` has the tile lengths that the user gave.

    The dimension `time` gets full-length tiles even while it is short, since appends keep the tiling.
    """
    lengths, chunks = shape.lengths, shape.source_chunks or (None,) * len(shape.dims)
    coarsened = [axis for axis, dim in enumerate(shape.dims) if dim in dims]
    others = sorted(set(range(len(lengths))) - set(coarsened), key=lambda axis: (shape.dims[axis] != time, axis))
    depths = {axis: depth_of(lengths[axis], levels) for axis in coarsened}
    tile = {axis: min(asked[dim], lengths[axis]) for axis, dim in enumerate(shape.dims) if dim in asked}
    free = [axis for axis in coarsened if axis not in tile]
    area = math.prod(lengths[axis] for axis in coarsened)
    widest = _series_area(area) if access == "series" else most_area
    # Halos would tie each column of source chunks to the next, and keep a whole row of them in memory.
    in_columns = _runs_along_time(shape, coarsened)
    if in_columns:
        column = _column(shape, coarsened, levels)
        for axis in free * 4:
            wider = [min(2 * n, lengths[a]) if a == axis else n for a, n in enumerate(column)]
            if column[axis] < 64 and shape.source_bytes(wider) <= _SOURCE_BYTES:
                column = wider
        tile |= {axis: column[axis] for axis in free}
    else:
        tile |= {axis: lengths[axis] for axis in free}
        given = math.prod(tile.get(axis, 1) for axis in others)
        while free and math.prod(tile[axis] for axis in coarsened) > min(widest, most_values // given):
            axis = max(free, key=tile.__getitem__)
            shorter = _even_parts(lengths[axis], max(tile[axis] * 3 // 4, 1), 1 << depths[axis])
            if shorter >= tile[axis]:
                free.remove(axis)
            tile[axis] = min(shorter, tile[axis])
    open_axes = [axis for axis in others if axis not in tile]
    room = max(most_values // math.prod(tile.values()), 1)
    if not in_columns:
        # A part of a map that was asked for is for series too.
        is_for_series = access == "series" or (access == "auto" and len(free) < len(coarsened))
        slices = _most_slices("series" if is_for_series else access, area, shape.itemsize)
        # The largest archives would otherwise have more tiles than a manifest may list.
        slices = max(slices, -(-2 * math.prod(lengths) // (MAX_TILES * area)))
        room = max(min(room, slices // math.prod(tile.get(axis, 1) for axis in others)), 1)
    for axis in open_axes[:0:-1]:
        tile[axis] = _lined_up(lengths[axis], max(room // min(lengths[open_axes[0]], _FIRST_STEPS), 1), chunks[axis])
        room //= tile[axis]
    for axis in open_axes[:1]:
        tile[axis] = _lined_up(lengths[axis], room, chunks[axis])
        if shape.dims[axis] == time and lengths[axis] < room:
            tile[axis] = room
    for axis in others:
        if shape.dims[axis] in asked and shape.dims[axis] == time:
            longer = asked[time] * math.prod(tile.values()) // tile[axis] <= most_values
            tile[axis] = asked[time] if longer else tile[axis]
    if math.prod(tile.values()) > MAX_TILE_VALUES:
        raise ValueError(
            f"A tile of {dict(zip(shape.dims, (tile[axis] for axis in range(len(lengths))), strict=True))} is too "
            f"large: at most {MAX_TILE_VALUES} values are allowed. Give a smaller tile, or fewer levels."
        )
    axes = (*others, *coarsened)
    shard = _plan_shards([-(-lengths[axis] // tile[axis]) for axis in axes], len(others))
    finest, in_shard = max(depths.values(), default=0), math.prod(shard) * math.prod(tile.values())
    small = [
        level
        for level in range(finest + 1 if math.prod(shard) >= _FEWEST_TILES_TO_GATHER else finest - 1)
        if in_shard >> sum(min(finest - level, depth) for depth in depths.values()) <= _SHARD_VALUES
    ]
    return Tiling(
        axes=axes,
        segments=tuple((lengths[axis],) for axis in axes),
        tile=tuple(tile[axis] for axis in axes),
        shard=shard,
        depths=tuple(depths.values()),
        halo=not in_columns,
        sharded_levels=len(small),
    )


def plan_chunks(
    shape: Shape, asked: Mapping[str, int], time: str | None, most_values: int = _CHUNK_VALUES
) -> tuple[int, ...]:
    """Return the chunk shape of a lossless array. A small array gets chunks longer than itself in time, for appends."""
    lengths = [max(n, 1) for n in shape.lengths]
    source = shape.source_chunks or lengths
    if _runs_along_time(shape, range(1, len(lengths))) and math.prod(source) > _ROOM_TO_GROW:
        lengths = list(source)
    chunks, room = [1] * len(lengths), most_values
    for axis in reversed(range(len(lengths))):
        is_large = math.prod(shape.lengths) > _ROOM_TO_GROW and len(lengths) > 1
        most = asked.get(shape.dims[axis], room) if is_large else room
        chunks[axis] = _even_parts(lengths[axis], min(most, room), 1) if most >= room else min(most, lengths[axis])
        room = max(room // chunks[axis], 1)
    if time in shape.dims:
        axis = shape.dims.index(time)
        if chunks[axis] == lengths[axis]:
            chunks[axis] = max(chunks[axis], _ROOM_TO_GROW * chunks[axis] // math.prod(chunks))
    return tuple(chunks)
