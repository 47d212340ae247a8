"""Runs a job: a new store, a replacement, an append, or what is left of any of them."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from mgard_dask.errors import StoreError
from mgard_dask.parallel import resuming
from mgard_dask.parallel.graphs import Call, over_chunks, over_tiles
from mgard_dask.parallel.inspecting import run
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.resuming import Remainder
from mgard_dask.parallel.settling import Job, Settled, settle_tasks
from mgard_dask.store import plain
from mgard_dask.store.checking import check_shard
from mgard_dask.store.claim import Claim, read_pending
from mgard_dask.store.fetching import Fetcher
from mgard_dask.store.manifest import Compressed, Manifest, with_settings
from mgard_dask.store.tally import Tally, merge_tallies
from mgard_dask.store.target import Target
from mgard_dask.store.writing import clear_appended, write_chunk, write_shard, write_tile

Result = TypeVar("Result")
Conclude = Callable[[Manifest, dict[str, Tally]], Result]


def _announce(claim: Claim, manifest: Manifest, notes: dict[str, Any], weights: Mapping[str, NDArray]) -> None:
    for _, array in manifest.compressed():
        if array.weights is not None and array.node in weights:
            for index in itertools.product(*map(range, array.weights.counts)):
                values = np.asarray(weights[array.node][plain.region(array.weights, index)])
                write_chunk(claim, array.weights, index, values)
    claim.announce(manifest, notes)


def _settled_manifest(draft: Manifest, notes: dict[str, Any], settled: Sequence[Settled]) -> tuple[Manifest, dict]:
    samples = {each.array.node: each.sample_checksum for each in settled}
    return with_settings(draft, [each.array for each in settled]), notes | {"samples": samples}


def _settle_late(
    claim: Claim,
    draft: Manifest,
    notes: dict[str, Any],
    weights: Mapping[str, NDArray],
    settled: Sequence[Settled],
) -> Manifest:
    manifest, notes = _settled_manifest(draft, notes, settled)
    _announce(claim, manifest, notes, weights)
    return manifest


def _with_array(function: Callable[..., Any], claim: Claim, node: str, manifest: Manifest, *rest: Any) -> Any:
    return function(claim, next(each.array for each in manifest.variables if each.array.node == node), *rest)


def _write_tasks(
    claim: Claim, job: Job, manifest: Manifest, remainder: Remainder, stage: Stage, late: Delayed | None
) -> dict[str, list[Delayed]]:
    """With `late`, the settings are those of the manifest that it gives."""
    tasks = {}
    for array, source in job.arrays(manifest):
        todo = remainder.todo[array.node]
        if not isinstance(array, Compressed):
            tasks[array.node] = over_chunks(array, source, todo, Call(write_chunk, claim, array), merge_tallies)
            continue
        each_tile, each_shard = (
            Call(step, claim, array) if late is None else Call(_with_array, step, claim, array.node)
            for step in (write_tile, write_shard)
        )
        tasks[array.node] = over_tiles(array, source, todo, each_tile, each_shard, stage, halo=True, after=late)
    return tasks


def _commit(
    claim: Claim,
    remainder: Remainder,
    conclude: Conclude[Result],
    manifest: Manifest,
    results: dict[str, list],
) -> Result:
    for _, array in manifest.compressed():
        for shard in remainder.todo.get(array.node, ()) if claim.is_contested else ():
            if faults := check_shard(claim.objects, array, shard).faults:
                raise StoreError(f"Another job was still writing ({next(iter(faults.values()))}). Resume to repair it.")
        for shard in remainder.todo.get(array.node, [])[-1:]:
            try:
                Fetcher(claim.objects, array).records(array.tiling.tiles_in(shard), 0)
            except StoreError:
                raise StoreError(
                    f"What the workers wrote is not in {claim.objects.name}. A store in memory cannot be shared "
                    "between processes: use a path or a URL that all workers reach."
                ) from None
    claim.publish(manifest)
    claim.release()
    tallies = {}
    for node, written in results.items():
        tallies[node] = merge_tallies([*remainder.done.get(node, ()), *written])
    return conclude(manifest, tallies)


def _resumed(target: Target, job: Job) -> tuple[Manifest, dict[str, Any], Remainder] | None:
    """None where there is nothing to go on from."""
    pending = read_pending(target.objects)
    if target.is_append:
        if pending is None:
            return None
    elif target.committed is not None:  # A repair, though the last one may have left its notes.
        pending = (target.committed, {})
    elif pending is None:
        return None
    manifest, notes = pending
    resuming.check_same_plan(target.objects, job, manifest)
    if target.is_append or target.committed is None:
        resuming.check_same_sample(target.objects, job, manifest, notes)
    return manifest, notes, resuming.find_remainder(target.objects, job, manifest, notes)


def run_job(
    target: Target, job: Job, weights: Mapping[str, NDArray], compute: bool, conclude: Conclude[Result]
) -> Result | Delayed:
    notes: dict[str, Any] = {"coordinates": job.coordinates, "identities": job.identities()}
    with contextlib.ExitStack() as locks:
        locks.enter_context(target.locked())
        resumed = _resumed(target, job) if target.resume else None
        manifest, late, stage = job.draft, None, Stage("Finding the range")
        if resumed:
            manifest, notes, remainder = resumed
        elif compute and not target.is_append:
            (settled,) = run({"": settle_tasks(job, stage)}, stage).values()
            manifest, notes = _settled_manifest(manifest, notes, settled)
        claim = target.claim(locks)
        if not resumed:
            remainder = resuming.everything(job, manifest)
            if target.committed is not None and target.is_append:
                clear_appended(claim, target.committed)
            else:
                claim.start_afresh()
        if compute or resumed or target.is_append:
            _announce(claim, manifest, notes, weights)
        else:
            late = Call(_settle_late, claim, manifest, notes, weights).delayed(settle_tasks(job, stage))
        stage = Stage("Compressing")
        tasks = _write_tasks(claim, job, manifest, remainder, stage, late)
        commit = Call(_commit, claim, remainder, conclude)
        if compute:
            return commit(manifest, run(tasks, stage))
        return Call(commit.__call__, manifest).delayed(tasks) if late is None else commit.delayed(late, tasks)
