"""`compress`, which writes a dataset to a new store or into an existing one."""

import functools
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from dask.delayed import Delayed
from xarray import DataArray

from mgard_dask.dataset.inputs import Data, Inputs
from mgard_dask.dataset.report import Report, variable_report
from mgard_dask.dataset.write.adding import plan_addition
from mgard_dask.dataset.write.append import check_append_dim, plan_append
from mgard_dask.dataset.write.meshes import inputs_with_mesh
from mgard_dask.dataset.write.plan import draft_job
from mgard_dask.dataset.write.region import plan_region
from mgard_dask.dataset.write.repairing import plan_repair
from mgard_dask.dataset.write.surprises import warn_of_surprises
from mgard_dask.errors import Message, Option, OptionError
from mgard_dask.parallel.change import Change, execute
from mgard_dask.parallel.resuming import plan_write
from mgard_dask.settings.keywords import DEFAULT_PROJECTOR, CompressOptions, PerVariable, Region, Tiers
from mgard_dask.settings.modes import Mode, mode_of
from mgard_dask.settings.options import Options
from mgard_dask.store.chunks import stored_bytes
from mgard_dask.store.documents import document_bytes
from mgard_dask.store.format.manifest import Manifest
from mgard_dask.store.metadata import Metadata, is_empty
from mgard_dask.store.objects import Objects
from mgard_dask.store.stats import Stats
from mgard_dask.store.target import Target, existing_store, find_target


def target_for(objects: Objects, inputs: Inputs, options: Options) -> Target:
    """Return the place that the options ask to write, or raise if it is not fit for that."""
    mode, resume = mode_of(options), bool(options.get("resume"))
    if mode is Mode.ADD and is_empty(objects.uncached):
        reason = f" is not allowed: there is no store at {objects.name} to add to."
        raise OptionError(Option("mode", options.get("mode")), reason)
    is_new = mode in (Mode.NEW, Mode.REPLACE)
    if mode is Mode.APPEND and options.has_a_bound:  # The first of a series of appends begins the store.
        is_new = not Metadata.of(objects).committed(objects.name) and (resume or is_empty(objects.uncached))
    if mode is Mode.NEW and options.get("group") and not resume and Metadata.of(objects).committed(objects.name):
        raise FileExistsError(Message(f"{objects.name} exists. Add a group to it with ", Option("mode", "a"), "."))
    if not is_new:
        return existing_store(objects, resume, is_shared=mode is Mode.REGION)
    inputs.refuse_as_target(objects, is_replaced=mode is Mode.REPLACE or resume)
    return find_target(objects, mode is Mode.REPLACE, resume)


def _plan(target: Target, inputs: Inputs, options: Options) -> Change:
    mode = mode_of(options)
    if target.committed is not None:
        planners = {Mode.ADD: plan_addition, Mode.APPEND: plan_append, Mode.REGION: plan_region}
        return planners.get(mode, plan_repair)(target, inputs, options)
    job = draft_job(inputs, options)
    if mode is Mode.APPEND:
        check_append_dim(target.objects, job.draft, options.get("append_dim"))
    return plan_write(target, job)


def _conclude(
    objects: Objects,
    counts: Mapping[str, int],
    before: Manifest | None,
    started: float,
    manifest: Manifest,
    tallies: Mapping[str, Stats],
) -> Report:
    variables, old_entries = {}, before.by_label() if before else {}
    for entry in manifest.variables:
        is_listed = entry.array.settings.bounds.kinds or not (entry.is_coordinate or entry.owner)
        if is_listed and (tally := tallies.get(entry.array.node)) is not None:
            variables[entry.label] = variable_report(entry, tally, counts[entry.array.node])
            warn_of_surprises(entry, tally, counts[entry.array.node], old_entries.get(entry.label))
    hidden = {entry.array.node for entry in manifest.variables if entry.owner}
    raw_bytes = sum(count for node, count in counts.items() if node not in hidden)
    # Of a store that was there before, only what this job has added counts.
    overhead = max(document_bytes(manifest) - (document_bytes(before) if before else 0), 0)
    old = before.arrays() if before else {}
    weights = [array.weights for _, array in manifest.compressed() if array.weights and array.node not in old]
    total = sum(tally.stored.total() for tally in tallies.values()) + sum(
        stored_bytes(objects, each) for each in weights
    )
    return Report(objects.name, variables, raw_bytes, total + overhead, time.time() - started, overhead)


@overload
def compress(
    data: Data, store: Any, *, compute: Literal[True] = True, **options: Unpack[CompressOptions]
) -> Report: ...
@overload
def compress(data: Data, store: Any, *, compute: Literal[False], **options: Unpack[CompressOptions]) -> Delayed: ...
@overload
def compress(data: Data, store: Any, *, compute: bool, **options: Unpack[CompressOptions]) -> Report | Delayed: ...
def compress(
    data: Data,
    store: Any,
    *,
    abs_error: PerVariable[Tiers | DataArray] = None,
    range_rel_error: PerVariable[Tiers] = None,
    point_rel_error: PerVariable[float] = None,
    rms_error: PerVariable[float] = None,
    sobolev_error: PerVariable[tuple[float, float]] = None,
    mean_error: PerVariable[tuple[Any, float]] = None,
    exact: PerVariable[Sequence[float]] = None,
    thresholds: PerVariable[Sequence[float]] = None,
    plain: bool | str | Sequence[str] = False,
    projector: str = DEFAULT_PROJECTOR,
    order: int | str = "auto",
    stencil: str = "auto",
    dims: Sequence[str] | None = None,
    levels: int | None = None,
    tile: Mapping[str, int] | None = None,
    access: str = "auto",
    mesh: Any = "auto",
    group: str | None = None,
    mode: str | None = None,
    resume: bool = False,
    append_dim: str | None = None,
    region: Region | None = None,
    compute: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> Report | Delayed:
    """Compress a Dataset, DataArray or DataTree into a store, under bounds that are checked for every value.

    A bound is one value for all floating-point data variables, or a mapping by name in which "*" stands for the
    others. In a tree a name may be a path, a bare name or a pattern such as "*/tas". A variable may have several
    bounds, and one without any is stored losslessly. Dask's current scheduler runs it.

    A store keeps the settings of its first write. Later writes may repeat them, and are refused if they ask for others.

    Parameters
    ----------
    store : a path, an fsspec URL or a Zarr store.
    abs_error : every value comes back within this; 0 is lossless. A descending list makes precision tiers. A
        DataArray over some of the variable's dimensions gives each value a bound of its own.
    range_rel_error : the same, as a fraction of the variable's finite maximum minus its minimum.
    point_rel_error : every value within this fraction of itself; zeros and signs are exact.
    rms_error : a bound on the root mean square error.
    sobolev_error : (s, tolerance), a bound on the error's multilevel Sobolev norm.
    mean_error : (weights, tolerance), a bound on the weighted mean of each slice's error. Weights are a
        DataArray, an array, the name of a variable, "coslat" or "uniform".
    exact : values that come back as they are, such as [0.0].
    plain : standard Zarr codecs in place of the exact coder: True for all lossless variables, or names. A variable
        that is named is lossless whatever its bounds.
    thresholds : every value stays on its side of each, and equal to it where it was equal.
    projector : "dg", "cg", "interpolation", or "auto" for the smallest of these and the regression coder.
    order, stencil : the predictor's order, and "element" or "centered". Both are tuned by default.
    dims, levels : what is coarsened, by default the horizontal dimensions, and how often.
    tile : lengths by dimension, for those that should not be automatic.
    access : "maps" or "series" picks tiles that make that way of reading quick, at some cost in size.
    mesh : where cells lie that have no grid. "auto" looks in the data, a Dataset or a path gives a grid file, whose
        positions become coordinates, and False codes the cells as a line.
    group : the path in the store that the data goes to, by default its root.
    mode : "w" replaces one of our stores, once the new one is whole, and "a" adds variables to it. By default an
        existing target is refused.
    resume : finish or repair a store from the same source and settings.
    append_dim : extend a store along this dimension, with the settings and absolute bounds that it has. Given a
        bound, it begins a store that is not there yet.
    region : replace or fill steps of a store, and leave all others as they are. "auto" finds them by the data's
        coordinate. `{"time": slice(24, 48)}` gives positions, as whole numbers and booleans do for `isel`. Anything
        else is for `sel`. Several jobs may write regions of one store at once.
    compute : with False, return a Dask `Delayed` that does the work and gives the report.
    storage_options : for fsspec, with a URL.

    Returns
    -------
    A `Report` of sizes, measured errors and times.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": (("y", "x"), np.linspace(270, 300, 1200).reshape(30, 40))})
    >>> compress(ds, {}, abs_error=0.01)["t"].max_error <= 0.01
    True
    """
    options, started = Options.parse(locals()), time.time()
    inputs = inputs_with_mesh(data, options)
    target = target_for(Objects(store, storage_options), inputs, options)
    with target.locked():
        change = _plan(target, inputs, options)
        sizes = {node: source.nbytes for node, source in change.sources.items()}
        before = None if change.mends_documents else target.committed  # A repair reports on the whole store.
        return execute(change, functools.partial(_conclude, target.objects, sizes, before, started), compute)
