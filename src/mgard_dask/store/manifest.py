"""The `mgard` attribute of the root group: all that a reader needs, and the limits that it is held to."""

import functools
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mgard_dask.coding.settings import MAX_LEVELS, MAX_TILE_VALUES, Bounds, Scheme, check_settings, depth_of
from mgard_dask.errors import StoreError
from mgard_dask.store.objects import checksum
from mgard_dask.store.tiling import Index, Tiling

FORMAT_VERSION = 1
MAX_METADATA_BYTES = 1 << 26
MAX_CHUNK_VALUES = 1 << 22
MAX_RANK = 16
MAX_TILES = 1 << 24
MAX_TILES_IN_SHARD = 1 << 10
MAX_SEGMENTS = 1 << 20
MAX_INDEX_BYTES = 1 << 31
NUMBER_TYPES = ("bool", "complex64", "complex128", "float16", "float32", "float64")
NUMBER_TYPES += tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))  # type: ignore[assignment]
_NODE_NAME = r"(?!__)[A-Za-z0-9_][A-Za-z0-9_-]{0,99}"


@dataclass(frozen=True)
class Plain:
    """An ordinary Zarr array."""

    node: str
    data_type: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    checksums: str = field(default="", repr=False)  # Of the values of each chunk; see `expected_checksum`.

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // chunk) for length, chunk in zip(self.shape, self.chunks, strict=True))


@dataclass(frozen=True)
class Compressed:
    """A Zarr group of coefficient arrays."""

    node: str
    data_type: str
    tiling: Tiling
    bounds: Bounds
    scheme: Scheme
    weights: Plain | None = None  # Those of the bound on means, over the coarsened axes.
    checksums: str = field(default="", repr=False)  # Of the source of each shard; see `expected_checksum`.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tiling.shape[self.tiling.axes.index(axis)] for axis in range(len(self.tiling.axes)))


Array = TypeVar("Array", Plain, Compressed)


def _units(array: Plain | Compressed) -> tuple[int, ...]:
    return array.counts if isinstance(array, Plain) else array.tiling.shard_counts


def expected_checksum(array: Plain | Compressed, index: Index) -> int | None:
    """That of a chunk or a shard, or None while the array is being written.

    `checksums` has 8 hexadecimal digits for each, in C order. They tie objects to their place and to this store,
    and they keep a short manifest from claiming millions of objects.
    """
    place = 0
    for i, count in zip(index, _units(array), strict=True):
        place = place * count + i
    return int(array.checksums[8 * place : 8 * place + 8], 16) if array.checksums else None


def with_checksums(array: Array, found: Mapping[Index, int], kept: Array | None = None) -> Array:
    """What is not in `found` is taken from `kept`, the array as it was before."""
    indexes = itertools.product(*map(range, _units(array)))
    values = (found[index] if index in found else expected_checksum(kept or array, index) for index in indexes)
    return replace(array, checksums="".join(f"{value:08x}" for value in values))


@dataclass(frozen=True)
class Variable:
    group: str
    name: str
    dims: tuple[str, ...]
    is_coordinate: bool
    storage: dict[str, Any]
    attributes: dict[str, Any]
    encoding: dict[str, Any]
    zarr_attributes: dict[str, str]
    array: Plain | Compressed

    @property
    def label(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name


@dataclass(frozen=True)
class Group:
    path: str  # Empty for the root.
    node: str
    attributes: dict[str, Any]
    encoding: dict[str, Any]


@dataclass(frozen=True)
class Manifest:
    dims: tuple[str, ...]
    levels: int  # The number of the finest level.
    groups: tuple[Group, ...]
    variables: tuple[Variable, ...]
    request: dict[str, Any]  # The options as they were given, for resuming and appending.

    def compressed(self) -> list[tuple[Variable, Compressed]]:
        return [(each, each.array) for each in self.variables if isinstance(each.array, Compressed)]

    def arrays(self) -> dict[str, Plain | Compressed]:
        """By node, weights included."""
        weights = [array.weights for _, array in self.compressed() if array.weights]
        return {array.node: array for array in (*(each.array for each in self.variables), *weights)}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {each.label: each.array.shape for each in self.variables}


def with_settings(draft: Manifest, arrays: Sequence[Plain | Compressed]) -> Manifest:
    by_node: dict[str, Any] = {array.node: array for array in arrays}
    variables = (replace(each, array=by_node.get(each.array.node, each.array)) for each in draft.variables)
    return replace(draft, variables=tuple(variables))


def node_names(names: Iterable[str]) -> dict[str, str]:
    """A name for each that is safe as a key on any storage, and distinct even where case is ignored."""
    nodes: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        node = name
        if not re.fullmatch(_NODE_NAME, name) or name.lower() in taken:
            digest = hashlib.sha256(name.encode("utf-8", "surrogatepass")).hexdigest()[:12]
            node = f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:60] or 'x'}-{digest}"
        while node.lower() in taken:
            node += "_"
        nodes[name] = node
        taken.add(node.lower())
    return nodes


@functools.cache
def _adapter() -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(Manifest)


def canonical(document: Any) -> bytes:
    return json.dumps(document, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def parse_json(data: bytes) -> Any:
    if len(data) > MAX_METADATA_BYTES:
        raise StoreError(f"it is larger than the limit of {MAX_METADATA_BYTES} bytes")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise StoreError(f"it is not JSON ({error})") from None


def _fields(item: Any) -> dict[str, Any]:
    return {name: getattr(item, name) for name in item.__dataclass_fields__}


def to_attribute(manifest: Manifest) -> dict[str, Any]:
    """Raises ValueError if a reader would refuse it for its size, once it has all its checksums."""
    text = json.dumps(manifest, default=_fields, separators=(",", ":"), allow_nan=False)
    to_come = sum(8 * math.prod(_units(array)) - len(array.checksums) for array in manifest.arrays().values())
    _require(len(text) + to_come < 0.9 * MAX_METADATA_BYTES, "it has too many attributes, variables or chunks")
    body = json.loads(text)
    return {
        "version": FORMAT_VERSION,
        "complete": True,
        "checksum": checksum(canonical(body)),
        "dataset": body,
    }


def from_attribute(attribute: dict[str, Any], is_pending: bool = False) -> Manifest:
    from pydantic import ValidationError

    try:
        if attribute.get("checksum") != checksum(canonical(attribute.get("dataset"))):
            raise ValueError("its checksum does not match")
        manifest: Manifest = _adapter().validate_json(json.dumps(attribute["dataset"]), strict=True)
        check(manifest)
        for node, array in manifest.arrays().items():
            fits = len(array.checksums) == 8 * math.prod(_units(array)) or (is_pending and not array.checksums)
            _require(fits and re.fullmatch("[0-9a-f]*", array.checksums), f"the checksums of {node} do not fit")
    except ValidationError as error:
        first = error.errors()[0]
        raise StoreError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    except (ValueError, RecursionError, KeyError) as error:
        raise StoreError(str(error)) from None
    return manifest


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def _check_node(node: str) -> None:
    _require(
        all(re.fullmatch(_NODE_NAME, part) for part in node.split("/")),
        f"the key {node!r:.80} is not allowed",
    )


def _check_plain(array: Plain) -> None:
    _check_node(array.node)
    _require(array.data_type in (*NUMBER_TYPES, "string"), "its data type is unknown")
    _require(len(array.shape) == len(array.chunks), "its shape and its chunks differ in rank")
    _require(
        all(0 <= n < 1 << 40 for n in array.shape) and min(array.chunks, default=1) > 0,
        "a length is out of range",
    )
    _require(math.prod(array.chunks) <= MAX_CHUNK_VALUES, f"a chunk has more than {MAX_CHUNK_VALUES} values")
    _require(math.prod(max(n, 1) for n in array.counts) <= MAX_TILES, f"it has more than {MAX_TILES} chunks")


def _check_compressed(array: Compressed, dims: tuple[str, ...], grid: Set[str], levels: int) -> None:
    tiling, rank = array.tiling, len(dims)
    _check_node(array.node)
    _require(array.data_type in ("float16", "float32", "float64"), "its data type is not floating-point")
    _require(0 < rank <= MAX_RANK and sorted(tiling.axes) == list(range(rank)), f"it needs 1 to {MAX_RANK} axes")
    _require(len(tiling.segments) == len(tiling.tile) == len(tiling.shard) == rank, "its tiling has another rank")
    lengths = [*tiling.tile, *tiling.shard, *(n for segments in tiling.segments for n in segments or (0,))]
    _require(all(0 < n < 1 << 40 for n in lengths), "a length is out of range")
    _require(math.prod(tiling.tile) <= MAX_TILE_VALUES, f"a tile has more than {MAX_TILE_VALUES} values")
    _require(math.prod(tiling.counts) <= MAX_TILES, f"it has more than {MAX_TILES} tiles")
    _require(math.prod(tiling.shard) <= MAX_TILES_IN_SHARD, f"a shard has more than {MAX_TILES_IN_SHARD} tiles")
    coarsened = [place for place, axis in enumerate(tiling.axes) if dims[axis] in grid]
    depths = tuple(depth_of(tiling.shape[place], levels) for place in coarsened)
    _require(coarsened == list(range(tiling.others, rank)) and depths == tiling.depths, "its levels do not fit")
    for place, depth in zip(coarsened, depths, strict=True):
        aligned = tiling.counts[place] == 1 or tiling.tile[place] % (1 << depth) == 0
        _require(aligned and len(tiling.segments[place]) == 1, "its tiles do not line up with its levels")
    with_halo = math.prod(tiling.largest_geometry().shape(tiling.levels))
    _require(with_halo <= 2 * MAX_TILE_VALUES, "a tile's halo is too large")
    _require(0 <= tiling.sharded_levels <= tiling.levels + 1, "it has more sharded levels than levels")
    check_settings(array.scheme, array.bounds, tiling.others, tiling.levels)
    _require((array.weights is None) == (array.bounds.mean is None), "weights go with a bound on means")
    if array.weights is not None:
        _check_plain(array.weights)
        _require(array.weights.shape == tiling.shape[tiling.others :], "its weights have another shape")
        _require(array.weights.data_type == "float64", "its weights have another type")


def _item_bytes(variable: Variable) -> int:
    """Short text is returned padded to its type's width."""
    text = re.fullmatch(r".([SU])(\d{1,9})", str(variable.storage.get("type_string")))
    return max(int(text[2]) * (4 if text[1] == "U" else 1), 8) if text else 8


def _check_totals(manifest: Manifest) -> None:
    """What opening costs: it lists the edges of all tiles and chunks, and xarray loads dimension coordinates."""
    tilings = [array.tiling for _, array in manifest.compressed()]
    plain = [array for array in manifest.arrays().values() if isinstance(array, Plain)]
    edges = sum(sum(each.counts) for each in tilings) + sum(sum(each.counts) for each in plain)
    _require(edges <= MAX_TILES, f"its axes have more than {MAX_TILES} tiles and chunks in all")
    segments = sum(len(lengths) for tiling in tilings for lengths in tiling.segments)
    _require(segments <= MAX_SEGMENTS, f"its variables have more than {MAX_SEGMENTS} appended parts in all")
    indexes = sum(each.array.shape[0] * _item_bytes(each) for each in manifest.variables if each.dims == (each.name,))
    _require(indexes <= MAX_INDEX_BYTES, f"its dimension coordinates take more than {MAX_INDEX_BYTES} bytes")


def check(manifest: Manifest) -> None:
    """Raises ValueError for what a reader refuses. Writers call it too, and so never write such a store."""
    _require(0 <= manifest.levels <= MAX_LEVELS, f"it has more than {MAX_LEVELS} levels")
    paths, grid = {group.path for group in manifest.groups}, set(manifest.dims)
    _require(len(paths) == len(manifest.groups) > 0 and not manifest.groups[0].path, "its groups are not a tree")
    for group in manifest.groups[1:]:
        _check_node(group.node)
        _require(group.path.rpartition("/")[0] in paths, "its groups are not a tree")
    for names in ([each.label for each in manifest.variables], [each.array.node for each in manifest.variables]):
        _require(len(set(names)) == len(names), "two variables share a name or a key")
    sizes: dict[tuple[str, str], int] = {}
    for variable in manifest.variables:
        try:
            if isinstance(variable.array, Plain):
                _check_plain(variable.array)
            else:
                _check_compressed(variable.array, variable.dims, grid, manifest.levels)
            _require(variable.group in paths, "its group is unknown")
            _require(len(variable.dims) == len(variable.array.shape) <= 32, "its dims and its shape differ in rank")
            for dim, length in zip(variable.dims, variable.array.shape, strict=True):
                _require(sizes.setdefault((variable.group, dim), length) == length, f"{dim!r} has two lengths")
        except ValueError as error:
            raise ValueError(f"variable {variable.label!r}: {error}") from None
    _check_totals(manifest)
