"""Ordinary Zarr arrays, read so that a lost or crafted chunk is an error and never a block of fill values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, blosc
from numpy.typing import NDArray

from mgard_dask.coding.lossless import unzstd, zstd
from mgard_dask.errors import StoreError
from mgard_dask.store.fetching import NOT_LISTED, Damage
from mgard_dask.store.manifest import Plain, expected_checksum
from mgard_dask.store.objects import Objects, checksum, seal, unseal
from mgard_dask.store.selection import Key, Selection, last_block
from mgard_dask.store.tiling import Index

MAX_TEXT_BYTES = 1 << 28
_BLOSC_LEVEL = 3


def memory_type(array: Plain) -> np.dtype:
    return np.dtype(object if array.data_type == "string" else array.data_type)


def codecs(array: Plain) -> list[dict[str, Any]]:
    if array.data_type == "string":
        compressor = {"name": "zstd", "configuration": {"level": 3, "checksum": False}}
        return [{"name": "vlen-utf8", "configuration": {}}, compressor, {"name": "crc32c"}]
    options = {"cname": "zstd", "clevel": _BLOSC_LEVEL, "shuffle": "shuffle", "blocksize": 0}
    return [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": options | {"typesize": memory_type(array).itemsize}},
        {"name": "crc32c"},
    ]


def chunk_key(array: Plain, index: Index) -> str:
    return "/".join([array.node, "c", *map(str, index)])


def edges(array: Plain) -> list[NDArray]:
    return [np.append(np.arange(0, n, chunk), n) for n, chunk in zip(array.shape, array.chunks, strict=True)]


def region(array: Plain, index: Index) -> tuple[slice, ...]:
    spans = zip(index, array.chunks, array.shape, strict=True)
    return tuple(slice(i * chunk, min((i + 1) * chunk, length)) for i, chunk, length in spans)


def values_checksum(values: NDArray) -> int:
    """Of little-endian numbers in C order, or of text as the vlen-utf8 codec lays it out."""
    if values.dtype == object:
        return checksum(bytes(VLenUTF8().encode(values.flatten())))
    return checksum(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8))


def encode_chunk(array: Plain, values: NDArray) -> bytes:
    is_text = array.data_type == "string"
    chunk = np.full(array.chunks, "" if is_text else 0, memory_type(array))
    chunk[tuple(map(slice, values.shape)) or ...] = values
    if not is_text:
        return seal(blosc.compress(chunk.reshape(-1), b"zstd", _BLOSC_LEVEL, blosc.SHUFFLE))
    text = bytes(VLenUTF8().encode(chunk.reshape(-1)))
    if len(text) > MAX_TEXT_BYTES:
        raise ValueError(
            f"A chunk of {array.node} holds more than {MAX_TEXT_BYTES} bytes of text. Give a smaller tile."
        )
    return seal(zstd(text))


def _decode(array: Plain, data: bytes) -> NDArray:
    count = math.prod(array.chunks)
    if array.data_type == "string":
        text = unzstd(data, 4 + 4 * count, MAX_TEXT_BYTES).tobytes()
        items, at = np.empty(count, object), 4
        for i in range(count):  # Not numcodecs' decoder, which trusts the lengths.
            start = at + 4
            at = start + int.from_bytes(text[at:start], "little")
            items[i] = text[start:at].decode()
        if at != len(text):
            raise StoreError("its text is not valid")
        return items
    sizes = [int.from_bytes(data[start : start + 4], "little") for start in (4, 12)]
    if sizes != [count * memory_type(array).itemsize, len(data)] or len(data) < 16:
        raise StoreError("it does not have the length of a chunk")
    return np.frombuffer(blosc.decompress(data), memory_type(array))


def decode_chunk(objects: Objects, array: Plain, index: Index, sealed: bytes | None) -> NDArray:
    """The part of a chunk that lies inside the array."""
    try:
        chunk = _decode(array, unseal(sealed)).reshape(array.chunks)
        chunk = chunk[tuple(slice(part.stop - part.start) for part in region(array, index)) or ...]
        if expected_checksum(array, index) not in (None, values_checksum(chunk)):
            raise StoreError(NOT_LISTED)
    except (ValueError, RuntimeError) as error:
        raise Damage(chunk_key(array, index), str(error), objects.name) from None
    return chunk


def read_chunk(objects: Objects, array: Plain, index: Index) -> NDArray:
    return decode_chunk(objects, array, index, objects.get(chunk_key(array, index)))


def read(objects: Objects, array: Plain, keys: Sequence[Key]) -> NDArray:
    if (last := last_block(keys, edges(array))) is None:
        return np.empty(Selection(keys, edges(array)).shape, memory_type(array))
    chunk, selection = read_chunk(objects, array, last), Selection(keys, edges(array))
    out = np.empty(selection.shape, memory_type(array))
    selection.overlap(last).copy(chunk, out)
    blocks = [block for block in selection.blocks() if block != last]
    for start in range(0, len(blocks), 16):
        batch = blocks[start : start + 16]
        for block, sealed in zip(batch, objects.get_many([(chunk_key(array, b), None) for b in batch]), strict=True):
            selection.overlap(block).copy(decode_chunk(objects, array, block, sealed), out)
    return out
