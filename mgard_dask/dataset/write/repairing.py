"""Turns the source of a complete store into a change that writes again what is damaged."""

from collections.abc import Container
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound
from mgard_dask.coding.mesh.cells import Cells
from mgard_dask.conventions.origin import raw_values
from mgard_dask.dataset.compatibility import WITH_GAPS, Matched
from mgard_dask.dataset.inputs import Inputs, label_of
from mgard_dask.dataset.write.origins import with_supplied
from mgard_dask.errors import Option, warn
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.edits import Edit, ReplaceTiles, WriteBlocks
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.resuming import Job, find_remainder, refusal
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.verify import check_shards, merge_findings, source_checksums
from mgard_dask.settings.options import Asked, Options
from mgard_dask.settings.variable import BOUND_OPTIONS
from mgard_dask.store.chunks import read_plain
from mgard_dask.store.fetching import Damage
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, Plain, Variable, expected_checksum
from mgard_dask.store.stats import Stats
from mgard_dask.store.target import Target


def _checked_options(matched: Matched, options: Options) -> dict[str, Asked]:
    """Bounds may be left out altogether. Where some are given, a variable without one is meant to be lossless."""
    asked = matched.asked(options)
    for entry in matched.entries:
        own = asked.get(entry.label, {})
        if options.has_a_bound and isinstance(entry.array, Compressed) and not any(map(own.get, BOUND_OPTIONS)):
            own = own | {AbsoluteBound.option: AbsoluteBound((0.0,))}
        if differences := matched.differences(entry, own):
            raise refusal(matched.objects, differences[0], entry.label)
    return asked


def _given_cells(matched: Matched, entry: Variable) -> Cells | None:
    """Return the positions of a mesh as the source has them, since the store's may be among the damage."""
    if not isinstance(array := entry.array, Compressed) or (mesh := array.mesh) is None:
        return None
    given = {each.array.node: each for each in matched.entries}
    if not given.keys() >= set(mesh.nodes):
        return None
    values = tuple(np.asarray(matched.variable(given[node]).values, given[node].array.data_type) for node in mesh.nodes)
    if (cells := Cells(mesh.kind, mesh.scale, array.tiling.shape[-1], values, mesh.base)).digest != mesh.digest:
        raise refusal(matched.objects, f"the source differs in the positions of the cells of {entry.label!r}")
    return cells


def _stored_weights(matched: Matched, label: str, weights: Plain) -> NDArray:
    try:
        return read_plain(matched.objects, weights, [slice(None)] * len(weights.shape))
    except Damage:
        advice = "Give all bounds as in the first write, with ", Option(MeanBound.option)
        raise matched.refusal(f"the weights of the means of {label!r} are damaged. ", *advice) from None


def _damaged_steps(matched: Matched, entry: Variable, array: Compressed, source: Source) -> tuple[NDArray, Stats]:
    """Return the steps of the damaged shards along the first working axis, and the statistics of all shards."""
    stage, shards, tiling = Stage("Checking the store"), runs.shards_in_use(array), array.tiling
    findings = compute_all({"": check_shards(matched.objects, array, shards, stage)}, stage)[""]
    damaged = [shard for shard, finding in zip(shards, findings, strict=True) if finding.faults]
    given = compute_all({"": source_checksums(array, source, damaged, stage)}, stage)[""]
    others = [shard for shard, own in zip(damaged, given, strict=True) if own != expected_checksum(array, shard)]
    # A checksum tells nothing once its tiles have been joined, or have lost steps.
    for shard in others if array.joined_axis is None else ():
        if all(runs.in_use(array, tile).all() for tile in tiling.tiles_in(shard)):
            raise refusal(matched.objects, f"the source differs in the values of {entry.label!r}")
    is_damaged = np.isin(tiling.addresses(0) // (tiling.tile[0] * tiling.shard[0]), [shard[0] for shard in damaged])
    steps = runs.stored_steps(array, tiling.axes[0])[is_damaged]
    steps = np.sort(steps[steps >= 0])
    if others:
        spans = ", ".join(f"[{start}:{stop}]" for start, stop in runs.spans_of(steps)[:8])
        warn(
            f"The store cannot tell whether this source has the values that {entry.label!r} lost. They are written to "
            f"{entry.dims[tiling.axes[0]]} {spans} unchecked, so write any later corrections of those steps again."
        )
    return steps, merge_findings(findings).tally


def plan_repair(target: Target, inputs: Inputs, options: Options, unread: Container[str] = ()) -> Change:
    """The source may have only some of the variables. Of those in `unread`, only shapes and settings are checked."""
    objects, manifest = target.objects, target.manifest
    matched = Matched.of(objects, manifest, inputs, "resume")
    matched.check_known()
    asked = _checked_options(matched, options)
    matched, given = matched.with_options(asked).converted(), matched.inputs.variables
    owners = {label for label, variable in given.items() if raw_values(variable) is not None and label not in unread}
    raws = (entry for entry in manifest.variables if label_of(entry.group, entry.raw_of) in owners)
    matched = replace(matched, inputs=with_supplied(matched.inputs, manifest, raws)).sorted_like_store()
    sources, weights, rearranged = {}, {}, dict[str, tuple[Variable, Compressed]]()
    for entry in matched.entries:
        array = entry.array
        if (sizes := dict(matched.inputs.variables[entry.label].sizes)) != entry.sizes:
            fault = f"the source differs: {entry.label!r} has shape {sizes}, not {entry.sizes}. "
            raise matched.refusal(
                fault, "Give the steps that the store has, or write some with ", Option("region", "auto")
            )
        if entry.label in unread:
            continue
        if runs.gaps_of(array):
            raise matched.refusal(f"{entry.label!r} has steps that nobody has written. ", WITH_GAPS)
        sources[array.node] = matched.source(entry, cells=_given_cells(matched, entry))
        if isinstance(array, Compressed) and array.weights:
            mean = asked[entry.label].get(MeanBound.option)
            weights[array.node] = mean.weights if mean else _stored_weights(matched, entry.label, array.weights)
        if isinstance(array, Compressed) and array.is_rearranged:
            rearranged[array.node] = entry, array
    # The source cannot give tiles of several writes their bytes again, so their damaged steps get new tiles.
    intact, differing = find_remainder(target, Job(manifest, {k: v for k, v in sources.items() if k not in rearranged}))
    if differing := differing or [entry.label for entry in matched.differing(each for each, _ in rearranged.values())]:
        raise refusal(objects, f"the source differs in the values of {differing[0]!r}")
    edits: dict[str, Edit] = dict(intact)
    for node, (entry, array) in rearranged.items():
        steps, tally = _damaged_steps(matched, entry, array, sources[node])
        edits[node] = WriteBlocks(array, done=tally)
        if steps.size:
            axis = array.tiling.axes[0]
            sources[node] = matched.source(entry, entry.dims[axis], steps, steps, cells=sources[node].cells)
            edits[node] = ReplaceTiles(axis, steps)
    return Job(manifest, sources, weights).change(target, edits, mends_documents=True)
