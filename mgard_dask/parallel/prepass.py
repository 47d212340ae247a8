"""The first pass of a job: ranges and tuning, which turn a draft manifest into the real one."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RangeBound
from mgard_dask.coding.bounds.varying import for_trials
from mgard_dask.coding.mesh.cells import Patch
from mgard_dask.coding.missing import Survey, merge_surveys, survey
from mgard_dask.coding.settings import Beside
from mgard_dask.coding.tuning import line_or_mesh, patch_windows, sample_windows, tile_windows, tune
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.graphs import covered_shards, over_tiles
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import Call, Deferred, Work, built, known
from mgard_dask.store.format.lossless import values_checksum
from mgard_dask.store.format.manifest import Compressed, Manifest, with_arrays
from mgard_dask.store.format.tiling import Index


@dataclass(frozen=True)
class Settled:
    array: Compressed
    sample_checksum: int


def unsettled(manifest: Manifest, sources: Mapping[str, Source]) -> list[Compressed]:
    return [array for _, array in manifest.compressed() if not array.is_tuned and array.node in sources]


def with_settled(manifest: Manifest, settled: Sequence[Settled]) -> Manifest:
    """Give the arrays that are still untuned what the prepass has found. The first job to do so chooses for all."""
    found, arrays = {each.array.node: each.array for each in settled}, []
    for _, array in manifest.compressed():
        if not array.is_tuned and (tuned := found.get(array.node)):
            array = array.with_bounds(replace(array.bounds, kinds=tuned.bounds.kinds))
            arrays.append(replace(array, scheme=tuned.scheme, mesh=tuned.mesh, is_tuned=True))
    return with_arrays(manifest, arrays)


def _survey_tile(bounds: Bounds, tile: Index, values: NDArray, _: Beside) -> Survey:
    return survey(values, bounds)


def _settle(
    array: Compressed,
    patches: Sequence[Patch],
    windows: Sequence[NDArray],
    tiles: Sequence[NDArray],
    of_patches: Sequence[NDArray],
    limits: Sequence[NDArray],
    surveys: Sequence[Survey],
) -> Settled:
    bounds, mesh = array.bounds, array.mesh
    if shares := array.settings.range_shares:
        low, high, _ = merge_surveys(surveys)
        bounds = bounds.with_bound(RangeBound(shares).resolve(low, high, AbsoluteBound(bounds.absolute_tiers)))
    samples, tiles, of_patches = (
        [np.ascontiguousarray(window.transpose(array.tiling.axes), array.data_type) for window in each]
        for each in (windows, tiles, of_patches)
    )
    limits, typical = for_trials([each.transpose(array.tiling.axes) for each in limits], bounds)
    scheme = tune(samples, array.tiling.depths, bounds, array.settings.choices, () if limits else tiles, limits)
    if patches:
        scheme = line_or_mesh(scheme, list(zip(of_patches, patches, strict=True)), array.tiling.levels, typical)
        mesh = mesh if scheme.is_mesh or array.sorted_by else None
    checksum = sum(map(values_checksum, samples))
    return Settled(replace(array.with_bounds(bounds), scheme=scheme, mesh=mesh, is_tuned=True), checksum)


def _patch_windows(array: Compressed, source: Source) -> list[tuple[slice, ...]]:
    shape = tuple(source.data.shape[axis] for axis in array.tiling.axes)
    return patch_windows(shape, array.tiling.tile) if array.mesh and source.cells else []


def _patches(array: Compressed, source: Source) -> Iterator[Patch]:
    """With their points, since tuning comes before the positions are in the store."""
    for *_, cells in _patch_windows(array, source):
        assert source.cells is not None
        span = cells.start, cells.stop, array.sorted_by
        yield Patch(source.cells.digest, span, functools.partial(np.asarray, source.cells.points_in(*span)))


def _samples(array: Compressed, source: Source) -> Iterator[list[Deferred]]:
    tiling, source = array.tiling, source.for_tiles(array)
    shapes = tuple(source.data.shape[axis] for axis in tiling.axes), tiling.tile, tiling.others
    choices = array.settings.choices
    for windows in (sample_windows(*shapes), tile_windows(*shapes, choices), _patch_windows(array, source)):
        yield [source.window(tuple(window[i] for i in np.argsort(tiling.axes))) for window in windows]
    regions = (tuple(window[i] for i in np.argsort(tiling.axes)) for window in sample_windows(*shapes))
    yield [source.window_beside("limits", region) for region in regions] if array.bounds.varies else []


def _surveys(array: Compressed, source: Source, stage: Stage) -> Work:
    if not array.settings.range_shares:
        return []
    shards, survey_tile = covered_shards(array.tiling, source), Call(_survey_tile, array.bounds)
    return over_tiles(array, replace(source, beside={}), shards, survey_tile, merge_surveys, stage)


def _settle_task(array: Compressed, source: Source, surveys: Sequence[Deferred]) -> Deferred:
    return Call(_settle, array, list(_patches(array, source))).on(*_samples(array, source), surveys)


def settle_tasks(arrays: Sequence[Compressed], sources: Mapping[str, Source], stage: Stage) -> list[Deferred]:
    """Return a task for each array, which gives its `Settled`."""
    pairs = [(array, sources[array.node]) for array in arrays]
    return [_settle_task(array, source, built(_surveys(array, source, stage))) for array, source in pairs]


def settle(arrays: Sequence[Compressed], sources: Mapping[str, Source], label: str) -> list[Settled]:
    """Return the results of `settle_tasks`, with the ranges found in waves."""
    stage = Stage(label)
    work = {array.node: _surveys(array, sources[array.node], stage) for array in arrays}
    surveys = compute_all(work, stage, merge_surveys)
    tasks = [_settle_task(array, sources[array.node], list(map(known, surveys[array.node]))) for array in arrays]
    return compute_all({"": tasks}, Stage(""))[""]
