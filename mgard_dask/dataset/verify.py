"""Checks that a store is whole and, given its source, that its bounds hold."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any

from mgard_dask.dataset.compatibility import WITH_GAPS, Matched
from mgard_dask.dataset.inputs import Data, Inputs
from mgard_dask.dataset.read.lazy import OpenStore, storage_of
from mgard_dask.dataset.report import Report, variable_report
from mgard_dask.dataset.steps import Gaps, gap_text
from mgard_dask.dataset.tables import printable
from mgard_dask.errors import RESUME, Message, StoreError, warn
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.verify import check_chunks, check_shards, compare_tiles, merge_findings
from mgard_dask.store.documents import check_documents
from mgard_dask.store.format import lossless
from mgard_dask.store.format.manifest import Compressed, Plain, Variable
from mgard_dask.store.format.runs import gaps_of, shards_in_use, stored_steps
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.format.versions import unknown_extensions

_MOST_LISTED = 200


def _sources(opened: OpenStore, against: Data, group: str | None) -> dict[str, Source]:
    inputs = Inputs(against, opened.group(group).path)
    matched = Matched.of(opened.objects, opened.manifest, inputs, "compare the source with", StoreError)
    matched.check_known("Drop it from the source if that is meant")
    matched = matched.marked().sorted_like_store()
    return {entry.label: matched.source(entry) for entry in matched.entries}


def _coordinates(opened: OpenStore, entry: Variable) -> Mapping[Any, Any]:
    with contextlib.suppress(StoreError):  # They may be among the damage.
        return opened.dataset(entry.group).indexes
    return {}


def _in_steps(array: Compressed, axis: int, start: int, stop: int) -> slice:
    """The steps from the first to the last that these stored positions hold."""
    if not array.runs or not array.runs[axis]:
        return slice(start, stop)
    steps = stored_steps(array, axis)[start:stop]
    return slice(int(steps[steps >= 0].min()), int(steps.max()) + 1) if steps.max() >= 0 else slice(0, 0)


def _where(entry: Variable, index: Index, is_shard: bool, coordinates: Mapping[Any, Any]) -> str:
    if isinstance(entry.array, Plain):
        region = dict(zip(entry.dims, lossless.region(entry.array, index), strict=True))
    else:
        tiling = entry.array.tiling
        last = tiling.tiles_in(tiling.shard_of(index))[-1] if is_shard else index
        ends = zip(tiling.axes, tiling.region(index), tiling.region(last), strict=True)
        region = {
            entry.dims[axis]: _in_steps(entry.array, axis, first.start, final.stop) for axis, first, final in ends
        }
        if entry.array.sorted_by:  # A patch has cells from all along its dim.
            region[entry.dims[tiling.axes[-1]]] = slice(0, tiling.shape[-1])
    return ", ".join(
        f"{dim} {coordinates[dim][part.start]} to {coordinates[dim][part.stop - 1]}"
        if dim in coordinates and part.stop
        else f"{dim} [{part.start}:{part.stop}]"
        for dim, part in region.items()
    )


def verify(
    store: Any,
    against: Data | None = None,
    *,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Check every checksum and record in parallel and, with the source as `against`, the true errors.

    Raises `StoreError`, listing each damaged tile by variable and coordinate range. Compressing the source again
    with `resume=True` repairs those. Otherwise returns a `Report`, whose errors are those measured now for the
    variables in `against`, and those measured at writing for the others. With `group`, `against` is the source of that
    group.
    """
    started, opened = time.time(), OpenStore(store, storage_options)
    objects, entries = opened.objects.uncached, opened.manifest.variables
    sources = {} if against is None else _sources(opened, against, group)
    checks, comparisons = {}, {}
    checking, comparing = Stage("Checking the store"), Stage("Comparing with the source")
    for entry in entries:
        array, source = entry.array, sources.get(entry.label)
        if isinstance(array, Plain):
            checks[entry.label] = check_chunks(objects, array, source)
            continue
        checks[entry.label] = check_shards(objects, array, shards_in_use(array), checking)
        if source is not None:
            comparisons[entry.label] = compare_tiles(objects, array, source, comparing)
    checked, compared = (
        compute_all(checks, checking, merge_findings),
        compute_all(comparisons, comparing, merge_findings),
    )
    documents = check_documents(objects, opened.manifest)
    lines = [f"{key}: {fault}" for key, fault in documents.faults.items()]
    variables, raw_bytes, stored_bytes, differs = {}, 0, documents.nbytes, False
    for entry in entries:
        finding, truth = merge_findings(checked[entry.label]), merge_findings(compared.get(entry.label, ()))
        faults, differs = truth.faults | finding.faults, differs or finding.differs or truth.differs
        coordinates = _coordinates(opened, entry) if faults else {}
        for index in sorted(faults):
            # The rest are only counted.
            where = len(lines) < _MOST_LISTED and _where(entry, index, index in finding.whole_shards, coordinates)
            lines.append(f"{entry.label} ({where}): {faults[index]}")
        for array in [entry.array.weights] if not isinstance(entry.array, Plain) and entry.array.weights else []:
            (found,) = compute_all({"": check_chunks(objects, array, None)}, Stage("")).values()
            lines += [f"{entry.label}: {fault}" for fault in merge_findings(found).faults.values()]
            stored_bytes += merge_findings(found).tally.stored.total()
        finding.tally.errors = truth.tally.errors or finding.tally.errors
        size = math.prod(entry.array.shape) * storage_of(entry).dtype.itemsize
        raw_bytes, stored_bytes = raw_bytes + (0 if entry.owner else size), stored_bytes + finding.tally.stored.total()
        if not entry.owner and (not entry.is_coordinate or not isinstance(entry.array, Plain)):
            variables[entry.label] = variable_report(entry, finding.tally, size)
    if lines:
        opened.state.check_unchanged()
        more = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
        advice = Message("Compress the source again with ", RESUME, " to repair it.")
        if any(gaps_of(entry.array) for entry in entries):
            advice = Message(advice, " ", WITH_GAPS, ".")
        if len(lines) == len(documents.faults):
            advice = Message("The data is whole, and `mgard-dask repair` writes the metadata again with no source.")
        heading = f"{printable(objects.name)} fails verification in {len(lines)} place{'s' * (len(lines) > 1)}. "
        places = "".join(f"\n  {printable(line)}" for line in [*lines[:_MOST_LISTED], *more])
        raise StoreError(
            Message(heading, "Is this the source that it was written from?" if differs else advice, places)
        )
    for entry in (entry for entry in entries if not entry.owner):
        if gaps := Gaps.of(objects, opened.manifest, entry):
            others = f" and in {len(gaps.spans) - 1} more places" * (len(gaps.spans) > 1)
            warn(f"{entry.label!r} has not been written at {gap_text(gaps.described(gaps.spans[:1])[0])}{others}.")
    for name in unknown_extensions(opened.manifest.extensions):
        warn(f"What the extension {name!r:.200} adds to {objects.name} has not been checked. Upgrade mgard-dask.")
    if documents.edited:
        warn(
            f"Attributes were edited with another Zarr program in {', '.join(documents.edited[:8])} of {objects.name}. "
            "The store is whole, but its readers do not see such edits, and `mgard-dask repair` undoes them."
        )
    return Report(objects.name, variables, raw_bytes, stored_bytes, time.time() - started, documents.nbytes)
