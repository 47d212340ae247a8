"""Works out what an earlier run has left to do, and refuses to mix two sources or two sets of settings."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mgard_dask.parallel.graphs import Call, covered_chunks, covered_shards, over_tiles
from mgard_dask.parallel.inspecting import check_chunks, check_shards, merge_findings, run
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.settling import Job, settle_tasks
from mgard_dask.store.checking import compare_checksum
from mgard_dask.store.fetching import Fetcher
from mgard_dask.store.manifest import Compressed, Manifest, Plain, with_settings
from mgard_dask.store.objects import Objects
from mgard_dask.store.tally import Tally
from mgard_dask.store.tiling import Index


@dataclass
class Remainder:
    """By node: the shards or chunks to write, and the tallies of those that are in place."""

    todo: dict[str, list[Index]]
    done: dict[str, list[Tally]] = field(default_factory=dict)


def everything(job: Job, manifest: Manifest) -> Remainder:
    return Remainder(
        {
            array.node: covered_chunks(array, source)
            if isinstance(array, Plain)
            else covered_shards(array.tiling, source)
            for array, source in job.arrays(manifest)
        }
    )


def _refuse(objects: Objects, reason: str) -> ValueError:
    return ValueError(
        f"Cannot resume {objects.name}: {reason}. Give the same source and settings as before, "
        "or start again without resume (mode='w' or --overwrite replaces the store)."
    )


def check_same_plan(objects: Objects, job: Job, earlier: Manifest) -> None:
    for option in sorted(job.draft.request.keys() | earlier.request.keys()):
        now, before = job.draft.request.get(option), earlier.request.get(option)
        if now != before:
            raise _refuse(objects, f"the settings differ: {option} was {before!r} and is now {now!r}")
    outlines = [
        {each.label: (each.dims, each.array.shape, each.storage, each.array.node) for each in manifest.variables}
        for manifest in (job.draft, earlier)
    ]
    for label in sorted(outlines[0].keys() | outlines[1].keys()):
        if outlines[0].get(label) != outlines[1].get(label):
            raise _refuse(objects, f"the source differs: {label!r} is new, is gone, or has another shape or type")


def check_same_sample(objects: Objects, job: Job, earlier: Manifest, notes: Mapping[str, Any]) -> None:
    """For an unfinished job, whose tiles may be too few to know the source by."""
    if notes.get("coordinates") != job.coordinates:
        raise _refuse(objects, "the source differs in its coordinates")
    if "samples" not in notes:
        return
    # A range takes a whole pass, which a source that Dask knows to be the same is spared.
    shares = {node: each for node, each in job.range_shares.items() if not _is_known(job, notes, node)}
    drafts = {array.node: array for _, array in job.draft.compressed()}
    arrays = [
        dataclasses.replace(array, bounds=drafts[array.node].bounds) if array.node in shares else array
        for _, array in earlier.compressed()
    ]
    stage = Stage("Checking the source")
    again = dataclasses.replace(job, draft=with_settings(earlier, arrays), range_shares=shares)
    (settled,) = run({"": settle_tasks(again, stage)}, stage).values()
    for (variable, array), now in zip(earlier.compressed(), settled, strict=True):
        if now.sample_checksum != notes["samples"].get(array.node) or now.array.bounds != array.bounds:
            raise _refuse(objects, f"the source differs in the values of {variable.label!r}")


def _is_known(job: Job, notes: Mapping[str, Any], node: str) -> bool:
    identity = job.sources[node].identity
    return identity is not None and identity == dict(notes.get("identities") or {}).get(node)


def find_remainder(objects: Objects, job: Job, manifest: Manifest, notes: Mapping[str, Any]) -> Remainder:
    """Every object counts as done only once its checksum holds: a crash of the machine can lose what was written."""
    whole, stage = everything(job, manifest), Stage("Checking the store")
    arrays = job.arrays(manifest)
    tasks = {
        array.node: check_shards(objects, array, whole.todo[array.node], stage)
        if isinstance(array, Compressed)
        else check_chunks(objects, array, source)
        for array, source in arrays
        if isinstance(array, Compressed) or source.start is None  # Appended chunks are few, and are written again.
    }
    remainder, comparisons, differing = Remainder(dict(whole.todo)), {}, []
    results, stage = run(tasks, stage), Stage("Checking the source")
    for array, source in arrays:
        if (findings := results.get(array.node)) is None:
            continue
        if isinstance(array, Plain):
            found = merge_findings(findings)
            remainder.todo[array.node], remainder.done[array.node] = sorted(found.faults), [found.tally]
            differing += [array.node] * found.differs
            continue
        pairs = list(zip(whole.todo[array.node], findings, strict=True))
        remainder.todo[array.node] = [index for index, finding in pairs if finding.faults]
        remainder.done[array.node] = [finding.tally for _, finding in pairs if not finding.faults]
        if not _is_known(job, notes, array.node):
            recorded = [shard for shard, finding in pairs if finding.tally.errors]
            action = Call(compare_checksum, Fetcher(objects, array))
            comparisons[array.node] = over_tiles(array, source, recorded, action, merge_findings, stage)
    differing += [node for node, findings in run(comparisons, stage).items() if merge_findings(findings).differs]
    if differing:
        label = next(each.label for each in manifest.variables if each.array.node == differing[0])
        raise _refuse(objects, f"the source differs in the values of {label!r}")
    return remainder
