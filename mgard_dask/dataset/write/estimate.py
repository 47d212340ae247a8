"""Estimates a compression job's output size, tasks and memory from its plan and a small sample. Nothing is written."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.pointwise import AbsoluteBound
from mgard_dask.coding.mesh.points import in_degrees
from mgard_dask.coding.streams import stream_names
from mgard_dask.coding.tuning import patch_windows
from mgard_dask.dataset.inputs import Data, Inputs
from mgard_dask.dataset.report import Report
from mgard_dask.dataset.tables import Tabular, format_bytes
from mgard_dask.dataset.write.compress import compress
from mgard_dask.dataset.write.meshes import inputs_with_mesh
from mgard_dask.dataset.write.plan import asked_for, draft_job
from mgard_dask.parallel import planning
from mgard_dask.parallel.resuming import Job
from mgard_dask.settings.options import Asked, Options
from mgard_dask.settings.variable import BOUND_OPTIONS, EXACT, THRESHOLDS, VariableSettings
from mgard_dask.store.format.manifest import Compressed, Variable
from mgard_dask.store.format.records import RECORDS, is_sharded

_SAMPLE_VALUES = 1 << 24  # For all variables together.
_FEWEST_VALUES = 1 << 16
_WINDOWS = 3
_LIMITS = "\0limits"  # Added to a label, the key of the sample of a bound that varies.


@dataclass(frozen=True)
class Plan:
    inputs: Inputs
    options: Options
    job: Job


def plan(data: Data, keywords: Mapping[str, Any]) -> Plan:
    """Plan a job from the keywords of `compress`. Automatic tile sizes suit the workers present during this call."""
    inputs = inputs_with_mesh(data, options := Options.parse(keywords))
    return Plan(inputs, options, draft_job(inputs, options))


def _pieces(entry: Variable) -> tuple[tuple[int, ...], list[int], int]:
    """Return the axes in working order, the tile or chunk shape in that order, and the count of uncoarsened axes."""
    if isinstance(array := entry.array, Compressed):
        tiling = array.tiling
        return tiling.axes, list(map(min, tiling.tile, tiling.shape)), tiling.others
    return tuple(range(len(array.shape))), list(map(min, array.chunks, array.shape)), len(array.shape)


def _windows(entry: Variable, budget: int) -> list[tuple[slice, ...]]:
    """Return the regions to sample, with their axes in working order.

    Each lies within one tile, so that it costs no more to read than one task does.
    """
    axes, tile, others = _pieces(entry)
    shape, lengths = [entry.array.shape[axis] for axis in axes], list(tile)
    if math.prod(shape) == math.prod(tile) <= budget:
        return [tuple(slice(0, n) for n in shape)]
    if isinstance(entry.array, Compressed) and entry.array.mesh:
        return patch_windows(shape, tile, budget)[-1:]
    while math.prod(lengths) > budget // _WINDOWS:
        # Shorten axes such as time before cutting the maps, but keep a few steps to show how alike the maps are.
        axis = max(range(len(lengths)), key=lambda i: lengths[i] * (128 if i < others else 1) * (lengths[i] > 1))
        lengths[axis] = (lengths[axis] + 1) // 2
    windows = []
    for number in range(_WINDOWS):
        shares = [((number + axis) % _WINDOWS + 0.5) / _WINDOWS for axis in range(len(shape))]
        places = [int(share * (n - length + 1)) for share, n, length in zip(shares, shape, lengths, strict=True)]
        starts = [min(at, at // t * t + t - length) for at, t, length in zip(places, tile, lengths, strict=True)]
        windows.append(tuple(slice(start, start + length) for start, length in zip(starts, lengths, strict=True)))
    return windows


def read_sample(planned: Plan, values: int = _SAMPLE_VALUES) -> dict[str, NDArray]:
    """Read each variable's windows and stack them along a new first axis. The result is keyed by variable label."""
    entries = [entry for entry in planned.job.draft.variables if math.prod(entry.array.shape)]
    total, samples = sum(math.prod(entry.array.shape) for entry in entries), {}
    for entry in entries:
        budget = max(values * math.prod(entry.array.shape) // total, _FEWEST_VALUES)
        source, axes = planned.job.sources[entry.array.node], _pieces(entry)[0]
        source = source.for_tiles(entry.array) if isinstance(entry.array, Compressed) else source
        regions = [tuple(window[i] for i in np.argsort(axes)) for window in _windows(entry, budget)]
        # One at a time, because a window may read as much of the source as a task does.
        parts = [np.asarray(source.window(region).compute()) for region in regions]
        samples[entry.label] = np.stack([(source.to_stored or np.asarray)(part).transpose(axes) for part in parts])
        if "limits" in source.beside:
            limits = [source.window_beside("limits", region).compute().transpose(axes) for region in regions]
            samples[entry.label + _LIMITS] = np.stack(limits)
    return samples


def _positions(planned: Plan, entry: Variable, dim: str) -> dict[str, xr.Variable]:
    """Those of the patch that is sampled, if the variable is on a mesh."""
    array, cells = entry.array, planned.job.sources[entry.array.node].cells
    if cells is None or not isinstance(array, Compressed) or array.mesh is None:
        return {}
    span = _windows(entry, 0)[0][-1]
    east, north = in_degrees(cells.points_in(span.start, span.stop, array.sorted_by))
    return {
        f"{dim}_{name}": xr.Variable(dim, each, {"units": "degrees"}) for name, each in (("lon", east), ("lat", north))
    }


def _compress_sample(planned: Plan, samples: Mapping[str, NDArray], asked: Mapping[str, Asked]) -> Report:
    """Run `compress` on the samples, with each window as a tile. The report names the variables v0, v1 and so on."""
    variables, dims, plain = {}, [], []
    tile: dict[str, int] = {}
    keywords: dict[str, dict[str, Any]] = {"abs_error": {}}
    for number, entry in enumerate(planned.job.draft.variables):
        if (values := samples.get(entry.label)) is None:
            continue
        name, others = f"v{number}", _pieces(entry)[2]
        own = [f"{name}_{axis}" for axis in range(values.ndim)]
        marks = entry.array.bounds if isinstance(entry.array, Compressed) else Bounds()
        packing = dict(zip(("scale_factor", "add_offset"), entry.array.packing or (), strict=False))
        variables[name] = xr.Variable(
            own, values, {"missing_value": list(marks.fill), "valid_range": marks.valid}, packing
        )
        plain += [] if isinstance(entry.array, Compressed) or entry.array.exact else [name]
        dims += own[1 + others :]
        variables |= _positions(planned, entry, own[-1])
        tile |= dict(zip(own, (1, *values.shape[1:]), strict=True))
        is_lossy = isinstance(entry.array, Compressed)
        wanted = VariableSettings.of(asked[entry.label]).options() if is_lossy else {AbsoluteBound.option: 0}
        for option in wanted.keys() & {*BOUND_OPTIONS, EXACT, THRESHOLDS}:  # A bound on means gets uniform weights.
            keywords.setdefault(option, {})[name] = wanted[option]
        if marks.varies:
            limits = samples[entry.label + _LIMITS]
            varying = (dim for dim, length in zip(own, limits.shape, strict=True) if length > 1 or dim == own[0])
            keywords["abs_error"][name] = xr.DataArray(
                limits.reshape(len(limits), *(n for n in limits.shape[1:] if n > 1)), dims=list(varying)
            )
    choices = {name: planned.options.get(name) for name in ("projector", "order", "stencil")}
    settings: dict[str, Any] = {"dims": dims, "levels": planned.job.draft.levels, "tile": tile, **choices, **keywords}
    with dask.config.set(scheduler="threads"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"'v\d+' ")  # The job itself will warn, with the real name.
        return compress(xr.Dataset(variables), MemoryStore(), plain=plain, **settings)


def _counts(planned: Plan, entry: Variable) -> dict[str, int]:
    """Count a variable's tiles, tasks, objects and memory from shapes. A terabyte's graph is too slow to build."""
    array, source = entry.array, planned.job.sources[entry.array.node]
    chunk, itemsize = list(map(int, _pieces(entry)[1])), source.data.dtype.itemsize
    shape = planning.Shape(entry.dims, array.shape, itemsize, source.chunks)
    reads = math.prod(source.data.numblocks) if source.is_dask else 0
    if not isinstance(array, Compressed):
        chunks = math.prod(array.counts)
        per_value = planning.bytes_per_exact_value(itemsize) if array.exact else 3 * itemsize
        memory = math.prod(chunk) * per_value + (shape.source_bytes(chunk) if chunks else 0)
        tasks = chunks if chunks < 2 and not reads else 2 * chunks + reads + -(-chunks // 64)
        return {"tiles": chunks, "tasks": tasks, "objects": chunks, "task_bytes": memory}
    tiling = array.tiling
    tiles = math.prod(tiling.counts)
    shards = math.prod(-(-count // size) for count, size in zip(tiling.counts, tiling.shard, strict=True))
    halo_axes = sum(count > 1 for count in tiling.counts[tiling.others :]) * tiling.halo
    one_pass = reads + 2 * tiles + shards
    tasks = one_pass * (2 if array.settings.range_shares else 1) + tiles * 2**halo_axes * bool(halo_axes)
    names = [RECORDS, *stream_names(tiling.levels)]
    objects = array.bounds.tiers * sum(
        shards if name == RECORDS or is_sharded(array, name) else tiles for name in names
    )
    memory = planning.task_bytes(shape, tiling, array.bounds)
    return {"tiles": tiles, "tasks": tasks, "objects": objects, "task_bytes": memory}


@dataclass(frozen=True, repr=False)
class Estimate(Tabular):
    """The result of a dry run.

    Totals include the coordinates. `tasks` is approximate, and `objects` is an upper limit that leaves out metadata.
    """

    raw_bytes: int
    estimated_bytes: int
    sampled_bytes: int
    tiles: int
    tasks: int
    objects: int
    task_bytes: int
    range_from_sample: bool
    variables: dict[str, dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _table(self) -> tuple[str, Sequence[Sequence[str]]]:
        rows = [["variable", "raw", "estimated", "tile", "tiles", "tasks", "objects", "memory per task"]]
        for name, each in [*self.variables.items(), ("total", self.to_dict())]:
            sizes = [format_bytes(each[key]) for key in ("raw_bytes", "estimated_bytes")]
            tile = ",".join(f"{dim}={n}" for dim, n in each.get("tile", {}).items())
            counts = [str(each[key]) for key in ("tiles", "tasks", "objects")]
            rows.append([name, *sizes, tile, *counts, format_bytes(each["task_bytes"])])
        ratio = f", ratio {self.raw_bytes / self.estimated_bytes:.1f}" if self.estimated_bytes else ""
        sizes_line = f"{format_bytes(self.raw_bytes)} would take about {format_bytes(self.estimated_bytes)}{ratio}"
        return f"Dry run, nothing written: {sizes_line}", rows

    def __repr__(self) -> str:
        basis = f"Sizes come from a sample of {format_bytes(self.sampled_bytes)}"
        basis += ", and so does the range for relative bounds." if self.range_from_sample else "."
        return f"{super().__repr__()}\n{basis} Tasks are approximate, and objects an upper limit."


def estimated_bytes(planned: Plan, samples: Mapping[str, NDArray], asked: Mapping[str, Asked]) -> dict[str, int]:
    """For each variable that has a sample."""
    measured = _compress_sample(planned, samples, asked).variables if samples else {}
    return {
        entry.label: measured[f"v{number}"].stored_bytes * math.prod(entry.array.shape) // samples[entry.label].size
        for number, entry in enumerate(planned.job.draft.variables)
        if entry.label in samples
    }


def estimate(planned: Plan) -> Estimate:
    asked, rows = asked_for(planned.inputs, planned.options), dict[str, dict[str, Any]]()
    sizes = estimated_bytes(planned, samples := read_sample(planned), asked)
    for entry in planned.job.draft.variables:
        size, (axes, tile, _) = math.prod(entry.array.shape), _pieces(entry)
        rows[entry.label] = {
            "raw_bytes": 0 if entry.owner else size * planned.job.sources[entry.array.node].data.dtype.itemsize,
            "estimated_bytes": sizes.get(entry.label, 0),
            "tile": {dim: tile[axes.index(axis)] for axis, dim in enumerate(entry.dims)},
        } | _counts(planned, entry)
    summed = ("raw_bytes", "estimated_bytes", "tiles", "tasks", "objects")
    shown = [
        each.label
        for each in planned.job.draft.variables
        if each.array.settings.bounds.kinds or not (each.is_coordinate or each.owner)
    ]
    return Estimate(
        **{key: sum(row[key] for row in rows.values()) for key in summed},
        sampled_bytes=sum(sample.nbytes for sample in samples.values()),
        task_bytes=max((row["task_bytes"] for row in rows.values()), default=0),
        range_from_sample=any(array.settings.range_shares for _, array in planned.job.draft.compressed()),
        variables={label: rows[label] for label in shown},
    )


def ratios(array: xr.DataArray, option: str, bounds: Sequence[float], keywords: Mapping[str, Any]) -> list[tuple]:
    """Return (absolute bound, compression ratio on a sample) for each of `bounds`, which are values of `option`."""
    if np.ndim(bounds) != 1 or not len(bounds) or not min(bounds) > 0:
        raise ValueError(f"bounds={bounds!r} is not a list of positive numbers. Try [1, 0.1, 0.01].")
    if array.dtype.kind != "f" or not array.ndim or not array.size:
        raise ValueError(f"The array holds {array.dtype} of shape {array.shape}, which is stored losslessly.")
    name = "".join(map(str, [*array.dims, *array.coords, "_"]))  # A name that no dimension or coordinate has.
    planned = plan(array.to_dataset(name=name), {**keywords, option: {name: bounds[0]}})
    samples, results = {name: read_sample(planned)[name]}, []
    for bound in sorted(bounds):
        (each,) = _compress_sample(
            planned, samples, asked_for(planned.inputs, Options.parse({option: {name: bound}}))
        ).variables.values()
        if not each.bounds["abs_error"]:
            raise ValueError("The sample is constant, so it has no range to take bounds from. Give bounds.")
        results.append((each.bounds["abs_error"], each.ratio))
    return results
