"""Whole objects in and out of any Zarr store, and their checksums."""

import asyncio
import os
import re
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from mgard_dask.errors import StoreError

CHECKSUM_BYTES = 4
_CONCURRENT_REQUESTS = 16


def checksum(data: Any) -> int:
    return google_crc32c.value(data)


def seal(data: bytes) -> bytes:
    """As Zarr's crc32c codec does."""
    return data + checksum(data).to_bytes(CHECKSUM_BYTES, "little")


def unseal(sealed: bytes | None) -> bytes:
    if sealed is None:
        raise StoreError("it is missing")
    data = sealed[:-CHECKSUM_BYTES]
    if checksum(data).to_bytes(CHECKSUM_BYTES, "little") != sealed[-CHECKSUM_BYTES:]:
        raise StoreError("its checksum does not match")
    return data


def without_credentials(url: str) -> str:
    return re.sub(r"\?.*", "", re.sub(r"(?<=://)[^/]*@", "", url)) if "://" in url else url


class Objects:
    """A place to keep a store. It pickles, so that workers reach the same place."""

    def __init__(self, target: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        self.path: Path | None = None  # Set for a folder, which can be locked and renamed.
        self._prefix = ""
        if isinstance(target, StorePath):
            target, self._prefix = target.store, f"{target.path}/" if target.path else ""
        if isinstance(target, os.PathLike) and "://" in str(target):
            target = str(target)
        if isinstance(target, str):
            target = re.sub(r"^(file|local)://", "", target)
        is_url = isinstance(target, str) and re.match(r"(\w+::)*[a-zA-Z][\w+.-]*://", target)
        if storage_options and not is_url:
            raise ValueError("storage_options go with a URL such as s3://bucket/name.zarr. Leave them out here.")
        if is_url:
            self.name = without_credentials(target).rstrip("/")
            self._store: Store = FsspecStore.from_url(target, dict(storage_options or {}))
        elif isinstance(target, str | os.PathLike):
            self.name = os.fspath(target)
            if not self.name:
                raise ValueError("The store's path is empty. Give one such as 'archive.zarr'.")
            self.path = Path(target).expanduser().resolve()
            self._store = LocalStore(self.path)
        elif isinstance(target, Store | dict) or hasattr(target, "fs"):
            if not isinstance(target, Store):
                target = MemoryStore(target) if isinstance(target, dict) else FsspecStore.from_mapper(target)
            self._store, self.name = target, f"the {type(target).__name__}"
            if type(target) is LocalStore and not target.read_only:
                self.path = (target.root / self._prefix).resolve()
                self._store, self._prefix, self.name = LocalStore(self.path), "", str(self.path)
        else:
            raise TypeError(f"A store is a path, a URL or a Zarr store, not {type(target).__name__}.")

    def __repr__(self) -> str:
        return f"Objects({self.name!r})"

    def is_same_place(self, other: "Objects") -> bool:
        if self.path or other.path:
            return self.path == other.path
        return self._prefix == other._prefix and (self._store is other._store or "://" in self.name == other.name)

    def get(self, key: str, byte_range: ByteRequest | None = None) -> bytes | None:
        return self.get_many([(key, byte_range)])[0]

    def get_many(self, requests: Sequence[tuple[str, ByteRequest | None]]) -> list[bytes | None]:
        if self.path is not None and not self.path.is_dir():
            return [None] * len(requests)  # A LocalStore would create its folder.

        async def fetch_all() -> list[bytes | None]:
            slots = asyncio.Semaphore(_CONCURRENT_REQUESTS)

            async def fetch(key: str, byte_range: ByteRequest | None) -> bytes | None:
                async with slots:
                    found = await self._store.get(self._prefix + key, default_buffer_prototype(), byte_range)
                return None if found is None else found.to_bytes()

            return await asyncio.gather(*(fetch(*request) for request in requests))

        return sync(fetch_all()) if requests else []

    def put(self, key: str, data: bytes) -> None:
        sync(self._store.set(self._prefix + key, default_buffer_prototype().buffer.from_bytes(data)))

    def put_if_absent(self, key: str, data: bytes) -> None:
        buffer = default_buffer_prototype().buffer.from_bytes(data)
        sync(self._store.set_if_not_exists(self._prefix + key, buffer))

    def delete(self, key: str) -> None:
        sync(self._store.delete(self._prefix + key))

    def delete_folder(self, key: str) -> None:
        sync(self._store.delete_dir(f"{self._prefix}{key}/"))

    def size_of_chunks(self, node: str, has_axes: bool) -> int:
        if not has_axes:
            return len(self.get(f"{node}/c") or b"")
        return sync(self._store.getsize_prefix(f"{self._prefix}{node}/c/"))

    def top_names(self) -> list[str]:
        async def collect(names: AsyncIterator[str]) -> list[str]:
            return [name async for name in names if name]

        if self.path is not None:
            return os.listdir(self.path) if self.path.is_dir() else []
        return sync(collect(self._store.list_dir(self._prefix)))
