"""The first pass of a job: ranges and tuning, which turn a draft manifest into the real one."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.special import Survey, merge_surveys, survey
from mgard_dask.coding.tuning import Choices, sample_windows, tune
from mgard_dask.parallel.graphs import covered_shards, over_tiles
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.steps import Call, Step
from mgard_dask.store.manifest import Compressed, Manifest, Plain
from mgard_dask.store.plain import values_checksum
from mgard_dask.store.tiling import Index


@dataclass(frozen=True)
class Job:
    """What to write. Sources are by node; a variable without one is left as it is."""

    draft: Manifest  # Schemes, and bounds given as shares of a range, are still open.
    sources: Mapping[str, Source]
    range_shares: Mapping[str, tuple[float, ...]]
    choices: Choices
    coordinates: str  # A digest of the coordinates, to know the source again.

    def arrays(self, manifest: Manifest) -> list[tuple[Plain | Compressed, Source]]:
        arrays = [variable.array for variable in manifest.variables]
        return [(array, self.sources[array.node]) for array in arrays if array.node in self.sources]


@dataclass(frozen=True)
class Settled:
    array: Compressed
    sample_checksum: int


def _survey_tile(fills: tuple[float, ...], tile: Index, values: NDArray) -> Survey:
    return survey(values, fills)


def _settle(
    array: Compressed,
    shares: tuple[float, ...],
    choices: Choices,
    windows: Sequence[NDArray],
    surveys: Sequence[Survey],
) -> Settled:
    bounds = array.bounds
    if shares:
        low, high, _ = merge_surveys(surveys)
        spans = [share * (high - low) if high - low < math.inf else share * high - share * low for share in shares]
        spans = [min(span, np.finfo(float).max) if low < high else 0.0 for span in spans]
        bounds = dataclasses.replace(bounds, absolute=tuple(np.minimum(spans, bounds.absolute).tolist()))
    samples = [np.ascontiguousarray(window.transpose(array.tiling.axes), array.data_type) for window in windows]
    scheme = tune(samples, array.tiling.depths, bounds, choices)
    checksum = sum(map(values_checksum, samples))
    return Settled(dataclasses.replace(array, bounds=bounds, scheme=scheme), checksum)


def sample_tasks(array: Compressed, source: Source) -> list[Step]:
    tiling = array.tiling
    windows = sample_windows(tiling.shape, tiling.tile, tiling.others)
    return [source.window(tuple(window[i] for i in np.argsort(tiling.axes))) for window in windows]


def settle_tasks(job: Job, stage: Stage) -> list[Step]:
    """One for each compressed variable, giving its `Settled`."""
    tasks = []
    for _, array in job.draft.compressed():
        source, shares = job.sources[array.node], job.range_shares.get(array.node, ())
        shards = covered_shards(array.tiling, source) if shares else []
        surveys = over_tiles(array, source, shards, Call(_survey_tile, array.bounds.fill), merge_surveys, stage)
        tasks.append(Call(_settle, array, shares, job.choices).on(sample_tasks(array, source), surveys))
    return tasks
