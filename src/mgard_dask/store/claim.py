"""One writer at a time, and the steps by which a store goes from one complete state to the next.

A writer leaves its token in the store, and its tasks look at it before they write. A later writer replaces the
token, which stops the earlier one. In a folder a lock refuses the later writer outright.
"""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mgard_dask.errors import StoreError
from mgard_dask.store.documents import (
    ROOT,
    group_document,
    node_documents,
    parse_manifest,
    root_attribute,
    to_json,
)
from mgard_dask.store.manifest import FORMAT_VERSION, Manifest, parse_json, to_attribute
from mgard_dask.store.objects import Objects

_TOKEN, _PENDING = "mgard.writer", "mgard.pending"
_NEW, _OLD = ".mgard-new", ".mgard-old"
_RESUME = "Run the same compress again with resume=True (--resume) to finish it"


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def staging(objects: Objects) -> Objects | None:
    """Where the replacement of a store in a folder is built."""
    return None if objects.path is None else Objects(_beside(objects.path, _NEW))


def is_empty(objects: Objects) -> bool:
    """A writer killed during its very first write leaves nothing but a token or a temporary file."""
    if objects.path is not None and objects.path.exists() and not objects.path.is_dir():
        return False
    return all(
        name == _TOKEN or (name.startswith(("zarr.", "mgard.")) and name.endswith(".partial"))
        for name in objects.top_names()
    )


def open_manifest(objects: Objects) -> Manifest:
    """The manifest of a complete store."""
    attribute = root_attribute(objects)
    if attribute is None:
        if objects.path is not None and _beside(objects.path, _OLD).is_dir():
            raise StoreError(f"{objects.name} is unfinished: its replacement was cut short at the end. {_RESUME}.")
        if is_empty(objects):
            raise FileNotFoundError(f"There is no store at {objects.name}.")
        raise StoreError(f"{objects.name} is not an mgard-dask store: it has no {ROOT} with an mgard attribute.")
    if attribute.get("complete") is not True:
        raise StoreError(f"{objects.name} is unfinished: its writer is still at work, or was stopped. {_RESUME}.")
    return parse_manifest(attribute, objects)


def read_pending(objects: Objects) -> tuple[Manifest, dict[str, Any]] | None:
    """What an unfinished job was writing, and its notes on the source."""
    data = objects.get(_PENDING)
    if data is None:
        return None
    try:
        pending = parse_json(data)
        return parse_manifest(dict(pending["mgard"]), objects), dict(pending["source"])
    except (KeyError, TypeError, ValueError):
        raise StoreError(f"{_PENDING} in {objects.name} is damaged. Start the job again without resume.") from None


@contextlib.contextmanager
def locked(objects: Objects) -> Iterator[None]:
    """The lock goes with its process, so a killed job leaves none behind."""
    if objects.path is None or os.name != "posix" or not objects.path.is_dir():
        yield
        return
    import fcntl

    folder = os.open(objects.path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some cluster file systems have no locks; the token remains.
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(f"Another job is writing {objects.name}. Wait for it, or stop it.") from None
        yield
    finally:
        os.close(folder)


def _flush(folder: Path) -> None:
    """Old data must not go while the new lies only in the page cache."""
    for parent, _, names in os.walk(folder) if os.name == "posix" else ():
        for name in [*names, "."]:
            handle = os.open(os.path.join(parent, name), os.O_RDONLY)
            try:
                with contextlib.suppress(OSError) if name == "." else contextlib.nullcontext():
                    os.fsync(handle)
            finally:
                os.close(handle)


def _swap(path: Path) -> None:
    new, old = _beside(path, _NEW), _beside(path, _OLD)
    if path.exists():
        if old.exists():
            _discard(old)
        path.rename(old)
    new.rename(path)
    _discard(old)


def _discard(folder: Path) -> None:
    """The root's metadata goes last, so that what is left is still known to be ours."""
    for entry in folder.iterdir():
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        elif entry.name != ROOT:
            entry.unlink()
    shutil.rmtree(folder)


def is_ours(objects: Objects) -> bool:
    return root_attribute(objects) is not None


def recover(objects: Objects) -> None:
    """Finish a replacement that was cut short between its two renames, or just after them."""
    if objects.path is None or not (old := _beside(objects.path, _OLD)).is_dir():
        return
    if not (is_ours(Objects(old)) or is_empty(Objects(old))):
        raise FileExistsError(f"{old} is in the way, and is not one of our stores. Move it.")
    if objects.path.exists():
        _discard(old)
    elif _beside(objects.path, _NEW).is_dir():
        _swap(objects.path)
    else:
        old.rename(objects.path)


@dataclass(frozen=True)
class Claim:
    objects: Objects
    token: bytes
    replaces: Path | None  # The store whose place this one takes when it is complete.
    inherited: bool  # Whether another writer left work unfinished here.

    @classmethod
    def take(cls, objects: Objects, seen: bytes | None, replaces: Path | None = None) -> "Claim":
        """`seen` is the `state` on which the caller based its plan."""
        token, previous = uuid.uuid4().hex.encode(), objects.get(_TOKEN)
        if state(objects) != seen:
            raise StoreError(f"Another job has begun writing {objects.name}. Wait for it, or stop it.")
        (objects.put_if_absent if previous is None else objects.put)(_TOKEN, token)
        claim = cls(objects, token, replaces, previous is not None)
        claim.check()
        return claim

    @property
    def is_contested(self) -> bool:
        """Whether a write of the earlier writer may still have been on its way. A folder's lock rules that out."""
        return self.inherited and self.objects.path is None

    def check(self) -> None:
        if self.objects.get(_TOKEN) != self.token:
            raise StoreError(
                f"Writing {self.objects.name} has stopped: another job has taken it over, it was deleted, "
                "or this worker cannot see it. Workers need a shared file system or object storage."
            )

    def put_or_clear(self, key: str, data: bytes | None) -> None:
        if data is not None:
            self.objects.put(key, data)
        elif self.inherited:
            self.objects.delete(key)

    def start_afresh(self) -> None:
        """Mark the store unfinished, then empty it."""
        self.objects.put(ROOT, to_json(group_document({"mgard": {"version": FORMAT_VERSION, "complete": False}})))
        for name in sorted(set(self.objects.top_names()) - {ROOT, _TOKEN}, key=lambda name: name != _PENDING):
            self.check()
            if self.objects.path is None:
                self.objects.delete_folder(name)
            self.objects.delete(name)

    def announce(self, manifest: Manifest, source: dict[str, Any]) -> None:
        self.check()
        self.objects.put(_PENDING, to_json({"mgard": to_attribute(manifest), "source": source}))

    def publish(self, manifest: Manifest) -> None:
        """The root's metadata is the one object whose change makes the new state the store's."""
        self.check()
        for key, document in node_documents(manifest).items():
            self.objects.put(key, to_json(document))
        self.check()
        self.objects.put(ROOT, to_json(group_document({"mgard": to_attribute(manifest)})))

    def release(self) -> None:
        self.objects.delete(_PENDING)
        self.objects.delete(_TOKEN)
        if (folder := self.objects.path) is not None and self.inherited:
            for leftover in folder.rglob("*.partial"):
                leftover.unlink(missing_ok=True)
        if folder is not None and self.replaces is not None:
            _flush(folder)
            _swap(self.replaces)


def state(objects: Objects) -> bytes:
    """Changes whenever a writer comes or goes."""
    return b"\n".join(each or b"" for each in objects.get_many([(_TOKEN, None), (ROOT, None)]))
