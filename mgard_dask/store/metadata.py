"""Reads the manifest from whichever of its two documents still has it."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from mgard_dask.errors import RESUME, Message, StoreError
from mgard_dask.store.backends import folders
from mgard_dask.store.backends.retries import StorageFailure
from mgard_dask.store.format.manifest import FORMAT_VERSION, Manifest
from mgard_dask.store.format.versions import MAX_METADATA_BYTES, TooNew, from_attribute, parse_json
from mgard_dask.store.format.zarr_json import COPY, ROOT, WORK
from mgard_dask.store.objects import Objects

Attribute = dict[str, Any]
VERSION_1_NOTES = ("mgard.writer", "mgard.pending")  # The files that a job of format version 1 kept while it ran.
_OVERSIZED = b"\0oversized"


class Committed(NamedTuple):
    manifest: Manifest
    checksum: int  # Tells this state of the store from any other.


def read_documents(objects: Objects, keys: Sequence[str]) -> list[bytes | None]:
    """A file can claim any size without taking up space, so that is looked at first."""
    files = {key: objects.path / key for key in keys} if objects.path else {}
    huge = {key for key, file in files.items() if file.is_file() and file.stat().st_size > MAX_METADATA_BYTES}
    wanted = [key for key in keys if key not in huge]
    # A host that allows no listing forbids what it does not have, and a store of version 1 has no copy.
    found = dict(zip(wanted, objects.get_many([(key, None) for key in wanted], may_be_forbidden={COPY}), strict=True))
    return [found.get(key, _OVERSIZED) for key in keys]


def attribute_in(data: bytes | None) -> Attribute | None:
    """The `mgard` attribute of a document, if it has one."""
    if data == _OVERSIZED:
        raise StoreError(f"it is larger than the limit of {MAX_METADATA_BYTES} bytes")
    try:
        attribute = parse_json(b"{}" if data is None else data)["attributes"]["mgard"]
    except (KeyError, TypeError):
        return None
    version = attribute.get("version") if isinstance(attribute, dict) else None
    if type(version) is not int or version < 1:
        raise StoreError("it has no valid format version")
    return attribute


class Metadata(NamedTuple):
    """The two documents that hold the manifest. The copy is written first, so it is never the older."""

    copy: bytes | None
    root: bytes | None

    @classmethod
    def of(cls, objects: Objects) -> "Metadata":
        if objects.uncached is not objects:
            with contextlib.suppress(StorageFailure):  # A cache may be all that can be reached.
                return cls.of(objects.uncached)
        return cls(*read_documents(objects, [COPY, ROOT]))

    def attributes(self, store: str) -> list[Attribute]:
        """Those that can be found. Refuses a store that is too new, so that it is not changed either."""
        found: list[Attribute] = []
        for data in self:
            with contextlib.suppress(StoreError):
                found += filter(None, [attribute_in(data)])
        if (version := max((each["version"] for each in found), default=0)) > FORMAT_VERSION:
            raise TooNew(
                f"{store} has format version {version}, and this mgard-dask reads up to {FORMAT_VERSION}. "
                "Please upgrade mgard-dask."
            )
        return found

    def committed(self, store: str) -> Committed | None:
        """None if there is no store, or an unfinished one. Raises if the manifest is damaged wherever it is."""
        faults = []
        self.attributes(store)
        for key, data in zip((COPY, ROOT), self, strict=True):
            try:
                if (attribute := attribute_in(data)) is None:
                    continue
                if attribute.get("complete") is not True and "dataset" not in attribute:
                    return None
                return Committed(from_attribute(attribute), attribute["checksum"])
            except TooNew as error:
                raise TooNew(f"{store} {error}") from None
            except StoreError as error:
                faults.append(f"in {key}, {error}")
        if faults:
            raise StoreError(f"The metadata of {store} is damaged: {'; '.join(faults)}.")
        return None


def is_empty(objects: Objects) -> bool:
    """A writer killed during its very first write leaves nothing but a token or a temporary file."""
    if objects.path is not None and objects.path.exists() and not objects.path.is_dir():
        return False
    return all(name in (WORK, *VERSION_1_NOTES) or folders.is_temporary(name) for name in objects.names())


def require_complete(objects: Objects, metadata: Metadata) -> Committed:
    if committed := metadata.committed(objects.name):
        return committed
    if metadata.attributes(objects.name):
        advice = Message("Run the same compress again with ", RESUME, " to finish it.")
        raise StoreError(
            Message(f"{objects.name} is unfinished: its writer is still at work, or was stopped. ", advice)
        )
    if not is_empty(objects):
        raise StoreError(f"{objects.name} is not an mgard-dask store: it has no {ROOT} with an mgard attribute.")
    message = f"There is no store at {objects.name}."
    if objects.path is not None and (built := objects.path.with_name(f"{objects.path.name}.mgard-new")).is_dir():
        message += f" A replacement in format version 1 was cut short: if {built} opens, rename it."
    raise FileNotFoundError(message)


def open_store(objects: Objects) -> Committed:
    return require_complete(objects, Metadata.of(objects))


class Opened(NamedTuple):
    """The state of a store that a reader goes by."""

    objects: Objects
    checksum: int

    def check_unchanged(self) -> None:
        """Called when an object does not fit, which is no damage if a writer has since moved on."""
        try:
            now = Metadata.of(self.objects).committed(self.objects.name)
        except StoreError:
            return
        if now is None or now.checksum != self.checksum:
            raise StoreError(
                f"{self.objects.name} was changed or replaced after it was opened. Open it again."
            ) from None
