"""Maps a variable's steps to where they are stored, so that they can be replaced, dropped and sorted without a rewrite.

Along an axis that is not coarsened, the *runs* list the steps in order, as pairs of an address and a length. For a
compressed variable an address is that of `Tiling.positions`. A lossless variable has every step in its own place. An
axis with no runs has all its stored steps in order. Axes are the variable's here, and not in working order.
"""

import functools
import itertools
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mgard_dask.store.format.manifest import Compressed, Plain, Runs, with_checksums
from mgard_dask.store.format.tiling import Index, Segment, Tiling

GAP = -1  # The address of steps that nobody has written.
Span = tuple[int, int]  # Of steps: start and stop.


def spans_of(steps: NDArray) -> list[Span]:
    """The stretches in which `steps` go up by one."""
    breaks = np.flatnonzero(np.diff(steps) != 1) + 1
    firsts, lasts = np.append(0, breaks), np.append(breaks, len(steps)) - 1
    return list(zip(steps[firsts].tolist(), (steps[lasts] + 1).tolist(), strict=True)) if len(steps) else []


def outside(spans: Iterable[Span], length: int) -> list[Span]:
    """The other steps of an axis. `spans` are in order."""
    ends = [0, *itertools.chain(*spans), length]
    return [(start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True) if start < stop]


def _joined(runs: Iterable[tuple[int, int]]) -> Runs:
    joined: list[tuple[int, int]] = []
    for address, length in runs:
        if joined and address == (GAP if joined[-1][0] == GAP else sum(joined[-1])):
            joined[-1] = joined[-1][0], joined[-1][1] + length
        elif length:
            joined.append((address, length))
    return tuple(joined)


def _in_order(array: Plain | Compressed, axis: int) -> Runs:
    if isinstance(array, Plain):
        return _joined([(0, array.shape[axis])])
    place = array.tiling.axes.index(axis)
    return _joined((slot * array.tiling.tile[place], length) for slot, length in array.tiling.placed(place))


def runs_of(array: Plain | Compressed, axis: int) -> Runs:
    return (array.runs and array.runs[axis]) or _in_order(array, axis)


def edges_of(runs: Runs) -> NDArray:
    return np.cumsum([0, *(length for _, length in runs)])


def with_runs(array: Any, axis: int, runs: Iterable[tuple[int, int]]) -> Any:
    """A lossless array takes the length of the runs, and keeps no more of them than where the gaps are."""
    runs = tuple(runs)
    if isinstance(array, Plain):
        *starts, length = edges_of(runs).tolist()
        runs = tuple((GAP if at == GAP else start, n) for (at, n), start in zip(runs, starts, strict=True))
        array = replace(array, shape=(*array.shape[:axis], length, *array.shape[axis + 1 :]))
    by_axis = list(array.runs or [()] * len(array.shape))
    by_axis[axis] = () if _joined(runs) == _in_order(array, axis) else _joined(runs)
    return replace(array, runs=tuple(by_axis) if any(by_axis) else ())


def taken(runs: Runs, spans: Iterable[Span]) -> Runs:
    """The runs of these steps, one after the other."""
    edges, parts = edges_of(runs), []
    for start, stop in spans:
        for i in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
            low, high = max(start, int(edges[i])), min(stop, int(edges[i + 1]))
            parts.append((GAP if runs[i][0] == GAP else runs[i][0] + low - int(edges[i]), high - low))
    return _joined(parts)


def spliced(runs: Runs, spans: Sequence[Span], address: int) -> Runs:
    """With the steps of `spans`, which are in order, at the addresses from `address` on."""
    end = int(edges_of(runs)[-1])
    added = _joined([*runs, (address, sum(stop - start for start, stop in spans))])
    pieces, at, new = list[Span](), 0, end
    for start, stop in spans:
        pieces += [(at, start), (new, new + stop - start)]
        at, new = stop, new + stop - start
    return taken(added, [*pieces, (at, end)])


def addresses(runs: Runs, steps: NDArray) -> NDArray:
    edges, firsts = edges_of(runs), np.array([address for address, _ in runs])
    i = edges.searchsorted(steps, "right") - 1
    return np.where(firsts[i] == GAP, GAP, firsts[i] + steps - edges[i])


def runs_from(found: NDArray) -> Runs:
    """The inverse of `addresses`."""
    follows = np.where(found[:-1] == GAP, found[1:] == GAP, np.diff(found) == 1)
    firsts = np.flatnonzero(np.append(True, ~follows))[: len(found)]
    return tuple(zip(found[firsts].tolist(), np.diff(firsts, append=len(found)).tolist(), strict=True))


def gaps_of(array: Plain | Compressed) -> dict[int, list[Span]]:
    """By axis, the steps that nobody has written."""
    gaps = {
        axis: [(start, start + n) for (at, n), start in zip(runs, edges_of(runs).tolist(), strict=False) if at == GAP]
        for axis, runs in enumerate(array.runs)
    }
    return {axis: spans for axis, spans in gaps.items() if spans}


def stored_runs(array: Compressed, axis: int) -> list[tuple[int, int, int]]:
    """The first step, first position and length of each run that has been written."""
    runs = runs_of(array, axis)
    positions = array.tiling.positions(array.tiling.axes.index(axis), np.array([at for at, _ in runs], np.int64))
    found = zip(edges_of(runs).tolist(), positions.tolist(), runs, strict=False)
    return [(step, position, length) for step, position, (at, length) in found if at != GAP]


def stored_steps(array: Compressed, axis: int) -> NDArray:
    """The step at each stored position, or -1 where that has been replaced or dropped."""
    steps = np.full(array.tiling.shape[array.tiling.axes.index(axis)], -1)
    for step, position, length in stored_runs(array, axis):
        steps[position : position + length] = np.arange(step, step + length)
    return steps


@functools.lru_cache(maxsize=16)
def _used_addresses(runs: Runs) -> NDArray:
    return np.array(sorted(end for address, length in runs if address != GAP for end in (address, address + length)))


def in_use(array: Compressed, tile: Index) -> NDArray:
    """Return a mask that broadcasts to the tile, and is False at the steps that have been replaced or dropped."""
    tiling, used = array.tiling, np.ones((1,) * len(tile), bool)
    for place, axis in enumerate(tiling.axes):
        if array.runs and array.runs[axis]:
            own = tiling.slot(tile)[place] * tiling.tile[place] + np.arange(tiling.geometry(tile).owned[place])
            along = _used_addresses(array.runs[axis]).searchsorted(own, "right") % 2 == 1
            used = used & along.reshape(-1, *[1] * (len(tile) - 1 - place))
    return used


def live_shards(array: Compressed, axis: int) -> set[int]:
    """The numbers of the shards along an axis that hold a step."""
    place = array.tiling.axes.index(axis)
    size = array.tiling.tile[place] * array.tiling.shard[place]
    written = [(at, n) for at, n in runs_of(array, axis) if at != GAP]
    return {number for at, n in written for number in range(at // size, (at + n - 1) // size + 1)}


def shards_in_use(array: Compressed) -> list[Index]:
    """Return the shards other than those whose steps have all been replaced or dropped."""
    numbers = [
        sorted(live_shards(array, axis))
        if array.runs and array.runs[axis]
        else array.tiling.shard_numbers(place).tolist()
        for place, axis in enumerate(array.tiling.axes)
    ]
    return list(itertools.product(*numbers))


def with_segments(array: Compressed, axis: int, segments: Iterable[tuple[int, int]], runs: Runs) -> Compressed:
    """The array with other segments along an axis. Its checksums are yet to be set."""
    tiling = array.tiling.with_segments(array.tiling.axes.index(axis), segments)
    return with_runs(replace(array, tiling=tiling, checksums=""), axis, runs)


def segments_in(tiling: Tiling, place: int, shards: Container[int]) -> list[Segment]:
    """The parts of an axis's segments that lie in these shards."""
    tile, shard, segments = tiling.tile[place], tiling.shard[place], []
    for slot, length in tiling.placed(place):
        numbers = range(slot // shard, slot // shard - (-length // (tile * shard)))
        for first, stop in spans_of(np.array([number for number in numbers if number in shards])):
            segments.append((first * shard, min(stop * shard * tile, slot * tile + length) - first * shard * tile))
    return segments


def pruned(array: Compressed) -> Compressed:
    """Without the shards that hold no step any more."""
    shorter = array
    for axis in (axis for axis, runs in enumerate(array.runs) if runs):
        segments = segments_in(array.tiling, array.tiling.axes.index(axis), live_shards(array, axis))
        shorter = with_segments(shorter, axis, segments, array.runs[axis])
    return with_checksums(shorter, {}, array)


def unwritten(array: Plain | Compressed, axis: int) -> Plain | Compressed:
    """The array with nothing stored, and one gap along `axis`. A lossless one keeps its checksums."""
    shape = array.shape
    if isinstance(array, Plain):
        return with_runs(replace(array, runs=()), axis, [(GAP, shape[axis])])
    segments = tuple(() if each == axis else (shape[each],) for each in array.tiling.axes)
    tiling = replace(array.tiling, segments=segments, starts=())
    return with_runs(replace(array, tiling=tiling, runs=(), checksums=""), axis, [(GAP, shape[axis])])


def open_along(array: Any, axis: int) -> Any:
    """An array that is still empty can be filled along any axis."""
    if not any(spans == [(0, array.shape[each])] for each, spans in gaps_of(array).items()):
        return array
    return unwritten(array, axis)
