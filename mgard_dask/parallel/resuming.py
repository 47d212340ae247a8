"""Plans the writing of new arrays or steps. It takes up an unfinished job's work if that had the same source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from mgard_dask.errors import OVERWRITE, Option, OptionError
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.edits import Edit, WriteBlocks
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.graphs import covered_blocks
from mgard_dask.parallel.prepass import settle, unsettled
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.verify import check_chunks, check_shards, merge_findings, source_checksums
from mgard_dask.settings.variable import BOUND_OPTIONS, Difference, compare
from mgard_dask.store.format.manifest import (
    FORMAT_VERSION,
    Compressed,
    Manifest,
    Plain,
    expected_checksum,
    with_key_encoding,
)
from mgard_dask.store.jobs import Pending
from mgard_dask.store.objects import Objects
from mgard_dask.store.stats import merge_stats
from mgard_dask.store.target import Target


@dataclass(frozen=True)
class Job:
    """What to write. Mappings are by a variable's node, and one without a source is left as it is."""

    draft: Manifest  # Schemes, and bounds given as shares of a range, are still open.
    sources: Mapping[str, Source]
    weights: Mapping[str, NDArray] = field(default_factory=dict)  # Of bounds on means.
    coordinates: str = ""  # A digest of the coordinates, by which a resumed job recognises its source.

    def change(self, target: Target, edits: Mapping[str, Edit], **details: Any) -> Change:
        early = {}
        for _, array in self.draft.compressed():
            if array.weights and array.node in self.weights:
                early[array.weights.node] = self.weights[array.node]
            if array.mesh and array.node in self.sources and (cells := self.sources[array.node].cells):
                positions = zip(array.mesh.nodes, cells.values, strict=True)
                early |= {node: values for node, values in positions if node in edits and edits[node].blocks}
        return Change(target, self.draft, edits, self.sources, early, **details)


def refusal(objects: Objects, reason: str | Difference, label: str = "") -> ValueError:
    if isinstance(reason, Difference):
        reason = f"the settings differ: {reason.option} of {label!r} was {reason.stored!r} and is now {reason.asked!r}"
    return OptionError(
        f"Cannot resume {objects.name}: {reason}. Give the same source and settings as before, or start again ",
        *("without ", Option("resume"), " (", OVERWRITE, " replaces the store)."),
    )


def _on_earlier_plan(objects: Objects, job: Job, earlier: Pending) -> Job:
    """Return the job with the manifest of the unfinished one, whose tiles may be too few to know the source by."""
    drafts, entries = (manifest.by_label() for manifest in (job.draft, earlier.manifest))
    if labels := drafts.keys() ^ entries.keys():
        raise refusal(objects, f"the source differs: {min(labels)!r} is new or is gone")
    for label, entry in entries.items():
        draft = drafts[label]
        asked = draft.array.settings.options()
        if "version" not in earlier.notes:  # Before version 3, a plan did not have all options for each variable.
            asked = {option: asked[option] for option in BOUND_OPTIONS}
        if difference := next(compare(asked, entry.array.settings), None):
            raise refusal(objects, difference, label)
        if (draft.dims, draft.array.shape, draft.storage) != (entry.dims, entry.array.shape, entry.storage):
            raise refusal(objects, f"the source differs: {label!r} has another shape or type")
        if draft.attributes.get("units") != entry.attributes.get("units"):
            raise refusal(objects, f"the source differs in the units of {label!r}")
    if earlier.notes.get("coordinates") != job.coordinates:
        raise refusal(objects, "the source differs in its coordinates")
    # Version 1 allowed names for nodes that are now avoided.
    nodes = {draft.array.node: entries[label].array.node for label, draft in drafts.items()}
    sources = {nodes[node]: source for node, source in job.sources.items()}
    untuned = {nodes[array.node]: array.settings for array in unsettled(job.draft, job.sources)}
    for entry, array in earlier.manifest.compressed():
        if array.mesh and array.node in sources:
            cells = sources[array.node].cells
            if cells.digest != array.mesh.digest if cells else array.sorted_by:
                raise refusal(objects, f"the source differs in the positions of the cells of {entry.label!r}")
    tuned = [(entry, array) for entry, array in earlier.manifest.compressed() if array.node in untuned]
    if "samples" in earlier.notes:
        drafted = [replace(array, settings=untuned[array.node]) for _, array in tuned]
        for (entry, array), again in zip(tuned, settle(drafted, sources, "Checking the source"), strict=True):
            if again.sample_checksum != earlier.notes["samples"].get(array.node) or again.array.bounds != array.bounds:
                raise refusal(objects, f"the source differs in the values of {entry.label!r}")
    return Job(earlier.manifest, sources, {nodes[node]: weights for node, weights in job.weights.items()})


def find_remainder(target: Target, job: Job) -> tuple[dict[str, WriteBlocks], list[str]]:
    """Return the edits for the blocks that are missing or damaged, and the variables whose source is another.

    An object counts as done only once its checksum holds: a crash of the machine can lose what was written.
    The source of what is done is read again. Its Dask name would not show a file that was changed in place.
    """
    edits, arrays, stage = _all_blocks(target, job), job.draft.arrays(), Stage("Checking the store")
    checks = {}
    for node, source in job.sources.items():
        if isinstance(array := arrays[node], Compressed):
            checks[node] = check_shards(target.objects, array, edits[node].blocks, stage)
        elif source.start is None or array.checksums:  # The first chunk of an append exists, written or not.
            checks[node] = check_chunks(target.objects, array, source)
    results, stage = compute_all(checks, stage), Stage("Checking the source")
    expected, comparisons, differing = {}, {}, set()
    for node, findings in results.items():
        found, array, shards = merge_findings(findings), arrays[node], edits[node].blocks
        if isinstance(array, Plain):
            edits[node] = replace(edits[node], blocks=sorted(found.faults), done=found.tally)
            differing |= {node} if found.differs else set()
            continue
        todo = [shard for shard, each in zip(shards, findings, strict=True) if each.faults]
        edits[node] = replace(edits[node], blocks=todo, done=merge_stats(f.tally for f in findings if not f.faults))
        known = {i: expected_checksum(array, i) for i in shards} if array.checksums else found.tally.checksums
        expected[node] = list(known.values())
        comparisons[node] = source_checksums(array, job.sources[node], list(known), stage)
    differing |= {node for node, given in compute_all(comparisons, stage).items() if given != expected[node]}
    return edits, [entry.label for entry in job.draft.variables if entry.array.node in differing]


def _all_blocks(target: Target, job: Job) -> dict[str, WriteBlocks]:
    arrays, kept = job.draft.arrays(), target.committed.arrays() if target.committed else {}
    return {
        node: WriteBlocks(kept.get(node), blocks=covered_blocks(arrays[node], source))
        for node, source in job.sources.items()
    }


def plan_write(target: Target, job: Job) -> Change:
    """Raises ValueError if the job is to resume work that had another source or other settings."""
    notes: dict[str, Any] = {"base": target.found.checksum if target.found else None, "replaces": target.is_replaced}
    earlier = target.unfinished() if target.resume else None
    if earlier is None or earlier.is_replacement != target.is_replaced:
        if target.committed is None:
            job = replace(job, draft=with_key_encoding(job.draft, target.key_encoding))
        notes |= {"coordinates": job.coordinates, "version": FORMAT_VERSION}
        return job.change(target, _all_blocks(target, job), notes=notes)
    job = _on_earlier_plan(target.objects, job, earlier)
    edits, differing = find_remainder(target, job)
    if differing:
        raise refusal(target.objects, f"the source differs in the values of {differing[0]!r}")
    return job.change(target, edits, notes=earlier.notes | notes, resumes=True)
