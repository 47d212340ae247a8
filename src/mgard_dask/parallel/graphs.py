"""Task graphs over the tiles or chunks of one variable."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import overlap_internal
from dask.delayed import Delayed
from numpy.typing import NDArray

from mgard_dask.parallel.gating import read_after
from mgard_dask.parallel.progress import Stage, notify
from mgard_dask.parallel.source import Source, as_plain_array, unique
from mgard_dask.store import plain
from mgard_dask.store.manifest import Compressed, Plain
from mgard_dask.store.tiling import Index, Tiling


class Call:
    """A function with its first arguments, which Dask neither looks into nor hashes."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call, self._name = functools.partial(function, *arguments), unique(function.__name__.strip("_"))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._call(*arguments, **keywords)

    def __dask_tokenize__(self) -> str:
        return self._name

    def delayed(self, *arguments: Any) -> Delayed:
        return dask.delayed(self, name=self._name)(*arguments, dask_key_name=unique(self._name.split("-")[1]))


class _Visitor:
    """Calls an action with a block and its index, both in working order."""

    def __init__(self, action: Callable[..., Any], axes: Index, first: Index, topic: str | None) -> None:
        self._action, self._axes, self._first, self._topic = action, axes, first, topic

    def __dask_tokenize__(self) -> str:
        return unique("tile")

    def __call__(self, block: NDArray, *extra: Any, block_id: Index = ()) -> NDArray:
        index = tuple(block_id[axis] + self._first[axis] for axis in self._axes)
        result = np.empty((1,) * len(self._axes), object)
        block = as_plain_array(block)
        result[(0,) * result.ndim] = self._action(*extra, index, block.transpose(self._axes))
        notify(self._topic, block.nbytes)
        return result


def _stored(action: Callable[..., Any], to_stored: Callable[[NDArray], NDArray], index: Index, block: NDArray) -> Any:
    return action(index, to_stored(block))


def _map(
    source: Source,
    edges: Sequence[NDArray],
    axes: Index,
    halo_axes: Sequence[int],
    action: Callable[..., Any],
    topic: str | None,
    after: Delayed | None,
) -> Callable[[Index], Delayed]:
    """`action(index, block)` in working order for each block that the source covers. `edges` are in the variable's."""
    starts = source.start or (0,) * len(edges)
    first = tuple(int(each.searchsorted(start, "right")) - 1 for each, start in zip(edges, starts, strict=True))
    spans = zip(edges, first, starts, strict=True)
    blocks = source.in_blocks([np.diff(np.maximum(each[i:], start)).tolist() for each, i, start in spans])
    if after is not None:  # Otherwise the scheduler would fill the workers with blocks that have to wait.
        blocks = read_after(blocks, after)
    if halo_axes:
        # Not map_overlap, which trims what it returns and may rechunk.
        blocks = overlap_internal(blocks, {axis: (0, int(axis in halo_axes)) for axis in range(blocks.ndim)})
    results = da.map_blocks(
        _Visitor(action, axes, first, topic),
        blocks,
        *([] if after is None else [after]),
        chunks=(1,) * blocks.ndim,
        dtype=object,
        meta=np.empty((0,) * blocks.ndim, object),
        name=unique("tile"),
    ).to_delayed()
    return lambda index: results[tuple(index[axes.index(axis)] - first[axis] for axis in range(len(axes)))]


def covered_shards(tiling: Tiling, source: Source) -> list[Index]:
    """All, or those that an appended source adds."""
    if source.start is None:
        return list(tiling.shards())
    first = tuple(int(tiling.edges(i).searchsorted(source.start[axis])) for i, axis in enumerate(tiling.axes))
    least = tiling.shard_of(first)
    return [shard for shard in tiling.shards() if all(i >= j for i, j in zip(shard, least, strict=True))]


def covered_chunks(array: Plain, source: Source) -> list[Index]:
    if 0 in source.data.shape:
        return []
    spans = zip(source.start or (0,) * len(array.shape), array.chunks, array.counts, strict=True)
    return list(itertools.product(*(range(start // chunk, count) for start, chunk, count in spans)))


def _gather(finish: Callable[..., Any], results: Sequence[NDArray], *extra: Any) -> Any:
    return finish(*extra, [result.flat[0] for result in results])


def over_tiles(
    array: Compressed,
    source: Source,
    shards: Sequence[Index],
    action: Callable[..., Any],
    finish: Callable[..., Any],
    stage: Stage,
    halo: bool = False,
    after: Delayed | None = None,
) -> list[Delayed]:
    """`action(tile, values)` for the tiles of `shards`, then `finish(results)` for each shard.

    With `after`, nothing is read before it is done, and its result is the first argument of both.
    """
    if not shards:
        return []
    tiling = array.tiling
    edges = [tiling.edges(tiling.axes.index(axis)) for axis in range(len(tiling.axes))]
    tiled = zip(tiling.axes[tiling.others :], tiling.counts[tiling.others :], strict=True)
    halo_axes = [axis for axis, count in tiled if count > 1 and halo and tiling.halo]
    task = _map(source, edges, tiling.axes, halo_axes, action, stage.topic, after)
    gather, tasks = Call(_gather, finish), []
    for shard in shards:
        tiles = tiling.tiles_in(shard)
        ends = zip(tiling.region(tiles[0]), tiling.region(tiles[-1]), strict=True)
        stage.tiles += len(tiles)
        stage.nbytes += math.prod(last.stop - first.start for first, last in ends) * source.data.dtype.itemsize
        tasks.append(gather.delayed([task(tile) for tile in tiles], *([] if after is None else [after])))
    return tasks


def _read_and_visit(action: Callable[..., Any], finish: Callable[..., Any], data: Any, index: Index) -> Any:
    return finish([action(index, data if isinstance(data, np.ndarray) else data[(slice(None),) * data.ndim])])


def over_chunks(
    array: Plain,
    source: Source,
    chunks: Sequence[Index],
    action: Callable[..., Any],
    finish: Callable[..., Any],
) -> list[Delayed]:
    """`action(index, stored values)` for `chunks`, then `finish(results)` for each batch of them."""
    if not chunks:
        return []
    action = Call(_stored, action, source.to_stored or np.asarray)
    if not source.is_dask and len(covered_chunks(array, source)) == 1:  # Most coordinates; a Dask array costs more.
        return [Call(_read_and_visit, action, finish, source.data, chunks[0]).delayed()]
    task = _map(source, plain.edges(array), tuple(range(len(array.shape))), (), action, None, None)
    gather = Call(_gather, finish)
    return [gather.delayed([task(index) for index in chunks[i : i + 64]]) for i in range(0, len(chunks), 64)]
