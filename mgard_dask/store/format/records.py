"""A tile's objects as bytes: streams with their shapes, the record that vouches for them, and shards."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mgard_dask.coding.bounds.pointwise import RelativeBound
from mgard_dask.coding.settings import Geometry
from mgard_dask.coding.streams import (
    CORRECTIONS,
    EXACT,
    LEVEL_SHIFTS,
    MASK,
    OPTIONAL_STREAMS,
    PARTS,
    SCALES,
    SHIFTS,
    Summary,
    level_name,
    stream_names,
)
from mgard_dask.coding.wire import ByteReader, varint
from mgard_dask.errors import StoreError
from mgard_dask.store.format.checksums import CHECKSUM_BYTES, canonical, checksum, seal, unseal
from mgard_dask.store.format.manifest import Compressed, chunk_path
from mgard_dask.store.format.tiling import Index

RECORDS = "records"
RECORD_BYTES = 256  # No record is longer.
SIDE_ARRAYS = (CORRECTIONS, SHIFTS, EXACT, MASK, LEVEL_SHIFTS, SCALES)
_ABSENT = 2**64 - 1


def array_key(array: Compressed, tier: int, name: str) -> str:
    return f"{array.node}/tier_{tier}/{name}" if tier else f"{array.node}/{name}"


def streams_of(array: Compressed) -> list[str]:
    """Those that its tiles may have."""
    may_have = {
        PARTS: array.joined_axis is not None,
        SCALES: array.bounds.varies,
        LEVEL_SHIFTS: array.tiling.levels and (array.scheme.is_fitted or not array.scheme.closed_loop),
    }
    return [*stream_names(array.tiling.levels), *(name for name in OPTIONAL_STREAMS if may_have[name])]


def is_sharded(array: Compressed, name: str) -> bool:
    tiling = array.tiling
    small = (RECORDS, MASK, SHIFTS, *OPTIONAL_STREAMS, *map(level_name, range(tiling.sharded_levels)))
    return tiling.has_shards and (name in small or tiling.sharded_levels > tiling.levels)


def object_key(array: Compressed, tier: int, name: str, tile: Index) -> str:
    index = array.tiling.shard_of(tile) if is_sharded(array, name) else array.tiling.slot(tile)
    return chunk_path(array_key(array, tier, name), array.key_encoding, (*index, 0) if name == RECORDS else index)


def extent(geometry: Geometry, name: str) -> tuple[int, ...]:
    """The part of its Zarr chunk that a tile's stream fills."""
    if name in (CORRECTIONS, EXACT, MASK, SCALES):
        return geometry.owned
    if name in (SHIFTS, PARTS):
        return geometry.owned[: geometry.others] + (1,) * len(geometry.depths)
    if name == LEVEL_SHIFTS:
        return (*extent(geometry, SHIFTS)[:-1], geometry.levels)
    return geometry.shape(int(name.removeprefix("level_")))


def shape_header(array: Compressed, tile: Index, name: str) -> bytes:
    return short_axes(extent(array.tiling.geometry(tile), name), extent(array.tiling.largest_geometry(), name))


def short_axes(own: Sequence[int], full: Sequence[int]) -> bytes:
    """Where a shape falls short of a full chunk's: a bit for each axis, then the lengths of those."""
    short = [axis for axis in range(len(own)) if own[axis] != full[axis]]
    return varint(sum(1 << axis for axis in short)) + b"".join(varint(own[axis]) for axis in short)


def read_shape_header(reader: ByteReader, chunk: Sequence[int]) -> tuple[int, ...]:
    short = reader.varint((1 << len(chunk)) - 1)
    return tuple(reader.varint(length) if short >> axis & 1 else length for axis, length in enumerate(chunk))


def _identity(array: Compressed, tier: int, tile: Index) -> bytes:
    """Ties a record to its place and settings, so that a reader with stale metadata fails and is not misled."""
    tiling, bounds, scheme, geometry = array.tiling, array.bounds, array.scheme, array.tiling.geometry(tile)
    predictor = [scheme.projector, scheme.order, scheme.centered, scheme.last_axis_first]
    settings = [
        [*predictor, scheme.across, scheme.offset, scheme.step, scheme.growth],
        bounds.absolute_tiers[: tier + 1],
        bounds.tolerances().get(RelativeBound.option),
        array.data_type,
    ]
    outline = [geometry.owned, geometry.depths, geometry.inner_start, geometry.halo]
    place = [array.node, tier, tiling.axes, tiling.slot(tile), outline]
    return checksum(canonical([settings, place])).to_bytes(4, "little")


def shard_checksum(of_tiles: Iterable[int]) -> int:
    """From the checksums of its tiles' source values, in C order."""
    return checksum(b"".join(each.to_bytes(4, "little") for each in of_tiles))


def recorded_checksum(sealed: bytes) -> int:
    """A record's checksum of its source, without the cost of parsing the rest."""
    return int.from_bytes(sealed[4:8], "little")


def fingerprint(sealed: bytes) -> tuple[int, bytes]:
    """An object's length and half of its checksum."""
    return len(sealed), sealed[-2:]


@dataclass(frozen=True)
class Record:
    source_checksum: int
    summary: Summary
    objects: dict[str, tuple[int, bytes]]  # The fingerprints of those that exist.
    fields: bytes = b""  # Those that extensions of the format add. They follow the entries of all optional streams.

    def to_bytes(self, array: Compressed, tier: int, tile: Index) -> bytes:
        optional = max((OPTIONAL_STREAMS.index(name) + 1 for name in OPTIONAL_STREAMS & self.objects.keys()), default=0)
        names = [
            *self.summary.listed_streams(array.tiling.levels),
            *OPTIONAL_STREAMS[: None if self.fields else optional],
        ]
        listed = [self.objects.get(name, (0, b"")) for name in names]
        head = _identity(array, tier, tile) + self.source_checksum.to_bytes(4, "little")
        summary = self.summary.to_bytes(np.dtype(array.data_type))
        return seal(head + summary + b"".join(varint(length) + tag for length, tag in listed) + self.fields)

    @classmethod
    def from_bytes(cls, sealed: bytes | None, array: Compressed, tier: int, tile: Index) -> "Record":
        if unseal(sealed)[:4] != _identity(array, tier, tile):
            raise StoreError("it belongs to another tile, or the store was replaced after it was opened")
        return cls.unplaced(sealed, array)

    @classmethod
    def unplaced(cls, sealed: bytes | None, array: Compressed) -> "Record":
        """Without the cost of checking which tile it belongs to."""
        reader = ByteReader(unseal(sealed)[4:])
        source_checksum = int.from_bytes(reader.take(4), "little")
        summary, objects = Summary.read(reader, np.dtype(array.data_type)), {}
        for name in [*summary.listed_streams(array.tiling.levels), *OPTIONAL_STREAMS]:
            if name in OPTIONAL_STREAMS and reader.is_at_end:
                break
            if length := reader.varint(32 * math.prod(array.tiling.tile) + (1 << 16)):
                objects[name] = (length, reader.take(2))
        if not objects.keys() <= set(streams_of(array)):
            raise StoreError("it lists an object that its variable cannot have, or the store has changed")
        return cls(source_checksum, summary, objects, reader.rest())

    def open(self, sealed: bytes | None, array: Compressed, tile: Index, name: str) -> bytes:
        """The stream in one of this record's objects."""
        data, header = unseal(sealed), shape_header(array, tile, name)
        if fingerprint(sealed or b"") != self.objects[name] or not data.startswith(header):
            raise StoreError("it is not the object that the tile's record lists")
        return data[len(header) :]


def index_bytes(array: Compressed) -> int:
    return 16 * math.prod(array.tiling.shard) + CHECKSUM_BYTES


def pack_shard(array: Compressed, name: str, chunks: dict[Index, bytes]) -> bytes:
    """As Zarr's sharding codec does. Tiles with the same mask share one copy of it."""
    index = np.full((math.prod(array.tiling.shard), 2), _ABSENT, "<u8")
    body, offsets = bytearray(), dict[bytes, int]()
    for tile, chunk in sorted(chunks.items()):
        if name != MASK or chunk not in offsets:
            offsets[chunk] = len(body)
            body += chunk
        index[array.tiling.place_in_shard(tile)] = offsets[chunk], len(chunk)
    return bytes(body) + seal(index.tobytes())


def unpack_index(array: Compressed, tail: bytes | None) -> list[list[int]]:
    """The offset and length of each chunk, from bytes that end as the shard does."""
    index = unseal(tail and tail[-index_bytes(array) :])
    if len(index) + CHECKSUM_BYTES != index_bytes(array):
        raise StoreError("it is shorter than its index")
    return np.frombuffer(index, "<u8").reshape(-1, 2).tolist()
