"""Decides, before anything is written, whether and where a job may write."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mgard_dask.errors import StoreError
from mgard_dask.store import claim
from mgard_dask.store.documents import root_attribute
from mgard_dask.store.manifest import Manifest
from mgard_dask.store.objects import Objects


@dataclass(frozen=True)
class Target:
    objects: Objects  # Where the job writes.
    seen: bytes  # The state of that place when it was looked at.
    committed: Manifest | None = None  # The complete store that the job extends or repairs.
    replaced: Objects | None = None  # The complete store that stays until the new one is.
    resume: bool = False
    is_append: bool = False

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with claim.locked(self.replaced or self.objects):
            yield

    def claim(self, locks: contextlib.ExitStack) -> claim.Claim:
        folder, replaces = self.objects.path, self.replaced.path if self.replaced else None
        if folder is not None and not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            locks.enter_context(claim.locked(self.objects))
        return claim.Claim.take(self.objects, self.seen, replaces)


def _refuse_foreign(objects: Objects) -> None:
    if not claim.is_empty(objects) and root_attribute(objects) is None:
        raise FileExistsError(
            f"{objects.name} exists and is not an mgard-dask store, so it is never overwritten. Choose another target."
        )


def _refuse_nesting(folder: Path) -> None:
    for parent in folder.parents:
        if parent.is_file():
            raise NotADirectoryError(f"Cannot write {folder}: {parent} is a file. Choose another target.")
        with contextlib.suppress(StoreError, OSError):
            if (parent / "zarr.json").is_file() and root_attribute(Objects(parent)) is not None:
                raise ValueError(f"{folder} lies inside the store {parent}. Choose a target outside it.")


def find_target(objects: Objects, overwrite: bool, resume: bool, is_append: bool) -> Target:
    if objects.path is not None:
        _refuse_nesting(objects.path)
        with claim.locked(objects):
            claim.recover(objects)
    seen = claim.state(objects)
    if is_append:
        return Target(objects, seen, claim.open_manifest(objects), resume=resume, is_append=True)
    if claim.is_empty(objects):
        return Target(objects, seen)
    _refuse_foreign(objects)
    is_complete = (root_attribute(objects) or {}).get("complete") is True
    if not overwrite and not resume:
        advice = "" if is_complete else " It is unfinished: resume=True (--resume) finishes it."
        raise FileExistsError(f"{objects.name} exists. Use mode='w' (--overwrite) to replace it.{advice}")
    staging = claim.staging(objects) if is_complete else None
    if staging is not None and (overwrite or not claim.is_empty(staging)):
        _refuse_foreign(staging)
        done = resume and (root_attribute(staging) or {}).get("complete") is True
        return Target(staging, claim.state(staging), claim.open_manifest(staging) if done else None, objects, resume)
    if resume and is_complete and not overwrite:
        return Target(objects, seen, claim.open_manifest(objects), resume=True)
    return Target(objects, seen, resume=resume and not is_complete)
