"""A change to a store, and the one executor that runs every kind: it claims the store, runs the tasks and commits."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from mgard_dask.errors import RESUME, Message, Option, OptionError, StoreError
from mgard_dask.parallel.edits import Edit, Run, WriteBlocks
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.prepass import Settled, settle, settle_tasks, unsettled, with_settled
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source, active_client
from mgard_dask.parallel.tasks import Call, Deferred, built, known
from mgard_dask.store.checking import check_chunk, check_shard
from mgard_dask.store.format.lossless import chunk_key, chunks_of
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, with_arrays
from mgard_dask.store.format.records import RECORDS, object_key
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.format.versions import check_storable, to_attribute
from mgard_dask.store.jobs import Pending, Token
from mgard_dask.store.stats import Stats, merge_stats
from mgard_dask.store.sweeping import changed_nodes
from mgard_dask.store.target import Target
from mgard_dask.store.transaction import Claim
from mgard_dask.store.writing import write_chunk

Conclude = Callable[[Manifest, dict[str, Stats]], Any]
_LARGE_JOB_BYTES = 1 << 30
_MOST_READ_BACK_TASKS = 1024


@dataclass(frozen=True)
class Change:
    """Mappings are by node."""

    target: Target
    # A change that has the store to itself gives its manifest, and commits only over the one that it was planned for.
    # One that shares the store gives a function from the latest manifest to the next, which checks as it goes.
    update: Manifest | Callable[[Manifest], Manifest]
    edits: Mapping[str, Edit] = field(default_factory=dict)  # Applied to the arrays of that manifest.
    sources: Mapping[str, Source] = field(default_factory=dict)
    early: Mapping[str, NDArray] = field(default_factory=dict)  # Arrays that tiles read, and so must be written first.
    unused: Sequence[str] = ()  # Where the commit may leave objects to be deleted.
    intent: Mapping[str, Any] = field(default_factory=dict)  # Tells a repeated call what this one was doing.
    notes: dict[str, Any] | None = None  # With these the plan is announced, so that the job can be resumed.
    resumes: bool = False  # Whether it goes on with the work of an unfinished job.
    mends_documents: bool = False  # Whether all documents are written, and not only those that change.
    label: str = "Compressing"

    def updated(self, latest: Manifest | None) -> Manifest:
        if isinstance(self.update, Manifest):
            return self.update
        assert latest is not None
        return self.update(latest)


def execute(change: Change, conclude: Conclude = lambda manifest, stats: None, compute: bool = True) -> Any:
    """Run the change, or return a `Delayed` that does. The caller holds the target's lock.

    The result is that of `conclude`, which is given the new manifest and the statistics of each edit.
    """
    target, sources, early = change.target, change.sources, change.early
    if not compute and target.objects.session is not None and active_client() is not None:
        raise _cannot_wait()
    untuned = unsettled(change.updated(target.committed), sources) if sources else []
    tunes_later = bool(untuned) and not compute and change.notes is not None
    # Before the claim, so that a source that cannot be read leaves nothing behind.
    settled = [] if tunes_later else settle(untuned, sources, "Finding the range")
    claim, edits, draft = _claim(change, settled)
    change = replace(change, edits=edits, sources={}, early={})  # Tasks carry it from here on.
    run, prepare = Run(claim, Stage(change.label), None), Call(_prepare, change, claim, draft, early)
    if tunes_later:
        _make_room(change, claim, draft)  # Lossless chunks do not wait for the prepass.
        run = run._replace(prepass=prepare.on(settle_tasks(untuned, sources, run.stage)))
    else:
        prepare(settled)
    work = {node: edit.work(run, sources.get(node, Source(None))) for node, edit in edits.items()}
    if compute:
        stats = _added_up(edits, *compute_all(work, run.stage, merge_stats).values())
        faults = compute_all({"": _read_back(run, edits, known(stats))}, Stage(""))[""]
        return _commit(change, claim, conclude, settled, stats, faults)
    added_up = Call(_added_up, edits).on(*map(built, work.values()))
    commit = Call(_commit_later, change, claim, conclude)
    return commit.on(run.prepass or known(settled), added_up, _read_back(run, edits, added_up)).delayed()


def _checked(target: Target, manifest: Manifest, before: Manifest | None) -> Manifest:
    try:
        check_storable(manifest, before)
    except ValueError as error:
        raise ValueError(f"Cannot {'change' if before else 'write'} {target.objects.name}: {error}.") from None
    return manifest


def _claim(change: Change, settled: Sequence[Settled]) -> tuple[Claim, dict[str, Edit], Manifest]:
    """Also returns the edits with their places, and the manifest as it will be apart from checksums."""
    with change.target.turn() as check_turn:
        target = change.target.refreshed()
        before = target.committed
        draft = with_settled(change.updated(before), settled)
        arrays = draft.arrays()
        edits = {node: edit.placed(arrays[node], target.reserved_slots(node)) for node, edit in change.edits.items()}
        draft = _checked(target, with_arrays(draft, [edit.draft(arrays[node]) for node, edit in edits.items()]), before)
        slots = {node: edit.end_slot for node, edit in edits.items() if edit.end_slot is not None}
        token = Token((*edits, *change.unused, *changed_nodes(before, draft)), change.intent, slots)
        is_large = sum(source.nbytes for source in change.sources.values()) > _LARGE_JOB_BYTES
        claim = target.claim(token, is_large, change.resumes)
        if before and target.is_shared and (tuned := with_settled(before, settled)) != before:
            check_turn()
            claim.publish(tuned)  # The tiles of all jobs must have one scheme.
    return claim, {node: edit.claimed(claim, number) for number, (node, edit) in enumerate(edits.items())}, draft


def _make_room(change: Change, claim: Claim, draft: Manifest) -> None:
    if nodes := {node for node, edit in change.edits.items() if edit.blocks}:
        claim.make_room(replace(draft, variables=tuple(each for each in draft.variables if each.array.node in nodes)))


def _prepare(
    change: Change, claim: Claim, draft: Manifest, early: Mapping[str, NDArray], settled: Sequence[Settled]
) -> Sequence[Settled]:
    """Write what the tasks and a later resume depend on."""
    draft = with_settled(draft, settled)
    _make_room(change, claim, draft)
    for node, array in draft.arrays().items():
        if isinstance(array, Plain) and node in early:
            for index, values in chunks_of(array, early[node]).items():
                write_chunk(claim, array, None, index, values)
    if change.notes is not None:
        samples = {each.array.node: each.sample_checksum for each in settled}
        claim.announce(Pending(draft, change.notes | ({"samples": samples} if samples else {})))
    return settled


def _added_up(edits: Mapping[str, Edit], *written: list[Stats]) -> dict[str, Stats]:
    done = {node: [edit.done] if isinstance(edit, WriteBlocks) else [] for node, edit in edits.items()}
    return {node: merge_stats([*done[node], *own]) for node, own in zip(edits, written, strict=True)}


def _faults(
    claim: Claim, array: Plain | Compressed, is_live: bool, blocks: Sequence[Index], stats: Mapping[str, Stats]
) -> list[str]:
    """What is at fault is deleted, or resuming would take it for the work of another source."""
    array, faults = replace(array, checksums=""), []
    for index in blocks:
        if isinstance(array, Compressed):
            found = check_shard(claim.objects, array, index)
            key = object_key(array, 0, RECORDS, array.tiling.tiles_in(index)[0])
        else:
            found, key = check_chunk(claim.objects, array, index), chunk_key(array, index)
        own = list(found.faults.values())[:1]
        if found.tally.checksums and found.tally.checksums[index] != stats[array.node].checksums[index]:
            own = [f"{key}: it is another job's"]
        if own and not is_live:
            claim.delete(key)
        faults += own
    return faults


def _read_back(run: Run, edits: Mapping[str, Edit], stats: Deferred) -> list[Deferred]:
    """After a takeover all that was written is read back: a write of the earlier job may have come after ours."""
    tasks = []
    for edit in edits.values() if run.claim.may_be_overtaken else ():
        # The chunk that an append has extended also holds old values, and resuming writes it again anyway.
        is_live = isinstance(edit, WriteBlocks) and isinstance(edit.kept, Plain)
        size = len(edit.blocks) // _MOST_READ_BACK_TASKS + 1
        batches = (edit.blocks[start : start + size] for start in range(0, len(edit.blocks), size))
        tasks += [run.call(_faults, edit.output, is_live, batch).on(stats) for batch in batches]
    return tasks


def _commit(
    change: Change,
    claim: Claim,
    conclude: Conclude,
    settled: Sequence[Settled],
    stats: dict[str, Stats],
    faults: Sequence[list[str]],
) -> Any:
    """This may run twice, as when a worker dies at the end of it."""
    target = change.target
    if fault := next(itertools.chain(*faults), None):
        cause = "Another job was still writing it, or the workers do not share its storage. Run this job again"
        advice = "." if change.notes is None else Message(" with ", RESUME, ".")
        raise StoreError(Message(f"{target.objects.name} does not hold what was written ({fault}). {cause}", advice))
    claim.merge(fork for each in stats.values() for fork in each.forks)
    with target.turn() as check_turn:
        is_held, latest = claim.is_held(lease=False), target.latest()
        before = target.committed
        if target.is_shared:
            if latest is None:
                raise claim.stopped()
            before = latest.manifest
            if is_held:
                claim.copy_staged(before)
        draft = with_settled(change.updated(before), settled)
        arrays = draft.arrays()
        edited = [edit.applied(claim, arrays[node], stats[node]) for node, edit in change.edits.items()]
        manifest = _checked(target, with_arrays(draft, edited), before)
        is_on_base = target.is_shared or latest is None or latest == target.found
        if not (is_held and is_on_base) and (latest is None or latest.checksum != to_attribute(manifest)["checksum"]):
            raise claim.stopped()
        if is_held:
            check_turn()
            claim.commit(manifest, None if change.mends_documents else before, [*change.unused, *target.old_nodes])
    return conclude(manifest, stats)


def _commit_later(change: Change, claim: Claim, *rest: Any) -> Any:
    if claim.objects.forks:
        raise _cannot_wait()
    with change.target.locked():  # The call that held the lock has long returned.
        return _commit(change, claim, *rest)


def _cannot_wait() -> OptionError:
    reason = " does not work with Icechunk on other processes, since only yours can merge their forks. Leave it out."
    return OptionError(Option("compute", False), reason)
