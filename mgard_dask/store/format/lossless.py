"""The chunks of lossless variables, each of which is one Zarr array, with the exact coder or standard codecs."""

import math
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, blosc
from numpy.typing import NDArray

from mgard_dask.coding.exact.block import decode_block, encode_block
from mgard_dask.coding.lossless import unzstd, zstd
from mgard_dask.coding.settings import Packing
from mgard_dask.coding.wire import ByteReader
from mgard_dask.errors import StoreError
from mgard_dask.jit import scratch
from mgard_dask.store.format.checksums import checksum, seal
from mgard_dask.store.format.manifest import Plain, chunk_path
from mgard_dask.store.format.records import read_shape_header, short_axes
from mgard_dask.store.format.tiling import Index

STREAM_CODEC, VALUES = "mgard_dask.stream", "values"  # The codec, and its content for an exact chunk.
MAX_TEXT_BYTES = 1 << 28
_BLOSC_LEVEL = 3


def memory_type(array: Plain) -> np.dtype:
    return np.dtype(object if array.data_type == "string" else array.data_type)


def codecs(array: Plain) -> list[dict[str, Any]]:
    if array.exact:
        return [{"name": STREAM_CODEC, "configuration": {"content": VALUES}}, {"name": "crc32c"}]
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
    return chunk_path(array.node, array.key_encoding, index)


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


def chunks_of(array: Plain, values: NDArray) -> dict[Index, NDArray]:
    return {index: np.asarray(values[region(array, index)], array.data_type) for index in np.ndindex(array.counts)}


def encode_exact_chunk(values: NDArray, full: tuple[int, ...], packing: Packing | None = None) -> bytes:
    """Only the part inside the array is coded, since padding would break up a lattice and the prediction."""
    scratch.next_tile()
    return short_axes(values.shape, full) + encode_block(values, None, packing)


def decode_exact_chunk(data: bytes, full: tuple[int, ...], dtype: np.dtype) -> NDArray:
    scratch.next_tile()
    reader = ByteReader(data)
    if 0 in (shape := read_shape_header(reader, full)):
        raise StoreError("it is empty")
    values = decode_block(reader.rest(), shape, dtype)
    return values if shape == full else np.pad(values, [(0, n - own) for n, own in zip(full, shape, strict=True)])


def encode_chunk(array: Plain, values: NDArray) -> bytes:
    if array.exact:
        return seal(encode_exact_chunk(np.asarray(values, array.data_type), array.chunks, array.packing))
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


def decode_values(array: Plain, data: bytes) -> NDArray:
    if array.exact:
        return decode_exact_chunk(data, array.chunks, memory_type(array))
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
