"""Runs a job: a new store, a replacement, an append, or what is left of any of them."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from dask.delayed import Delayed
from numpy.typing import NDArray

from mgard_dask.errors import StoreError
from mgard_dask.parallel import inspecting, resuming
from mgard_dask.parallel.graphs import over_chunks, over_tiles
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.resuming import Remainder
from mgard_dask.parallel.settling import Job, Settled, settle_tasks
from mgard_dask.parallel.steps import Call, Step, first
from mgard_dask.store.checking import check_chunk, check_shard
from mgard_dask.store.claim import Claim, Pending, announced, read_pending, unfinished_append
from mgard_dask.store.manifest import Compressed, Manifest, Plain, with_checksums, with_settings
from mgard_dask.store.plain import chunk_key
from mgard_dask.store.records import RECORDS, object_key
from mgard_dask.store.tally import Tally, merge_tallies
from mgard_dask.store.target import Target
from mgard_dask.store.tiling import Index
from mgard_dask.store.writing import clear_appended, write_chunk, write_shard, write_tile, write_weights

Result = TypeVar("Result")
Conclude = Callable[[Manifest, dict[str, Tally]], Result]
_Outcome = tuple[Manifest, dict[str, Tally]]
_LARGE_JOB_BYTES = 1 << 30


def _begin(
    claim: Claim, weights: Mapping[str, NDArray], plan: Pending, settled: Sequence[Settled] | None = None
) -> Manifest:
    """Write what the tiles and a later resume depend on. Returns the manifest that they go by."""
    manifest, notes = plan
    if settled is not None:
        manifest = with_settings(manifest, [each.array for each in settled])
        notes = notes | {"samples": {each.array.node: each.sample_checksum for each in settled}}
    weighted = [
        dataclasses.replace(array, weights=write_weights(claim, array.weights, weights[array.node]))
        for _, array in manifest.compressed()
        if array.weights is not None and array.node in weights
    ]
    manifest = with_settings(manifest, weighted)
    claim.announce(manifest, notes)
    return manifest


def _with_array(function: Callable[..., Any], claim: Claim, node: str, *rest: Any) -> Any:
    return function(claim, announced(claim).arrays()[node], *rest)


def _write_tasks(
    claim: Claim, job: Job, manifest: Manifest, kept: Mapping, remainder: Remainder, stage: Stage, late: Step | None
) -> dict[str, list[Step]]:
    """With `late`, the settings are those that it announces."""
    tasks = {}
    for array, source in job.arrays(manifest):
        todo = remainder.todo[array.node]
        if isinstance(array, Plain):
            write = Call(write_chunk, claim, array, kept.get(array.node) if source.start else None)
            tasks[array.node] = over_chunks(array, source, todo, write, merge_tallies)
            continue
        each_tile, each_shard = (
            Call(step, claim, array) if late is None else Call(_with_array, step, claim, array.node)
            for step in (write_tile, write_shard)
        )
        tasks[array.node] = over_tiles(array, source, todo, each_tile, each_shard, stage, halo=True, after=late)
    return tasks


def _add_up(
    kept: Mapping, done: Mapping[str, Tally], nodes: Sequence[str], manifest: Manifest, *written: list[Tally]
) -> _Outcome:
    tallies = {node: merge_tallies([done.get(node, Tally()), *each]) for node, each in zip(nodes, written, strict=True)}
    arrays: dict[str, Any] = manifest.arrays()
    summed = [with_checksums(arrays[node], tally.checksums, kept.get(node)) for node, tally in tallies.items()]
    return with_settings(manifest, summed), tallies


def _read_back(claim: Claim, is_append: bool, node: str, indexes: Sequence[Index], outcome: _Outcome) -> list[str]:
    """The faults. What is at fault is deleted, or resuming would take it for the work of another source."""
    array, faults = outcome[0].arrays()[node], list[str]()
    for index in indexes:
        if isinstance(array, Compressed):
            found = check_shard(claim.objects, array, index)
            key = object_key(array, 0, RECORDS, array.tiling.tiles_in(index)[0])
        else:
            found, key = check_chunk(claim.objects, array, index), chunk_key(array, index)
        # The chunk that an append has extended also holds old values, and resuming writes it again anyway.
        if found.faults and (isinstance(array, Compressed) or not is_append):
            claim.delete(key)
        faults += list(found.faults.values())[:1]
    return faults


def _confirmed(store: str, outcome: _Outcome, faults: Sequence[list[str]]) -> _Outcome:
    for fault in itertools.chain(*faults):
        raise StoreError(
            f"{store} does not hold what was written ({fault}). Another job was still writing it, or the "
            "workers do not share its storage. Run this job again with resume=True (--resume)."
        )
    return outcome


def _outcome(claim: Claim, remainder: Remainder, is_append: bool, added_up: Step) -> Step:
    """After a takeover all that was written is read back: a write of the earlier job may have come after ours."""
    checks = []
    for node, todo in remainder.todo.items() if claim.inherited else ():
        size = len(todo) // 1024 + 1
        batches = (todo[start : start + size] for start in range(0, len(todo), size))
        checks += [Call(_read_back, claim, is_append, node, batch).on(added_up) for batch in batches]
    return Call(_confirmed, claim.objects.name).on(added_up, checks)


def _commit(claim: Claim, conclude: Conclude[Result], outcome: _Outcome) -> Result:
    claim.publish(outcome[0])
    claim.release()
    return conclude(*outcome)


def _commit_late(target: Target, claim: Claim, conclude: Conclude[Result], outcome: _Outcome) -> Result:
    with target.locked():  # The call that held the locks has long returned.
        return _commit(claim, conclude, outcome)


def _resumed(target: Target, job: Job) -> tuple[Pending, Remainder] | None:
    """None where there is nothing to go on from."""
    objects, committed = target.objects, target.committed
    is_repair = committed is not None and not target.is_append
    if committed is None:
        plan = read_pending(objects)
    else:
        plan = Pending(committed, {}) if is_repair else unfinished_append(objects, committed)
    if plan is None or (target.is_append and not job.sources):
        return None
    resuming.check_same_plan(objects, job, plan.manifest)
    if not is_repair:
        resuming.check_same_sample(objects, job, *plan)
    remainder = resuming.find_remainder(objects, job, plan.manifest)
    for label in remainder.differing:
        raise resuming.refusal(objects, f"the source differs in the values of {label!r}")
    return plan, remainder


def run_job(
    target: Target, job: Job, weights: Mapping[str, NDArray], compute: bool, conclude: Conclude[Result]
) -> Result | Delayed:
    with target.locked():
        resumed = _resumed(target, job) if target.resume else None
        plan, remainder = resumed or (
            Pending(job.draft, {"coordinates": job.coordinates}),
            resuming.everything(job, job.draft),
        )
        is_new, committed, stage = not resumed and not target.is_append, target.committed, Stage("Finding the range")
        # Before the claim, so that a source that cannot be read costs no old store.
        settled = inspecting.run({"": settle_tasks(job, stage)}, stage)[""] if is_new and compute else None
        claim = target.claim(sum(each.nbytes for each in job.sources.values()) > _LARGE_JOB_BYTES)
        if is_new:
            claim.start_afresh()
        elif committed is not None and not (resumed and target.is_append):
            clear_appended(claim, committed)
        manifest, late = plan.manifest, None
        if is_new and not compute:
            late = Call(_begin, claim, weights, plan).on(settle_tasks(job, stage))
        else:
            manifest = _begin(claim, weights, plan, settled)
        kept, stage = committed.arrays() if committed else {}, Stage("Compressing")
        tasks = _write_tasks(claim, job, manifest, kept, remainder, stage, late)
        settings = late or Call(first, manifest, None).on()
        added_up = Call(_add_up, kept, remainder.done, list(tasks)).on(settings, *tasks.values())
        outcome = _outcome(claim, remainder, target.is_append, added_up)
        if compute:
            return _commit(claim, conclude, inspecting.compute(outcome, stage))
        return Call(_commit_late, target, claim, conclude).on(outcome).delayed()
