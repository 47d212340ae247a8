"""Task graphs over the tiles or chunks of one variable."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from numpy.typing import NDArray

from mgard_dask.parallel import execute
from mgard_dask.parallel.beside import Gatherer, blocks_beside, grid_areas
from mgard_dask.parallel.progress import Stage, notify
from mgard_dask.parallel.source import Source, as_plain_array
from mgard_dask.parallel.tasks import Batch, Call, Deferred, deferred_blocks, unique
from mgard_dask.store.format.manifest import Compressed, Plain
from mgard_dask.store.format.tiling import Index, Tiling

_VALUES_LIKE_A_TILE = 1 << 10


class _Visitor:
    """Calls an action with a block and its index, both in working order."""

    def __init__(
        self, action: Callable[..., Any], axes: Index, first: Index, topic: str | None, gather: Gatherer | None
    ) -> None:
        self._action, self._axes, self._first, self._topic, self._gather = action, axes, first, topic, gather

    def __dask_tokenize__(self) -> str:
        return unique("tile")

    def __call__(self, block: NDArray, *blocks: NDArray, block_id: Index = ()) -> NDArray:
        index = tuple(block_id[axis] + self._first[axis] for axis in self._axes)
        result = np.empty((1,) * len(self._axes), object)
        block = as_plain_array(block)
        beside = [self._gather(block_id, blocks)] if self._gather else []
        result[(0,) * result.ndim] = self._action(index, block.transpose(self._axes), *beside)
        notify(self._topic, block.nbytes)
        return result


def _stored(action: Callable[..., Any], to_stored: Callable[[NDArray], NDArray], index: Index, block: NDArray) -> Any:
    return action(index, to_stored(block))


def _map(
    source: Source,
    edge: Callable[[int, int], int],
    box: Sequence[range],
    axes: Index,
    halo_axes: Sequence[int],
    action: Callable[..., Any],
    topic: str | None,
    indexes: Sequence[Index],
    after: Deferred | None,
    grid_areas: tuple[float, ...] | None = None,
) -> dict[Index, Deferred]:
    """`action(index, block)` for each of `indexes`, which lie in `box`. `edge(place, number)` is where a block starts.

    All are in working order. With `grid_areas`, the action is also given what goes beside the tile.
    """
    places, starts = list(map(axes.index, range(len(axes)))), source.start or (0,) * len(axes)
    cuts = [
        [max(edge(place, number) - start, 0) for number in (*box[place], box[place].stop)]
        for place, start in zip(places, starts, strict=True)
    ]
    first = tuple(box[place].start for place in places)
    blocks = source.between(cuts)
    if halo_axes:
        # Not map_overlap, which trims what it returns and may rechunk.
        blocks = overlap(blocks, dict.fromkeys(halo_axes, (0, 1)), boundary="none", allow_rechunk=False)
    gather = None if grid_areas is None else Gatherer(source.beside, cuts, axes, grid_areas)
    results = da.map_blocks(
        _Visitor(action, axes, first, topic, gather),
        blocks,
        *blocks_beside(source.beside if gather else {}, cuts),
        chunks=(1,) * blocks.ndim,
        dtype=object,
        meta=np.empty((0,) * blocks.ndim, object),
        name=unique("tile"),
    )
    numbers = [tuple(index[place] - start for place, start in zip(places, first, strict=True)) for index in indexes]
    return dict(zip(indexes, deferred_blocks(results, numbers, after), strict=True))


def _box_around(indexes: Sequence[Index]) -> list[range]:
    return [range(min(numbers), max(numbers) + 1) for numbers in zip(*indexes, strict=True)]


def covered_shards(tiling: Tiling, source: Source) -> list[Index]:
    """All, or those that an appended source adds."""
    if source.start is None:
        return list(tiling.shards())
    least = tiling.shard_of(tuple(tiling.tile_at(place, source.start[axis]) for place, axis in enumerate(tiling.axes)))
    numbers = map(tiling.shard_numbers, range(len(least)))
    return list(itertools.product(*(each[each >= i].tolist() for each, i in zip(numbers, least, strict=True))))


def covered_chunks(array: Plain, source: Source) -> list[Index]:
    if 0 in source.data.shape:
        return []
    spans = zip(source.start or (0,) * len(array.shape), array.chunks, array.counts, strict=True)
    return list(itertools.product(*(range(start // chunk, count) for start, chunk, count in spans)))


def covered_blocks(array: Plain | Compressed, source: Source) -> list[Index]:
    return covered_chunks(array, source) if isinstance(array, Plain) else covered_shards(array.tiling, source)


def _gather(finish: Callable[..., Any], results: Sequence[NDArray]) -> Any:
    return finish([result.flat[0] for result in results])


def over_tiles(
    array: Compressed,
    source: Source,
    shards: Sequence[Index],
    action: Callable[..., Any],
    finish: Callable[..., Any],
    stage: Stage,
    halo: bool = False,
    after: Deferred | None = None,
) -> list[Batch]:
    """`action(tile, values, beside)` for the tiles of `shards`, then `finish(results)` for each shard.

    With `after`, nothing is read before it is done: blocks that had to wait would fill the workers.
    """
    tiling, gather = array.tiling, Call(_gather, finish)
    tiled = zip(tiling.axes[tiling.others :], tiling.counts[tiling.others :], strict=True)
    halo_axes = [axis for axis, count in tiled if count > 1 and halo and tiling.halo]
    areas = grid_areas(tiling, source.beside["areas"]) if "areas" in source.beside else ()
    source = source.for_tiles(array)

    def build(batch: Sequence[Index]) -> list[Deferred]:
        by_shard = list(map(tiling.tiles_in, batch))
        tiles = list(itertools.chain(*by_shard))
        box = [*_box_around(tiles)[: tiling.others], *map(range, tiling.counts[tiling.others :])]
        steps = _map(source, tiling.edge, box, tiling.axes, halo_axes, action, stage.topic, tiles, after, areas)
        return [gather.on([steps[tile] for tile in each]) for each in by_shard]

    stage.expect(tiling, shards, source.data.dtype.itemsize)
    # A batch ends with a row of shards where it can, since tiles that share a halo share their source.
    row = math.prod(tiling.shard_counts[min(tiling.others, 1) :])
    return in_batches(shards, math.prod(tiling.shard), build, row)


def in_batches(
    items: Sequence[Index], weight: int, build: Callable[[Sequence[Index]], list[Deferred]], row: int = 1
) -> list[Batch]:
    count = max(execute.WAVE_TILES // (2 * weight * max(row, 1)), 1) * max(row, 1)
    parts = (items[start : start + count] for start in range(0, len(items), count))
    return [Batch(weight * len(part), functools.partial(build, part)) for part in parts]


def _read_and_visit(action: Callable[..., Any], finish: Callable[..., Any], data: Any, index: Index) -> Any:
    return finish([action(index, data if isinstance(data, np.ndarray) else data[(slice(None),) * data.ndim])])


def over_chunks(
    array: Plain,
    source: Source,
    chunks: Sequence[Index],
    action: Callable[..., Any],
    finish: Callable[..., Any],
    edges: Sequence[NDArray] | None = None,
) -> list[Batch]:
    """`action(index, stored values)` for `chunks`, then `finish(results)` for each group of them.

    With `edges`, the source is cut there and not as the array is.
    """
    action, gather = Call(_stored, action, source.to_stored or np.asarray), Call(_gather, finish)

    def edge(axis: int, number: int) -> int:
        return int(edges[axis][number]) if edges else min(number * array.chunks[axis], array.shape[axis])

    def build(batch: Sequence[Index]) -> list[Deferred]:
        starts = source.start or (0,) * len(batch[0])
        lengths = (edge(axis, i + 1) - max(edge(axis, i), starts[axis]) for axis, i in enumerate(batch[0]))
        if not source.is_dask and tuple(lengths) == tuple(source.data.shape):  # Most coordinates; Dask costs more.
            return [Call(_read_and_visit, action, finish, source.data, batch[0]).on()]
        steps = _map(source, edge, _box_around(batch), tuple(range(len(array.shape))), (), action, None, batch, None)
        return [gather.on([steps[index] for index in batch[i : i + 64]]) for i in range(0, len(batch), 64)]

    # Values in memory travel with the graph, and so count by their size.
    in_graph = math.prod(array.chunks) // _VALUES_LIKE_A_TILE if isinstance(source.data, np.ndarray) else 0
    return in_batches(chunks, max(in_graph, 1), build)
