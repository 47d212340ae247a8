"""One array as one buffer: the tile coder's streams, one after the other, behind a short header."""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mgard_dask.buffer.buffer_options import BufferOptions
from mgard_dask.coding import settings
from mgard_dask.coding.bounds.base import Bound
from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RelativeBound
from mgard_dask.coding.decoder import TileDecoder
from mgard_dask.coding.encoder import encode_tile
from mgard_dask.coding.exact.block import decode_block, encode_block
from mgard_dask.coding.settings import Choices, Geometry, Scheme
from mgard_dask.coding.streams import EXACT, Layer, Summary, stream_names
from mgard_dask.coding.tuning import sample_windows, tile_windows, tune
from mgard_dask.coding.wire import ByteReader, section, varint
from mgard_dask.errors import StoreError
from mgard_dask.jit import scratch
from mgard_dask.store.format.checksums import seal, unseal

BUFFER_VERSION = 2  # It is counted apart from the version of stores.
_MAGIC = b"MGD"
_KINDS = "fiu"  # The type byte is 16 times the index of the kind, plus the bytes for each value.
_METHODS = (*settings.PROJECTORS, "exact", settings.REGRESSION)
_EXACT = _METHODS.index("exact")
_MAX_RANK = 32
_MAX_VALUES = 1 << 31
_PIECE_VALUES = 1 << 23


def _layout(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...], list[tuple[slice, ...]]]:
    """The shape without its axes of length 1, the depths of the last two, and the pieces that are coded apart."""
    squeezed = tuple(n for n in shape if n != 1) or (1,)
    piece = list(squeezed)
    while math.prod(piece) > _PIECE_VALUES:
        axis = int(np.argmax(piece[:-2])) if math.prod(piece[:-2]) > 1 else int(np.argmax(piece))
        piece[axis] = (piece[axis] + 1) // 2
    levels = settings.default_levels(tuple(piece[-2:]))
    counts = [-(-n // length) if n else 0 for n, length in zip(squeezed, piece, strict=True)]
    pieces = [
        tuple(slice(i * length, min((i + 1) * length, n)) for i, length, n in zip(index, piece, squeezed, strict=True))
        for index in np.ndindex(*counts)
    ]
    return squeezed, tuple(settings.depth_of(n, levels) for n in piece[-2:]), pieces


def encode(
    array: ArrayLike,
    *,
    abs_error: float | None = None,
    point_rel_error: float | None = None,
    projector: str = "auto",
) -> bytes:
    """Compress an array into one buffer, which `decode` reads with no further settings.

    Every value comes back within `abs_error`, and within `point_rel_error` times itself, whichever are given.
    NaN and infinities are exact. A bound of 0 keeps every bit, and takes integers as well as floats. The last two
    axes longer than 1 are taken for the horizontal ones.
    """
    options = BufferOptions(abs_error=abs_error, point_rel_error=point_rel_error, projector=projector)
    return _encode(_checked(array, options), options, ())


def encode_chunk(array: ArrayLike, options: BufferOptions) -> bytes:
    """For the codecs, which are not told the `_FillValue` that xarray has put in place of NaN.

    A marker that came back a little off would pass for data. It lies apart from the data, so a smallest or
    largest value that no other comes within the bound of is kept exact.
    """
    values = _checked(array, options)
    if options.is_lossless:
        return _encode(values, options, ())
    data, markers = values[np.isfinite(values)], []
    for extreme in (np.min, np.max) if data.size else ():
        end = float(extreme(data))
        rest = data[data != end]
        bounds = [options.abs_error, options.point_rel_error and options.point_rel_error * abs(end)]
        if rest.size and abs(float(extreme(rest)) - end) > min(each for each in bounds if each is not None):
            markers.append(end)
    return _encode(values, options, tuple(markers))


def _checked(array: ArrayLike, options: BufferOptions) -> NDArray:
    is_masked = isinstance(array, np.ma.MaskedArray) and array.dtype.kind == "f"
    values = np.ma.filled(array, np.nan) if is_masked else np.asarray(array)
    options.check_type(values.dtype)
    if not is_masked and np.ma.is_masked(array):
        raise ValueError("The array has masked integers, which have no NaN to stand for them. Give array.filled().")
    if values.ndim > _MAX_RANK or max(values.size, *values.shape, 0) > _MAX_VALUES:
        raise ValueError(f"The shape {values.shape} is too large for one buffer. Use mgard_dask.compress.")
    return values


def _bounds(absolute: float | None, relative: float | None, markers: tuple[float, ...] = ()) -> Bounds:
    kinds: list[Bound] = [] if absolute is None else [AbsoluteBound((absolute,))]
    return Bounds((*kinds, *([] if relative is None else [RelativeBound(relative)])), fill=markers)


def _lossy_body(values: NDArray, options: BufferOptions, markers: tuple[float, ...]) -> list[bytes]:
    absolute, relative = options.abs_error, options.point_rel_error
    bounds, (squeezed, depths, pieces) = _bounds(absolute, relative, markers), _layout(values.shape)
    shapes, choices = (squeezed, values[pieces[0]].shape, len(squeezed) - len(depths)), Choices(options.projector)
    tiles = [values[window] for window in tile_windows(*shapes, choices)]
    scheme = tune([values[window] for window in sample_windows(*shapes)], depths, bounds, choices, tiles)
    layers: list[Layer] = []
    for piece in pieces:
        layers += encode_tile(values[piece], Geometry.alone(values[piece].shape, depths), scheme, bounds)[0]
    if all(layer.summary.lossless for layer in layers):  # Then the settings would be the only cost of the bound.
        return [bytes([_EXACT]), *(section(layer.streams[EXACT][1:]) for layer in layers)]
    flags = scheme.centered | scheme.last_axis_first << 1 | (absolute is not None) << 2 | bool(relative) << 3
    numbers = [each for each in (scheme.offset, absolute, relative) if each is not None]
    parts = [bytes([_METHODS.index(scheme.projector), scheme.order, flags]), *map(bytes, scheme.across)]
    parts.append(struct.pack(f"<{len(numbers)}d", *numbers))
    for layer in layers:
        parts.append(layer.summary.to_bytes(values.dtype))
        parts += [section(layer.streams.get(name, b"")) for name in stream_names(max(depths))]
    return parts


def _encode(values: NDArray, options: BufferOptions, markers: tuple[float, ...]) -> bytes:
    type_byte = 16 * _KINDS.index(values.dtype.kind) + values.dtype.itemsize
    parts = [_MAGIC, bytes([BUFFER_VERSION, type_byte, values.ndim]), *map(varint, values.shape)]
    squeezed, _, pieces = _layout(values.shape)
    values = values.reshape(squeezed).astype(values.dtype.name, copy=False)
    if pieces and options.is_lossless:
        with scratch.reused():
            parts += [bytes([_EXACT]), *(section(encode_block(values[piece])) for piece in pieces)]
    elif pieces:
        parts += _lossy_body(values, options, markers)
    return seal(b"".join(parts))


def _read_settings(reader: ByteReader, projector: str, others: int, levels: int) -> tuple[Scheme, Bounds]:
    order, flags = reader.varint(127), reader.varint(15)
    across = tuple(tuple(reader.take(others)) for _ in range(levels + 1))
    offset, absolute, relative = (
        struct.unpack("<d", reader.take(8))[0] if each else None for each in (1, flags & 4, flags & 8)
    )
    scheme = Scheme(projector, order, bool(flags & 1), bool(flags & 2), across, offset or 0.0)
    bounds = _bounds(absolute, relative)
    bounds.check()
    settings.check_scheme(scheme, others, levels)
    return scheme, bounds


def _decode_lossy(reader: ByteReader, projector: str, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    squeezed, depths, pieces = _layout(shape)
    scheme, bounds = _read_settings(reader, projector, len(squeezed) - len(depths), max(depths))
    names = stream_names(max(depths))
    layers = [(Summary.read(reader, dtype), {(0, name): reader.section() for name in names}) for _ in pieces]
    _check_end(reader)
    out = np.empty(squeezed, dtype)
    for piece, (summary, streams) in zip(pieces, layers, strict=True):
        target = out[piece]
        decoder = TileDecoder(dtype, Geometry.alone(target.shape, depths), scheme, bounds, [summary])
        values, _ = decoder.decode(max(depths), streams, lambda _, error: error, out=target)
        if values is not target:
            target[...] = values
    return out


def _decode_exact(reader: ByteReader, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    squeezed, _, pieces = _layout(shape)
    blocks = [reader.section() for _ in pieces]
    _check_end(reader)
    if len(pieces) == 1:
        return decode_block(blocks[0], squeezed, dtype)
    out = np.empty(squeezed, dtype)
    for piece, block in zip(pieces, blocks, strict=True):
        out[piece] = decode_block(block, out[piece].shape, dtype)
    return out


def _check_end(reader: ByteReader) -> None:
    if reader.rest():
        raise StoreError("it is longer than its streams")


def decode_as(buffer: Any, expected_bytes: int | None) -> NDArray:
    """`expected_bytes` lets a caller that knows the size refuse any other before it is allocated."""
    data = bytes(buffer)
    if not data.startswith(_MAGIC):
        raise StoreError("This is not a buffer from mgard_dask.encode: it starts with other bytes.")
    if data[3:4] > bytes([BUFFER_VERSION]):
        raise StoreError(
            f"The buffer has format version {data[3]}, and is damaged or too new. Please upgrade mgard-dask."
        )
    try:
        reader = ByteReader(unseal(data)[4:])
        kind, itemsize = divmod(reader.varint(16 * len(_KINDS) - 1), 16)
        shape = tuple(reader.varint(_MAX_VALUES) for _ in range(reader.varint(_MAX_RANK)))
        size = math.prod(shape)
        # Each piece takes three bytes at least, and but for rounding holds half of the most values allowed.
        if itemsize not in (2, 4, 8, 1 if kind else 8) or size > min(_MAX_VALUES, len(data) // 3 * _PIECE_VALUES):
            raise StoreError("its type or its shape is not possible")
        if expected_bytes not in (None, size * itemsize):
            raise StoreError(f"it holds {size * itemsize} bytes where {expected_bytes} are expected")
        dtype = np.dtype(f"{_KINDS[kind]}{itemsize}")
        if not size:
            _check_end(reader)
            return np.empty(shape, dtype)
        if (method := reader.varint(len(_METHODS) - 1)) == _EXACT:
            return _decode_exact(reader, shape, dtype).reshape(shape)
        if kind:
            raise StoreError("it holds integers with a bound")
        return _decode_lossy(reader, _METHODS[method], shape, dtype).reshape(shape)
    except ValueError as error:
        raise StoreError(f"The buffer is damaged: {error}.") from None


def decode(buffer: Any) -> NDArray:
    """The array that `encode` was given, within its bounds, with its shape and type."""
    return decode_as(buffer, None)
