"""Checks a store in parallel, alone or against its source."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import NDArray

from mgard_dask.coding.settings import Beside
from mgard_dask.parallel.graphs import covered_chunks, over_chunks, over_tiles
from mgard_dask.parallel.progress import Stage, notify
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import Call, Work
from mgard_dask.store.checking import Finding, check_chunk, check_shard, compare_tile
from mgard_dask.store.fetching import Fetcher
from mgard_dask.store.format.lossless import values_checksum
from mgard_dask.store.format.manifest import Compressed, Plain
from mgard_dask.store.format.records import shard_checksum
from mgard_dask.store.format.runs import shards_in_use
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects
from mgard_dask.store.stats import merge_stats


def merge_findings(findings: Sequence[Finding]) -> Finding:
    faults = {index: fault for finding in findings for index, fault in finding.faults.items()}
    tally, differs = merge_stats(each.tally for each in findings), any(each.differs for each in findings)
    return Finding(faults, tally, differs, frozenset(tile for each in findings for tile in each.whole_shards))


def _check_shard(objects: Objects, array: Compressed, topic: str | None, shard: Index) -> Finding:
    finding = check_shard(objects, array, shard)
    for _ in array.tiling.tiles_in(shard) if topic else ():
        notify(topic, 0)
    return finding


def _check_chunks(objects: Objects, array: Plain, chunks: Sequence[Index]) -> Finding:
    return merge_findings([check_chunk(objects, array, index) for index in chunks])


def check_shards(objects: Objects, array: Compressed, shards: Sequence[Index], stage: Stage) -> Work:
    """A `Finding` for each shard."""
    stage.expect(array.tiling, shards)
    return [Call(_check_shard, objects, array, stage.topic, shard).on() for shard in shards]


def check_chunks(objects: Objects, array: Plain, source: Source | None) -> Work:
    """A `Finding` for each batch of chunks."""
    if source is not None:
        return over_chunks(
            array, source, covered_chunks(array, source), Call(check_chunk, objects, array), merge_findings
        )
    chunks = list(itertools.product(*map(range, array.counts)))
    return [Call(_check_chunks, objects, array, chunks[i : i + 64]).on() for i in range(0, len(chunks), 64)]


def compare_tiles(objects: Objects, array: Compressed, source: Source, stage: Stage) -> Work:
    """A `Finding` with the true errors for each shard."""
    action = Call(compare_tile, Fetcher(objects, array))
    return over_tiles(array, source, shards_in_use(array), action, merge_findings, stage)


def _tile_checksum(tile: Index, values: NDArray, _: Beside) -> int:
    return values_checksum(values)


def source_checksums(array: Compressed, source: Source, shards: Sequence[Index], stage: Stage) -> Work:
    """For each shard, the checksum that it has if it was made from this source."""
    return over_tiles(array, replace(source, beside={}), shards, _tile_checksum, shard_checksum, stage)
