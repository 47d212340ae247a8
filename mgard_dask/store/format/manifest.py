"""The manifest in memory: all that a reader needs to know about a store. The schemas map it to and from JSON."""

import functools
import hashlib
import itertools
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.settings import Packing, Scheme
from mgard_dask.settings.variable import VariableSettings
from mgard_dask.store.format.tiling import Index, Tiling

FORMAT_VERSION = 3
NODE_NAME = r"(?!__)[A-Za-z0-9_][A-Za-z0-9_-]{0,99}"
# Zarr's two ways to spell a chunk's key. A replacement takes the other one, and so leaves the old chunks in place.
KeyEncoding = Literal["default", "v2"]
# Along one axis, the steps in order as (address, length) pairs. `runs.py` has the details.
Runs = tuple[tuple[int, int], ...]
_WINDOWS_DEVICE = r"(?i:con|prn|aux|nul|(com|lpt)\d)"
_LIKE_A_CHUNK = r"c|\d+"


@dataclass(frozen=True)
class Plain:
    """A lossless variable, which is one Zarr array."""

    node: str
    data_type: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    checksums: str = field(default="", repr=False)  # Of the values of each chunk; see `expected_checksum`.
    key_encoding: KeyEncoding = "default"
    runs: tuple[Runs, ...] = ()
    staged: str = ""  # The array that holds committed chunks until they have been copied into place.
    exact: bool = False  # Whether its chunks go through the exact coder, and not through standard codecs.
    packing: Packing | None = None
    settings: VariableSettings = field(default_factory=VariableSettings)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // chunk) for length, chunk in zip(self.shape, self.chunks, strict=True))


@dataclass(frozen=True)
class Mesh:
    """Where the cells along a variable's one coarsened axis lie. The first four fields are as in `Cells`."""

    kind: str
    scale: float
    base: int
    digest: str
    nodes: tuple[str, ...]  # Of the lossless variables that hold the positions.
    is_sorted: bool  # Whether tiles are patches of their own, and not ranges of the axis.
    arrays: tuple[Plain, ...] = field(default=(), compare=False, repr=False)  # The manifest keeps these up to date.


@dataclass(frozen=True)
class Compressed:
    """A Zarr group of coefficient arrays."""

    node: str
    data_type: str
    tiling: Tiling
    settings: VariableSettings
    scheme: Scheme
    weights: Plain | None = None  # Those of the bound on means, over the coarsened axes.
    checksums: str = field(default="", repr=False)  # Of the source of each shard; see `expected_checksum`.
    key_encoding: KeyEncoding = "default"
    absent: tuple[str, ...] = ()  # The arrays beside the levels that have no chunk in any tier, and so no document.
    runs: tuple[Runs, ...] = ()
    is_tuned: bool = True  # False until there are data to choose the scheme by.
    joined_axis: int | None = None  # The working axis along which compacting has made tiles anew.
    blank: Runs = ()  # Along that axis, the unused addresses that it has emptied.
    packing: Packing | None = None
    mesh: Mesh | None = None

    @property
    def bounds(self) -> Bounds:
        return self.settings.bounds

    def with_bounds(self, bounds: Bounds) -> "Compressed":
        return replace(self, settings=replace(self.settings, bounds=bounds))

    @property
    def sorted_by(self) -> int | None:
        """The length of a patch, if the cells of a mesh are stored in another order than their own."""
        return self.tiling.tile[-1] if self.mesh and self.mesh.is_sorted else None

    @property
    def shape(self) -> tuple[int, ...]:
        stored = (self.tiling.shape[self.tiling.axes.index(axis)] for axis in range(len(self.tiling.axes)))
        pairs = itertools.zip_longest(stored, self.runs)
        return tuple(sum(length for _, length in runs) if runs else n for n, runs in pairs)

    @property
    def is_rearranged(self) -> bool:
        """Whether its tiles are no longer those that compressing its values in order would give."""
        return bool(self.runs or self.tiling.starts) or self.joined_axis is not None


Array = TypeVar("Array", Plain, Compressed)


def chunk_path(node: str, encoding: KeyEncoding, index: Index) -> str:
    parts = list(map(str, index))
    return "/".join([node, *(["c", *parts] if encoding == "default" else parts or ["0"])])


def checksum_grid(array: Plain | Compressed) -> tuple[int, ...]:
    """The number of checksums along each axis: one for each chunk or shard."""
    return array.counts if isinstance(array, Plain) else array.tiling.shard_counts


def expected_checksum(array: Plain | Compressed, index: Index) -> int | None:
    """That of a chunk or a shard, or None while the array is being written.

    `checksums` has 8 hexadecimal digits for each, in C order. They tie objects to their place and to this store,
    and they keep a short manifest from claiming millions of objects.
    """
    place, rank = 0, index if isinstance(array, Plain) else array.tiling.shard_rank(index)
    for i, count in zip(rank, checksum_grid(array), strict=True):
        place = place * count + i
    return int(array.checksums[8 * place : 8 * place + 8], 16) if array.checksums else None


def _numbers(array: Plain | Compressed) -> list[NDArray]:
    """Those of the chunks or shards along each axis."""
    if isinstance(array, Plain):
        return [np.arange(count) for count in array.counts]
    return [array.tiling.shard_numbers(axis) for axis in range(len(array.tiling.axes))]


def with_checksums(array: Array, found: Mapping[Index, int], kept: Array | None = None) -> Array:
    """What is not in `found` is taken from `kept`, the array as it was before."""
    table, numbers, kept = np.full(checksum_grid(array), -1), _numbers(array), kept or array
    if kept.checksums:
        pairs = zip(numbers, _numbers(kept), strict=True)
        shared = [np.intersect1d(new, old, assume_unique=True, return_indices=True) for new, old in pairs]
        old = np.frombuffer(bytes.fromhex(kept.checksums), ">u4").reshape(checksum_grid(kept))
        table[np.ix_(*(each[1] for each in shared))] = old[np.ix_(*(each[2] for each in shared))]
    for index, value in found.items():
        table[index if isinstance(array, Plain) else array.tiling.shard_rank(index)] = value
    assert (table >= 0).all(), "A manifest must not list an object that nobody has written."
    return replace(array, checksums=table.astype(">u4").tobytes().hex())


def is_within(path: str, group: str) -> bool:
    """Whether the group at `path` is `group` or lies below it, and so sees its variables."""
    return f"{path}/".startswith(f"{group}/".lstrip("/"))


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
    is_ascending: bool = False  # Set for a dimension coordinate that is known to be, so an append need not read it.
    origin: dict[str, Any] = field(default_factory=dict)  # How a netCDF source held it, for exports.
    raw_of: str = ""  # Set in a hidden variable that holds raw values of the one with this name, for exports.
    limits_of: str = ""  # Set in a hidden variable that holds the varying bound of the one with this name.
    earlier_error: float = 0.0  # What the source had lost to compression already. Infinite if that is not known.

    @property
    def label(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name

    @property
    def owner(self) -> str:
        """The name of the variable that a hidden one serves. It is empty in all others."""
        return self.raw_of or self.limits_of

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.array.shape, strict=True))

    @property
    def is_index(self) -> bool:
        """Whether it is a dimension coordinate."""
        return self.dims == (self.name,)


@dataclass(frozen=True)
class Group:
    path: str  # Empty for the root.
    node: str
    attributes: dict[str, Any]
    encoding: dict[str, Any]
    origin: dict[str, Any] = field(default_factory=dict)  # The dims and types of a netCDF source, for exports.


@dataclass(frozen=True)
class Extension:
    """An addition to the format. No writer may change a store that has one which it does not know."""

    name: str
    must_understand: bool  # Whether a reader that does not know it must refuse the store too.
    configuration: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Manifest:
    dims: tuple[str, ...]
    levels: int  # The number of the finest level.
    groups: tuple[Group, ...]
    variables: tuple[Variable, ...]
    extensions: tuple[Extension, ...] = ()
    version: int = FORMAT_VERSION  # Of the format that it was read from.

    def __post_init__(self) -> None:
        """Hand each mesh the arrays of its positions, so that a task on one tile needs no manifest."""
        plain = {each.array.node: each.array for each in self.variables if isinstance(each.array, Plain)}

        def linked(entry: Variable) -> Variable:
            if isinstance(array := entry.array, Plain) or array.mesh is None:
                return entry
            mesh = replace(array.mesh, arrays=tuple(plain[node] for node in array.mesh.nodes if node in plain))
            return replace(entry, array=replace(array, mesh=mesh))

        object.__setattr__(self, "variables", tuple(map(linked, self.variables)))

    def refuse_to_change(self, nodes: Container[str]) -> None:
        """Raise ValueError if one of these arrays holds positions without which a variable cannot be read."""
        labels = {each.array.node: each.label for each in self.variables}
        for entry, array in self.compressed():
            for node in (node for node in (array.mesh.nodes if array.mesh else ()) if node in nodes):
                raise ValueError(
                    f"{labels.get(node, node)!r} holds the positions that {entry.label!r} is decoded with, so it must "
                    f"stay as it is. Drop {entry.label!r} first."
                )

    def compressed(self) -> list[tuple[Variable, Compressed]]:
        return [(each, each.array) for each in self.variables if isinstance(each.array, Compressed)]

    def limits_of(self, entry: Variable) -> Variable | None:
        """The hidden variable with the bound of each value, if that varies."""
        if isinstance(entry.array, Plain) or not entry.array.bounds.varies:
            return None
        place = entry.group, entry.name
        return next((each for each in self.variables if each.limits_of and (each.group, each.limits_of) == place), None)

    def arrays(self) -> dict[str, Plain | Compressed]:
        """By node, weights included."""
        weights = [array.weights for _, array in self.compressed() if array.weights]
        return {array.node: array for array in (*(each.array for each in self.variables), *weights)}

    @property
    def key_encoding(self) -> KeyEncoding:
        return next((each.array.key_encoding for each in self.variables), "default")

    @functools.cached_property
    def accepted_levels(self) -> set[int | None]:
        """The values of the option `levels` that agree with the store: its own, and those that it was asked for."""
        return {self.levels, *(each.array.settings.levels for each in self.variables)}

    def all_dims(self) -> list[str]:
        """Those of every variable, and not only the `dims` that levels coarsen."""
        return list(dict.fromkeys(dim for each in self.variables for dim in each.dims))

    def by_label(self) -> dict[str, Variable]:
        return {each.label: each for each in self.variables}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {each.label: each.array.shape for each in self.variables}


def with_arrays(draft: Manifest, arrays: Iterable[Plain | Compressed]) -> Manifest:
    """Return the manifest with these arrays in place of those at their nodes."""
    by_node: dict[str, Any] = {array.node: array for array in arrays}
    variables = (replace(each, array=by_node.get(each.array.node, each.array)) for each in draft.variables)
    return replace(draft, variables=tuple(variables))


def with_key_encoding(draft: Manifest, encoding: KeyEncoding) -> Manifest:
    arrays: list[Plain | Compressed] = []
    for array in (each.array for each in draft.variables):
        if isinstance(array, Compressed) and array.weights:
            array = replace(array, weights=replace(array.weights, key_encoding=encoding))
        arrays.append(replace(array, key_encoding=encoding))
    return with_arrays(draft, arrays)


def node_names(names: Iterable[str], is_nested: bool = False, used: Iterable[str] = ()) -> dict[str, str]:
    """A name for each that is safe as a key on any storage, and distinct even where case is ignored."""
    nodes: dict[str, str] = {}
    taken = {node.lower() for node in used}
    # A group may take the place of an array, whose chunks stay until the replacement is whole.
    reserved = f"{_WINDOWS_DEVICE}|{_LIKE_A_CHUNK}" if is_nested else _WINDOWS_DEVICE
    for name in names:
        node = name
        if not re.fullmatch(NODE_NAME, name) or re.fullmatch(reserved, name.lower()) or name.lower() in taken:
            digest = hashlib.sha256(name.encode("utf-8", "surrogatepass")).hexdigest()[:12]
            node = f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:60] or 'x'}-{digest}"
        while node.lower() in taken:
            node += "_"
        nodes[name] = node
        taken.add(node.lower())
    return nodes
