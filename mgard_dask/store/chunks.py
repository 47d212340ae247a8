"""Reads lossless variables. A lost or crafted chunk is an error, and never a block of fill values."""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.mesh.cells import Cells, Patch
from mgard_dask.coding.mesh.memory import POSITIONS
from mgard_dask.coding.settings import Geometry
from mgard_dask.errors import StoreError
from mgard_dask.jit import scratch
from mgard_dask.store.cache import Decoded
from mgard_dask.store.fetching import NOT_LISTED, Damage
from mgard_dask.store.format.checksums import unseal
from mgard_dask.store.format.lossless import chunk_key, decode_values, edges, memory_type, region, values_checksum
from mgard_dask.store.format.manifest import Compressed, Plain, chunk_path, expected_checksum
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects
from mgard_dask.store.selection import Key, Selection, far_block

_BATCH_VALUES, _MOST_IN_BATCH = 1 << 25, 64
_MOST_THREADS = 8


def blank_chunk(array: Plain, shape: Sequence[int]) -> NDArray:
    return np.full(shape, "" if array.data_type == "string" else 0, memory_type(array))


def with_blank_chunks(array: Plain) -> Plain:
    """The array with the checksums that it has while no chunk exists."""
    table = np.empty(array.counts, ">u4")
    # All chunks along an axis but the last have one length.
    for ends in itertools.product(*([slice(None), slice(count - 1, None)] for count in array.counts)):
        shape = [part.stop - part.start for part in region(array, tuple(each.start or 0 for each in ends))]
        table[ends] = values_checksum(blank_chunk(array, shape))
    return replace(array, checksums=table.tobytes().hex())


def _checked(array: Plain, index: Index, sealed: bytes | None) -> NDArray:
    shape, expected = [part.stop - part.start for part in region(array, index)], expected_checksum(array, index)
    # A store made from a template has no chunks yet, and Zarr deletes one of zeros that it is asked to write again.
    if sealed is None and values_checksum(blank := blank_chunk(array, shape)) == expected:
        return blank
    chunk = decode_values(array, unseal(sealed)).reshape(array.chunks)[tuple(map(slice, shape)) or ...]
    if expected not in (None, values_checksum(chunk)):
        raise StoreError(NOT_LISTED)
    return chunk


def decode_chunk(objects: Objects, array: Plain, index: Index, sealed: bytes | None) -> NDArray:
    """The part of a chunk that lies inside the array."""
    try:
        return _checked(array, index, sealed)
    except (ValueError, RuntimeError) as error:
        damage = Damage(chunk_key(array, index), str(error), objects.name)
    if array.staged:
        staged = objects.uncached.get(chunk_path(array.staged, "default", index))
        with contextlib.suppress(ValueError, RuntimeError):
            return _checked(array, index, staged)
    if objects.uncached is not objects:
        return read_chunk(objects.uncached, array, index)
    raise damage


def read_chunk(objects: Objects, array: Plain, index: Index) -> NDArray:
    return decode_chunk(objects, array, index, objects.get(chunk_key(array, index)))


def reading_threads(tiles: int) -> int:
    """Dask's threads are busy already. A plain read from the main thread may use the other cores."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(tiles, cores, _MOST_THREADS)


@contextlib.contextmanager
def _decoding(chunks: int) -> Iterator[Callable[..., Iterator[NDArray]]]:
    """Gives a `map`, which uses other cores if they are free."""
    if (threads := reading_threads(chunks)) > 1:
        with scratch.thread_pool(threads) as pool:
            yield pool.map
    else:
        with scratch.reused():
            yield map


def read_plain(
    objects: Objects,
    array: Plain,
    keys: Sequence[Key],
    at_hand: Mapping[str, bytes | None] | None = None,
    decoded: Decoded | None = None,
) -> NDArray:
    """`at_hand` has chunks that were fetched already, by key."""
    fetched, cuts = dict(at_hand or {}), edges(array)
    if (far := far_block(keys, cuts)) is not None:
        fetched[chunk_key(array, far)] = sealed = objects.get(chunk_key(array, far))
        decode_chunk(objects, array, far, sealed)
    selection, out = Selection(keys, cuts), None
    known = decoded.known(selection.blocks()) if decoded else {}
    blocks = [block for block in reversed(selection.blocks()) if block not in known]
    size = min(max(_BATCH_VALUES // math.prod(array.chunks), 1), _MOST_IN_BATCH)

    def decode(block: Index, sealed: bytes | None) -> NDArray:
        load = functools.partial(decode_chunk, objects, array, block, sealed)
        # A copy, since the chunk may be a view of a padded one.
        return decoded.load(block, lambda: load().copy()) if decoded and decoded.wants(selection, block) else load()

    with _decoding(len(blocks) if array.exact else 1) as decode_all:
        for start in range(0, len(blocks), size):
            batch = {chunk_key(array, block): block for block in blocks[start : start + size]}
            lacking = [key for key in batch if key not in fetched]
            fetched.update(zip(lacking, objects.get_many([(key, None) for key in lacking]), strict=True))
            chunks = decode_all(decode, batch.values(), map(fetched.pop, batch))
            for block, chunk in zip(batch.values(), chunks, strict=True):
                out = np.empty(selection.shape, memory_type(array)) if out is None else out
                selection.overlap(block).copy(chunk, out)
    out = np.empty(selection.shape, memory_type(array)) if out is None else out
    for block, chunk in known.items():
        selection.overlap(block).copy(chunk, out)
    return out


class LazyPlain:
    """A lossless array that is read as it is sliced. With `steps`, it has only those along `axis`."""

    def __init__(self, objects: Objects, array: Plain, axis: int | None = None, steps: Any = None) -> None:
        self._objects, self._array, self._axis, self._steps = objects, array, axis, steps
        self.shape = tuple(len(steps) if each == axis else n for each, n in enumerate(array.shape))
        self.dtype, self.ndim = memory_type(array), len(array.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray:
        keys = [self._steps[part] if axis == self._axis else part for axis, part in enumerate(key)]
        return read_plain(self._objects, self._array, keys)


def stored_cells(objects: Objects, array: Compressed) -> Cells:
    """The positions of a variable on a mesh. Their digest is checked, so that one store cannot stand in for another."""
    mesh, count = array.mesh, array.tiling.shape[-1]
    assert mesh is not None

    def read() -> Cells:
        values = tuple(read_plain(objects, each, [slice(None)] * len(each.shape)) for each in mesh.arrays)
        if (cells := Cells(mesh.kind, mesh.scale, count, values, mesh.base)).digest != mesh.digest:
            raise Damage(", ".join(mesh.nodes) or array.node, "the positions are not those of the mesh", objects.name)
        return cells

    return POSITIONS.get(mesh.digest, count, read)


def geometry_of(objects: Objects, array: Compressed, tile: Index) -> Geometry:
    """With the tile's patch, if it is on a mesh."""
    geometry = array.tiling.geometry(tile)
    if array.mesh is None:
        return geometry
    cells = array.tiling.region(tile)[-1]
    span = cells.start, cells.stop, array.sorted_by
    return replace(
        geometry, patch=Patch(array.mesh.digest, span, lambda: stored_cells(objects, array).points_in(*span))
    )


def chunk_keys(array: Plain) -> Iterator[str]:
    return (chunk_key(array, index) for index in itertools.product(*map(range, array.counts)))


def stored_bytes(objects: Objects, array: Plain) -> int:
    sizes = objects.uncached.sizes(chunk_keys(array))
    for index, size in zip(itertools.product(*map(range, array.counts)), sizes, strict=True):
        if size is None:
            read_chunk(objects, array, index)  # This says what is wrong, unless the chunk holds only zeros.
    return sum(filter(None, sizes))
