"""Decides, before anything is written, whether and where a job may write."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from mgard_dask.errors import OVERWRITE, RESUME, Message, StoreError
from mgard_dask.store.backends import folders, icechunk
from mgard_dask.store.format.manifest import NODE_NAME, KeyEncoding, Manifest
from mgard_dask.store.format.versions import TooNew, unknown_extensions
from mgard_dask.store.jobs import Pending, State, Token
from mgard_dask.store.metadata import Committed, Metadata, is_empty, require_complete
from mgard_dask.store.objects import Objects
from mgard_dask.store.sweeping import nodes_of
from mgard_dask.store.transaction import Claim
from mgard_dask.store.turns import turn


@dataclass(frozen=True)
class Target:
    objects: Objects
    seen: State  # The state of that place when it was looked at.
    found: Committed | None = None  # The complete store that is there.
    is_replaced: bool = False  # Whether that store gives way to a new one. Otherwise it is changed or repaired.
    resume: bool = False
    leftovers: tuple[str, ...] = ()  # The nodes of a store that is unfinished or beyond reading.
    is_shared: bool = False  # Whether the job can work beside others of its kind.

    def __post_init__(self) -> None:
        if self.found and (unknown := unknown_extensions(self.manifest.extensions)):
            needed = f"Changing {self.objects.name} needs its extension {unknown[0]!r:.200}."
            raise TooNew(f"{needed} Please upgrade mgard-dask.")

    @property
    def committed(self) -> Manifest | None:
        """The complete store that the job changes or repairs."""
        return self.found.manifest if self.found and not self.is_replaced else None

    @property
    def manifest(self) -> Manifest:
        assert self.found is not None
        return self.found.manifest

    @property
    def old_nodes(self) -> list[str]:
        """The nodes of what a new store takes the place of."""
        return [*self.leftovers, *(nodes_of(self.manifest) if self.is_replaced else ())]

    @property
    def key_encoding(self) -> KeyEncoding:
        """That of a new store. An Icechunk session replaces in place, since its history keeps the old store."""
        if self.is_replaced and self.objects.session is None and self.manifest.key_encoding == "default":
            return "v2"
        return "default"

    def unfinished(self) -> Pending | None:
        """The plan of the job that was stopped before it could commit."""
        if self.seen.plan is None:
            return None
        if self.found is None:
            return Pending.from_bytes(self.seen.plan, self.objects.name)
        with contextlib.suppress(StoreError):
            if (pending := Pending.from_bytes(self.seen.plan, self.objects.name)).builds_on(self.found):
                return pending
        return None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """A folder that had to be made for the lock goes again if nothing was written."""
        folder, session = self.objects.path, self.objects.session
        made = [each for each in (folder, *folder.parents) if not each.exists()] if folder else []
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        with folders.locked(folder, self.is_shared) if session is None else icechunk.undone_on_failure(session):
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    for each in made:
                        each.rmdir()

    def claim(self, token: Token, is_large: bool = False, resumes: bool = False) -> Claim:
        """Take the store over. Unless the job `resumes`, what unfinished jobs have left is deleted.

        Writes wait for the disk where a crash would cost more than a short job: old data, or hours of work.
        """
        token = token._replace(nodes=(*token.nodes, *self.old_nodes), slots=token.slots if self.is_shared else None)
        claim = Claim.take(self.objects, self.seen, token, flush=is_large or self.found is not None)
        if self.found is not None:
            claim.copy_staged(self.manifest)
        if resumes:
            return claim
        if self.found is not None and not (self.is_replaced and self.objects.session is not None):
            claim.abandon_earlier_work(self.manifest)
        else:
            claim.mark_unfinished()
            claim.abandon_earlier_work(None)
            if self.old_nodes:
                claim.sweep(None)
        return claim

    def turn(self) -> contextlib.AbstractContextManager[Callable[[], None]]:
        """Keep the jobs that share the store from committing. Gives a function that raises if that has lapsed."""
        return turn(self.objects) if self.is_shared else contextlib.nullcontext(lambda: None)

    def latest(self) -> Committed | None:
        """Return the complete store that is there now. A manifest that has not changed is not parsed again."""
        metadata = Metadata.of(self.objects)
        return self.found if self.found and metadata == self.seen.metadata else metadata.committed(self.objects.name)

    def refreshed(self) -> "Target":
        """Return the target as the jobs that share it have left it."""
        if not self.is_shared:
            return self
        seen = State.of(self.objects)
        return replace(self, seen=seen, found=require_complete(self.objects, seen.metadata))

    def reserved_slots(self, node: str) -> int:
        """Return the end of the slots of an array that other jobs have reserved."""
        return max(((token.slots or {}).get(node, 0) for token in self.seen.tokens.values()), default=0)


def _refuse_nesting(folder: Path) -> None:
    for parent in folder.parents:
        if parent.is_file():
            raise NotADirectoryError(f"Cannot write {folder}: {parent} is a file. Choose another target.")
        with contextlib.suppress(StoreError, OSError):
            if Metadata.of(Objects(parent)).attributes(""):
                raise ValueError(f"{folder} lies inside the store {parent}. Choose a target outside it.")


def _look(objects: Objects, is_shared: bool = False) -> State:
    objects.check_writable()
    if objects.path is not None:
        _refuse_nesting(objects.path)
        with folders.locked(objects.path, is_shared):  # A job at work is the better reason to give than its leftovers.
            pass
    return State.of(objects)


def existing_store(objects: Objects, resume: bool = False, is_shared: bool = False) -> Target:
    """A complete store that is to be changed. An Icechunk session is never shared, since it fails as a whole."""
    objects, is_shared = objects.uncached, is_shared and objects.session is None
    seen = _look(objects, is_shared)
    return Target(objects, seen, require_complete(objects, seen.metadata), resume=resume, is_shared=is_shared)


def find_target(objects: Objects, overwrite: bool, resume: bool) -> Target:
    """The place for a new store, or with `resume` the store to finish or repair."""
    seen = _look(objects := objects.uncached)
    if not seen.metadata.attributes(objects.name):
        if is_empty(objects) and seen.metadata.copy is None:
            return Target(objects, seen)
        raise FileExistsError(
            f"{objects.name} exists and is not an mgard-dask store, so it is never overwritten. Choose another target."
        )
    try:
        found = seen.metadata.committed(objects.name)
    except StoreError as error:
        if not overwrite or isinstance(error, TooNew):
            raise
        found, resume = None, False
    if not overwrite and not resume:
        advice = "" if found else Message(" It is unfinished: ", RESUME, " finishes it.")
        raise FileExistsError(Message(f"{objects.name} exists. Use ", OVERWRITE, " to replace it.", advice))
    if found is None:
        leftovers = tuple(name for name in objects.names() if re.fullmatch(NODE_NAME, name))
        return Target(objects, seen, resume=resume, leftovers=leftovers)
    # Without `overwrite`, only a replacement that can tell whether this is its source may go on.
    pending = Target(objects, seen, found).unfinished()
    return Target(objects, seen, found, overwrite or bool(pending and pending.is_replacement), resume)
