"""A store as lazy datasets, at one level and precision."""

import math
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray

from mgard_dask.coding.bounds.base import parse_tolerance
from mgard_dask.coding.settings import depth_of
from mgard_dask.conventions.attributes import decode_attributes
from mgard_dask.conventions.coarsening import coarsen_exact
from mgard_dask.conventions.dtypes import Storage
from mgard_dask.conventions.lineage import ERROR, added_up
from mgard_dask.dataset.steps import Gaps
from mgard_dask.errors import Message, Option, OptionError, StoreError, is_integer, suggest
from mgard_dask.settings.options import by_label
from mgard_dask.store.cache import Cache, Decoded
from mgard_dask.store.chunks import chunk_keys, read_plain
from mgard_dask.store.fetching import Damage, Fetcher
from mgard_dask.store.format.manifest import Compressed, Group, Manifest, Plain, Variable, is_within
from mgard_dask.store.metadata import Opened, open_store
from mgard_dask.store.objects import Objects
from mgard_dask.store.reading import TileReader
from mgard_dask.store.selection import Key
from mgard_dask.upstream.xarray import (
    ExplicitIndexer,
    IndexingSupport,
    LazilyIndexedArray,
    VectorizedIndexer,
    explicit_indexing_adapter,
)

_FEW_CHUNKS = 16


class _Lazy(BackendArray):
    shape: tuple[int, ...]
    _opened: Opened
    gaps: Gaps | None = None

    def __getitem__(self, key: ExplicitIndexer) -> NDArray:
        if not isinstance(key, VectorizedIndexer):
            return self._outer(key.tuple)  # Not through xarray's adapter, which fails on an empty backward slice.
        # OUTER, or picking the first and the last step would read all between.
        return explicit_indexing_adapter(key, self.shape, IndexingSupport.OUTER, self._outer)

    def _outer(self, keys: tuple) -> NDArray:
        kept = [key if isinstance(key, slice | np.ndarray) else slice(key, key + 1 or None) for key in keys]
        try:
            if self.gaps:
                self.gaps.refuse(kept)
            values = self._read(kept)
        except Damage:
            self._opened.check_unchanged()
            raise
        return values[(*(slice(None) if isinstance(key, slice | np.ndarray) else 0 for key in keys), ...)]

    def _read(self, keys: list[Key]) -> NDArray:
        raise NotImplementedError


class _LazyPlain(_Lazy):
    def __init__(
        self, opened: Opened, array: Plain, storage: Storage, decoded: Decoded, at_hand: Mapping[str, bytes | None]
    ) -> None:
        self._opened, self._objects, self._array, self._storage = opened, opened.objects, array, storage
        # The length of text is not known from its count, and so could not be held within a limit.
        self._decoded, self._at_hand = None if array.data_type == "string" and not decoded.memo else decoded, at_hand
        self.shape, self.dtype = array.shape, storage.dtype

    def _read(self, keys: list[Key]) -> NDArray:
        stored = read_plain(self._objects, self._array, keys, self._at_hand, self._decoded)
        try:
            return self._storage.from_stored(stored)
        except (ValueError, OverflowError) as error:
            raise StoreError(f"The values of {self._array.node} in {self._objects.name} are damaged: {error}") from None


class _LazyTiles(_Lazy):
    def __init__(self, opened: Opened, reader: TileReader) -> None:
        self._opened, self._reader, self._axes = opened, reader, reader.array.tiling.axes
        self._places = np.argsort(self._axes).tolist()
        self.shape = tuple(reader.shape[place] for place in self._places)
        self.dtype = np.dtype(reader.array.data_type)

    def _read(self, keys: list[Key]) -> NDArray:
        return self._reader.read_steps([keys[axis] for axis in self._axes]).transpose(self._places)


def storage_of(entry: Variable) -> Storage:
    storage = Storage.from_json(entry.storage)
    if storage.stored_dtype != entry.array.data_type or storage.dtype.itemsize > 1 << 20:
        raise StoreError(f"The metadata of {entry.label!r} is damaged: its data types do not fit each other.")
    return storage


def bounds_by_label(abs_error: Any, manifest: Manifest) -> Any:
    """Return a reader's `abs_error`, checked, and with the names and patterns of a mapping resolved."""
    for bound in abs_error.values() if isinstance(abs_error, Mapping) else [abs_error]:
        if bound is not None:
            parse_tolerance(Option("abs_error", bound))
    if not isinstance(abs_error, Mapping):
        return abs_error
    labels = manifest.by_label()
    return by_label("abs_error", abs_error, labels, labels, ())


def tier_of(entry: Variable, array: Compressed, abs_error: Any) -> int:
    wanted = abs_error.get(entry.label) if isinstance(abs_error, Mapping) else abs_error
    if wanted is None:
        return array.bounds.tiers - 1
    wanted, held = parse_tolerance(Option("abs_error", wanted)), array.bounds.absolute_tiers
    if not held or wanted < held[-1]:
        best = (
            Message("its best is ", Option("abs_error", held[-1]))
            if held
            else "it was written without an absolute bound"
        )
        raise OptionError(
            Option("abs_error", wanted), f" is more than the store holds for {entry.label!r}: ", best, "."
        )
    return next(tier for tier, bound in enumerate(held) if bound <= wanted)


def _total_error(entry: Variable, down: int, abs_error: Any) -> float:
    if not isinstance(array := entry.array, Compressed):
        return entry.earlier_error
    held = array.bounds.tolerances(tier_of(entry, array, abs_error))
    is_preview = down > 0 and array.tiling.levels > 0
    return math.inf if is_preview else added_up(entry.earlier_error, held.get("abs_error", math.inf))


class OpenStore:
    """A store whose metadata has been read."""

    def __init__(self, store: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        self.objects = store if isinstance(store, Objects) else Objects(store, storage_options)
        self.manifest, checksum = open_store(self.objects)
        self.state = Opened(self.objects, checksum)
        self._at_hand: dict[str, dict[str, bytes | None]] = {}
        self._fetchers = {array.node: Fetcher(self.objects, array) for _, array in self.manifest.compressed()}
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """A token made from the path would outlive a store that is replaced."""
        return self._token

    def group(self, name: str | None) -> Group:
        groups, path = {each.path: each for each in self.manifest.groups}, str(name or "").strip("/")
        if path not in groups:
            raise ValueError(f"group={name!r} is not in {self.objects.name}. {suggest(path, filter(None, groups))}")
        return groups[path]

    def steps_down(self, level: Any) -> int:
        """How many levels lie above `level`."""
        finest = self.manifest.levels
        if not is_integer(level) or not -finest - 1 <= int(level) <= finest:
            raise OptionError(
                Option("level", level),
                f" is out of range: this store has levels 0 to {finest}, or {-finest - 1} to -1 counted from the end. ",
                *("Use ", Option("level", -1), " for full resolution."),
            )
        return finest - int(level) % (finest + 1)

    def _fetch_coordinates(self, entries: Iterable[Variable]) -> None:
        """xarray loads the dimension coordinates one after the other. This makes it one round trip."""
        arrays = [each.array for each in entries if each.is_index and each.array.node not in self._at_hand]
        keys = [
            (array.node, key)
            for array in arrays
            if isinstance(array, Plain) and math.prod(array.counts) <= _FEW_CHUNKS
            for key in chunk_keys(array)
        ]
        for (node, key), sealed in zip(keys, self.objects.get_many([(key, None) for _, key in keys]), strict=True):
            self._at_hand.setdefault(node, {})[key] = sealed

    def _variable(self, entry: Variable, down: int, abs_error: Any, upsample: bool, memo: Cache | None) -> xr.Variable:
        array, storage = entry.array, storage_of(entry)
        lazy: _Lazy
        chunks: dict[str, Any]
        if isinstance(array, Plain):
            lazy = _LazyPlain(
                self.state, array, storage, Decoded((self._token, array.node), memo), self._at_hand.get(array.node, {})
            )
            strided = self.manifest.dims if down and not upsample else ()
            chunks = {dim: n for dim, n in zip(entry.dims, array.chunks, strict=True) if dim not in strided}
        else:
            view = max(array.tiling.levels - down, 0), tier_of(entry, array, abs_error), upsample
            # A variable with one level is the same at every step of a progressive read.
            decoded = None if memo and array.tiling.levels else Decoded((self._token, array.node, view), memo)
            reader = TileReader(self._fetchers[array.node], *view, decoded, memo)
            lazy = _LazyTiles(self.state, reader)
            chunks = dict(zip((entry.dims[axis] for axis in array.tiling.axes), reader.blocks(), strict=True))
        lazy.gaps = Gaps.of(self.objects, self.manifest, entry)
        encoding = decode_attributes(entry.encoding) | {"preferred_chunks": chunks}
        if error := _total_error(entry, down, abs_error):
            encoding[ERROR] = error
        return xr.Variable(entry.dims, LazilyIndexedArray(lazy), decode_attributes(entry.attributes), encoding)

    def dataset(
        self,
        group: str | None = None,
        level: int = -1,
        abs_error: Any = None,
        upsample: bool = False,
        drop: str | Iterable[str] | None = None,
        memo: Cache | None = None,
        inherit: bool = True,
        raw: bool = False,
    ) -> xr.Dataset:
        """With `inherit`, a group also gets its parents' dimension coordinates.

        With `raw`, it gets the hidden variables of raw values, as coordinates so that selections keep them.
        """
        manifest, down, own = self.manifest, self.steps_down(level), self.group(group)
        path = own.path
        abs_error = bounds_by_label(abs_error, manifest)
        dropped = {drop} if isinstance(drop, str) else set(drop or ())
        entries = {
            each.name: each
            for each in manifest.variables
            if each.group == path and (not each.owner or (raw and each.raw_of))
        }
        for each in reversed(manifest.variables) if inherit and path else ():
            if each.is_index and is_within(path, each.group):
                entries.setdefault(each.name, each)
        entries = {name: entry for name, entry in entries.items() if name not in dropped}
        self._fetch_coordinates(entries.values())
        variables = {name: self._variable(entry, down, abs_error, upsample, memo) for name, entry in entries.items()}
        coordinates = [name for name, entry in entries.items() if entry.is_coordinate or entry.raw_of]
        if down and not upsample:
            exact = {name: each for name, each in variables.items() if isinstance(entries[name].array, Plain)}
            full = _assemble(exact, coordinates)
            strides = {str(dim): 1 << depth_of(n, down) for dim, n in full.sizes.items() if dim in manifest.dims}
            variables |= {str(name): each for name, each in coarsen_exact(full, strides).variables.items()}
        dataset = _assemble(variables, coordinates)
        dataset.attrs = decode_attributes(own.attributes)
        unlimited = own.encoding.get("unlimited_dims")
        if isinstance(unlimited, list):
            dataset.encoding["unlimited_dims"] = {dim for dim in map(str, unlimited) if dim in dataset.dims}
        return dataset


def _assemble(variables: dict[str, xr.Variable], coordinates: list[str]) -> xr.Dataset:
    return xr.Dataset(variables).set_coords([name for name in coordinates if name in variables])
