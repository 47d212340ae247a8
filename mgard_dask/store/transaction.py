"""The steps by which a store goes from one complete state to the next.

A job leaves the values that the manifest lists as they are: it writes new keys, or lengthens the last chunk of a
lossless array. One write of the manifest then makes the new state the store's. After that, staged chunks are copied
into place, and what has become unused is deleted.

A job leaves a token in the store, and its tasks look for it before they write. A later job deletes the token, which
stops the earlier one. In a folder a lock refuses the later job outright.

Jobs that write regions or attributes *share* a store. They leave each other's tokens alone, reserve slots in their own,
and take turns to commit, each on top of the latest manifest.
"""

import functools
import re
import time
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mgard_dask.errors import StoreError
from mgard_dask.store import sweeping
from mgard_dask.store.format.lossless import chunk_key
from mgard_dask.store.format.manifest import FORMAT_VERSION, Manifest, Plain, with_arrays
from mgard_dask.store.format.versions import from_attribute, to_attribute
from mgard_dask.store.format.zarr_json import (
    COPY,
    ROOT,
    WORK,
    manifest_documents,
    node_documents,
    plain_document,
    to_json,
)
from mgard_dask.store.jobs import PLAN, Pending, State, Token, token_key
from mgard_dask.store.metadata import VERSION_1_NOTES, Metadata, read_documents
from mgard_dask.store.objects import Objects
from mgard_dask.store.turns import turn

LEASE_SECONDS = 1.0  # For so long after it has seen its token, a process writes without looking again.
_DELETED_TOGETHER, _COPIED_TOGETHER = 1024, 16
_seen_at: dict[str, float] = {}
_only_here: set[str] = set()  # The tokens that no other process holds, whose leases can be ended at once.


@dataclass(frozen=True)
class Claim:
    objects: Objects = field(compare=False)
    token: str
    nodes: tuple[str, ...]  # Those that this job and unfinished ones before it may leave unused objects under.
    inherited: bool  # Whether another job left work unfinished here. Some of its writes may still be on their way.
    flush: bool  # Whether each write waits for the disk.
    is_shared: bool

    def __getstate__(self) -> dict[str, Any]:
        _only_here.discard(self.token)
        return vars(self)

    @classmethod
    def take(cls, objects: Objects, seen: State, own: Token, flush: bool) -> "Claim":
        """`seen` is the state on which the caller based its plan."""
        is_shared = own.slots is not None
        inherited = bool(seen.plan) or any(each.slots is None or not is_shared for each in seen.tokens.values())
        stopped = seen.tokens.values() if inherited else ()
        nodes = tuple(sorted({node for each in (own, *stopped) for node in each.nodes}))
        claim = cls(objects, uuid.uuid4().hex, nodes, inherited, flush, is_shared)
        _only_here.add(claim.token)
        objects.put(token_key(claim.token), own._replace(nodes=nodes).to_bytes())
        now = State.of(objects)
        now.tokens.pop(claim.token, None)
        if now == seen and (not inherited or claim._stop_others(seen)):
            _seen_at[claim.token] = time.monotonic()
            return claim
        if now != seen:  # Otherwise this token is the only record of the nodes that the others had.
            claim._withdraw()
        raise StoreError(f"Another job has begun writing {objects.name}. Wait for it, or stop it.")

    def _stop_others(self, seen: State) -> bool:
        """False if one of them has committed before it noticed."""
        self.objects.delete(*map(token_key, seen.tokens), VERSION_1_NOTES[0])
        for token in seen.tokens:
            _seen_at.pop(token, None)
        if self.objects.path is None and seen.tokens.keys() - _only_here:
            time.sleep(LEASE_SECONDS)
        return Metadata.of(self.objects) == seen.metadata

    def _withdraw(self) -> None:
        _seen_at.pop(self.token, None)
        self.objects.delete(token_key(self.token))
        _only_here.discard(self.token)
        sweeping.tidy(self.objects, [f"{WORK}/job-{self.token}"], is_alone=False)

    @property
    def may_be_overtaken(self) -> bool:
        """Whether a write of the job before this one can still land on top of ours."""
        return self.inherited and self.objects.session is None

    def merge(self, forks: Iterable[Any]) -> None:
        """Take in what workers have written to their forks of an Icechunk session."""
        if forks := list(forks):
            self.objects.session.merge(*forks)

    def is_held(self, lease: bool = True) -> bool:
        if self.objects.is_copy:
            raise StoreError(
                f"Workers cannot write {self.objects.name}: each has its own copy of a store in memory. "
                "Use a path or a URL that all workers reach, or the threaded scheduler."
            )
        now, last = time.monotonic(), _seen_at.get(self.token)
        if lease and self.objects.path is None and last is not None and now - last < LEASE_SECONDS:
            return True
        if self.objects.get(token_key(self.token)) is None:
            _seen_at.pop(self.token, None)
            return False
        _seen_at[self.token] = now
        return True

    def stopped(self) -> StoreError:
        return StoreError(
            f"Writing {self.objects.name} has stopped: another job has taken it over, it was deleted, "
            "or this worker cannot see it. Workers need a shared file system or object storage."
        )

    def put(self, items: Mapping[str, bytes | None], lease: bool = True) -> None:
        """None stands for an object that must not exist."""
        present = {key: data for key, data in items.items() if data is not None}
        if not items:
            return
        if self.is_held(lease):
            self.objects.put_many(present, self.flush)
            self.objects.delete(*(items.keys() - present.keys() if self.inherited else ()))
        elif self.objects.get_many([(key, None) for key in present]) != list(present.values()):
            # A task may run again after its job has committed. It then finds its work done.
            raise self.stopped()

    def delete(self, *keys: str) -> None:
        for start in range(0, len(keys), _DELETED_TOGETHER):
            if not self.is_held():
                raise self.stopped()
            self.objects.delete(*keys[start : start + _DELETED_TOGETHER])

    def sweep(self, manifest: Manifest | None, nodes: Iterable[str] | None = None) -> None:
        """Delete the objects under the claim's nodes that `manifest` has no use for."""
        nodes = self.nodes if nodes is None else list(nodes)
        unused = sweeping.unused_keys(self.objects, nodes, manifest) if nodes else []
        # Icechunk forgets an array's chunks along with its document.
        self.delete(*(key for key in unused if not key.endswith(ROOT)))
        self.delete(*(key for key in reversed(unused) if key.endswith(ROOT)))
        sweeping.tidy(self.objects, nodes)

    def abandon_earlier_work(self, committed: Manifest | None) -> None:
        """The plan goes first: it would vouch for objects that are not this job's."""
        if self.inherited:
            self.delete(PLAN, VERSION_1_NOTES[1])
            self.sweep(committed)

    def mark_unfinished(self) -> None:
        for key, document in manifest_documents({"version": FORMAT_VERSION, "complete": False}).items():
            self.put({key: to_json(document)})

    def announce(self, pending: Pending) -> None:
        if self.is_held():
            self.put({PLAN: pending.to_bytes()})

    def make_room(self, manifest: Manifest) -> None:
        """Icechunk takes a chunk only inside an array that it knows. Elsewhere documents follow the commit."""
        if self.objects.session is not None and self.is_held():
            whole = [replace(array, absent=()) for _, array in manifest.compressed()]
            self.write_documents(with_arrays(manifest, whole))

    def write_documents(self, manifest: Manifest, before: Manifest | None = None) -> None:
        """Those that are the same as they were `before` are taken to be in place."""
        old = node_documents(before) if before and before.version > 1 and not self.inherited else {}
        self.put({key: to_json(each) for key, each in node_documents(manifest).items() if each != old.get(key)})

    def publish(self, manifest: Manifest) -> None:
        """The write of the copy is the commit."""
        attribute = to_attribute(manifest)
        from_attribute(attribute)  # Whatever a reader would refuse is refused here, while the old state still stands.
        documents = manifest_documents(attribute, manifest.groups[0])
        self.put({COPY: to_json(documents[COPY])}, lease=False)
        self.put({ROOT: to_json(documents[ROOT])})

    def staging_array(self, array: Plain, number: int) -> Plain:
        """Where new chunks for a lossless array wait until the commit, since each has only one place of its own."""
        node = f"{WORK}/staged-{self.token}-{number}"
        staging = replace(array, node=node, checksums="", key_encoding="default", runs=(), staged="")
        if self.objects.session is not None:
            self.put({f"{node}/{ROOT}": to_json(plain_document(staging, map(str, range(len(array.shape))), {}))})
        return staging

    def copy_staged(self, manifest: Manifest) -> None:
        """Put committed chunks in their places. Until then readers find them where they are."""
        for array in (each for each in manifest.arrays().values() if isinstance(each, Plain) and each.staged):
            keys = self.objects.keys([array.staged], lambda key: bool(re.search(r"/c(/\d+)+$", key)))
            for start in range(0, len(keys), _COPIED_TOGETHER):
                batch = keys[start : start + _COPIED_TOGETHER]
                indexes = [tuple(map(int, key.rpartition("/c/")[2].split("/"))) for key in batch]
                found = zip(indexes, self.objects.get_many([(key, None) for key in batch]), strict=True)
                self.put({chunk_key(array, index): data for index, data in found if data is not None})

    def commit(self, manifest: Manifest, before: Manifest | None = None, unused: Iterable[str] = ()) -> None:
        """Publish the manifest, clear up under the nodes `unused`, and give the claim up. This may run twice."""
        staged = [each for each in manifest.arrays().values() if isinstance(each, Plain) and each.staged]
        manifest = with_arrays(manifest, [replace(each, staged="") for each in staged])
        # What other jobs had staged was put in place before this one began.
        if own := [each for each in staged if self.token in each.staged]:
            self.publish(with_arrays(manifest, own))
            self.copy_staged(with_arrays(manifest, own))
        self.publish(manifest)
        if not self.is_held():
            return
        if not self.is_shared:
            self.sweep(manifest, self.nodes if self.inherited or self.objects.session is not None else unused)
        self.write_documents(manifest, before)
        self.release()

    def release(self) -> None:
        def is_left_over(key: str) -> bool:
            return key != COPY and not key.startswith(f"{WORK}/job-")

        # A job that shares the store lists only its own folders, since those of the others come and go.
        own = (
            [f"{WORK}/{name}" for name in self.objects.names(WORK) if self.token in name] if self.is_shared else [WORK]
        )
        found = self.objects.keys(own, is_left_over)
        left = [key for key in found if not key.startswith(f"{WORK}/turn-")]
        if left != found:
            with turn(self.objects):  # Waiting for it removes the tickets of dead jobs.
                pass
        # Icechunk forgets an array's chunks along with its document.
        self.delete(*(key for key in left if not key.endswith(ROOT)))
        self.delete(*(key for key in left if key.endswith(ROOT)), *(VERSION_1_NOTES if self.inherited else ()))
        sweeping.tidy(self.objects, own, is_alone=not self.is_shared)
        self._withdraw()


@functools.lru_cache(maxsize=2)
def announced(claim: Claim) -> Manifest:
    """For tasks that were made before the job's settings were known."""
    objects = claim.objects
    (plan,) = read_documents(objects, [PLAN])
    if claim.is_held(lease=False):
        if plan is None:
            raise StoreError(f"The plan of the job that writes {objects.name} is gone. Start the job again.")
        return Pending.from_bytes(plan, objects.name).manifest
    committed = Metadata.of(objects).committed(objects.name)
    if committed is None or plan is not None:
        raise claim.stopped()
    return committed.manifest
