"""The main job."""

import functools
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mgard_dask.labeled.appending import draft_append
from mgard_dask.labeled.drafting import draft_job
from mgard_dask.labeled.inputs import Data, Inputs
from mgard_dask.labeled.options import BOUND_NAMES, parse_options
from mgard_dask.labeled.report import Report, variable_report
from mgard_dask.parallel.compressing import run_job
from mgard_dask.store.manifest import Manifest
from mgard_dask.store.objects import Objects
from mgard_dask.store.tally import Tally
from mgard_dask.store.target import find_target

_Tiers = float | Sequence[float]


def _conclude(
    store: str, counts: Mapping[str, int], started: float, manifest: Manifest, tallies: Mapping[str, Tally]
) -> Report:
    bounded = {label for option in BOUND_NAMES for label in manifest.request.get(option, ())}
    variables = {}
    for entry in manifest.variables:
        if (tally := tallies.get(entry.array.node)) is not None and (entry.label in bounded or not entry.is_coordinate):
            variables[entry.label] = variable_report(entry, tally, counts[entry.array.node])
            if tally.fills:
                warnings.warn(
                    f"{entry.label!r} holds {', '.join(f'{fill:g}' for fill in sorted(tally.fills))}, taken for an "
                    "undeclared fill value: it is kept exactly and does not count in the range.",
                    stacklevel=2,
                )
    stored_bytes = sum(tally.stored.total() for tally in tallies.values())
    return Report(store, variables, sum(counts.values()), stored_bytes, time.time() - started)


def compress(
    data: Data,
    store: Any,
    *,
    abs_error: _Tiers | Mapping[str, _Tiers] | None = None,
    range_rel_error: _Tiers | Mapping[str, _Tiers] | None = None,
    point_rel_error: float | Mapping[str, float] | None = None,
    rms_error: float | Mapping[str, float] | None = None,
    sobolev_error: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None,
    mean_error: tuple[Any, float] | Mapping[str, tuple[Any, float]] | None = None,
    exact: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    projector: str = "dg",
    order: int | str = "auto",
    stencil: str = "auto",
    dims: Sequence[str] | None = None,
    levels: int | None = None,
    tile: Mapping[str, int] | None = None,
    mode: str | None = None,
    resume: bool = False,
    append_dim: str | None = None,
    compute: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Compress a Dataset, DataArray or DataTree into a store, under bounds that are checked for every value.

    A bound is one value for all floating-point data variables, or a mapping by name. A variable may have
    several, and one without any is stored losslessly. It runs on the current Dask scheduler.

    Parameters
    ----------
    store : a path, an fsspec URL or a Zarr store.
    abs_error : every value comes back within this; 0 is lossless. A descending list makes precision tiers.
    range_rel_error : the same, as a fraction of the variable's finite maximum minus its minimum.
    point_rel_error : every value within this fraction of itself; zeros and signs are exact.
    rms_error : a bound on the root mean square error.
    sobolev_error : (s, tolerance), a bound on the error's multilevel Sobolev norm.
    mean_error : (weights, tolerance), a bound on the weighted mean of each slice's error. Weights are a
        DataArray, an array, the name of a variable, "coslat" or "uniform".
    exact : values that come back as they are, such as [0.0].
    projector : "dg", "cg", "interpolation", or "auto" for the smaller of "dg" and "interpolation".
    order, stencil : the predictor's order, and "element" or "centered". Both are tuned by default.
    dims, levels : what is coarsened, by default the horizontal dimensions, and how often.
    tile : lengths by dimension, for those that should not be automatic.
    mode : "w" replaces one of our stores. By default an existing target is refused.
    resume : finish or repair a store from the same source and settings.
    append_dim : extend a store along this dimension, with the settings and absolute bounds that it has.
    compute : with False, return a Dask `Delayed` that does the work and gives the report.
    storage_options : for fsspec, with a URL.

    Returns
    -------
    A `Report` of sizes, measured errors and times.
    """
    started = time.time()
    given = (abs_error, range_rel_error, point_rel_error, rms_error, sobolev_error, mean_error, exact)
    bounds = dict(zip((*BOUND_NAMES, "exact"), given, strict=True))
    options = parse_options(bounds, projector, order, stencil, dims, levels, tile)
    if mode not in ((None, "w-", "w") if append_dim is None else (None, "a", "a-")):
        raise ValueError(
            f"mode={mode!r} is not allowed here: use 'w-' (the default) for a new store, 'w' to replace one, "
            "or 'a' together with append_dim."
        )
    inputs, objects = Inputs(data), Objects(store, storage_options)
    if append_dim is None:
        job, weights = draft_job(inputs, options)
        inputs.refuse_as_target(objects, is_replaced=mode == "w" or resume)
    target = find_target(objects, mode == "w", resume, append_dim is not None)
    if append_dim is not None and target.committed is not None:
        job, weights = draft_append(objects, target.committed, inputs, options, append_dim, resume), {}
    sizes = {node: source.nbytes for node, source in job.sources.items()}
    return run_job(target, job, weights, compute, functools.partial(_conclude, objects.name, sizes, started))
