"""Turns a dataset and options into a job. It reads coordinates and weights, and no data."""

import hashlib
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.coding.settings import MAX_EXACT, Bounds, Scheme
from mgard_dask.coding.tuning import Choices
from mgard_dask.errors import suggest
from mgard_dask.labeled import cf
from mgard_dask.labeled.attributes import encode_attributes
from mgard_dask.labeled.encoding import kept_encoding
from mgard_dask.labeled.inputs import Inputs, label_of, source_of
from mgard_dask.labeled.options import BOUND_NAMES, Options, is_lossless
from mgard_dask.labeled.values import Storage, describe
from mgard_dask.labeled.weights import resolve_weights
from mgard_dask.parallel import planning
from mgard_dask.parallel.settling import Job
from mgard_dask.parallel.source import Source, worker_memory
from mgard_dask.store.manifest import (
    Compressed,
    Group,
    Manifest,
    Plain,
    Variable,
    check,
    node_names,
    to_attribute,
)


def shape_of(variable: xr.Variable, source: Source) -> planning.Shape:
    return planning.Shape(tuple(map(str, variable.dims)), variable.shape, source.data.dtype.itemsize, source.chunks)


def choose_bounds(inputs: Inputs, options: Options) -> dict[str, dict[str, Any]]:
    """By label, the bounds that each variable has been given."""
    exact = {label_of(path, name) for path, each in inputs.with_inherited.items() for name in cf.exact_names(each)}
    means = options.bounds.get("mean_error") or {}
    # The bound on means is checked with the weights as they are, so a reader must get those.
    weights = [pair[0] for pair in (means.values() if isinstance(means, dict) else [means]) if isinstance(pair[0], str)]
    exact |= {label for label, (_, name) in inputs.places.items() if name in weights}
    floats = [label for label, each in inputs.variables.items() if each.dtype.kind == "f" and each.dtype.itemsize <= 8]
    return options.for_variables(inputs.variables, [label for label in floats if label not in exact])


def describe_request(
    options: Options, chosen: Mapping[str, Mapping[str, Any]], weights: Mapping[str, NDArray]
) -> dict[str, Any]:
    """The options as JSON, without those left to their defaults. Weights, which are by label, go in as a digest."""
    request: dict[str, Any] = {}
    for label, own in chosen.items():
        for option, value in own.items():
            if option == "mean_error":
                digest = hashlib.sha256(weights[label].tobytes()).hexdigest()[:16] if label in weights else None
                value = [digest, value[1]]
            request.setdefault(option, {})[label] = value
    request |= {
        "order": options.order,
        "stencil": options.stencil,
        "levels": options.levels,
        "tile": options.tile or None,
    }
    request |= {"projector": None if options.projector == "dg" else options.projector}
    request |= {"dims": None if options.dims is None else list(options.dims)}
    return {option: value for option, value in request.items() if value is not None and value != "auto"}


def find_weights(inputs: Inputs, chosen: Mapping[str, Mapping[str, Any]], dims: tuple[str, ...]) -> dict[str, NDArray]:
    return {
        label: resolve_weights(
            own["mean_error"][0],
            inputs.with_inherited[inputs.places[label][0]],
            [str(dim) for dim in inputs.variables[label].dims if dim in dims],
            label,
        )
        for label, own in chosen.items()
        if "mean_error" in own
    }


def _bounds(own: Mapping[str, Any], variable: xr.Variable) -> Bounds:
    """Where a share of the range applies, `absolute` is as yet only an upper limit."""
    declared = [np.ravel(variable.attrs[key]) for key in ("_FillValue", "missing_value") if key in variable.attrs]
    fills = {float(fill) for each in declared if each.dtype.kind in "fiu" for fill in each if np.isfinite(fill)}
    return Bounds(
        absolute=tuple(own.get("abs_error") or [sys.float_info.max] * len(own.get("range_rel_error", ()))),
        relative=own.get("point_rel_error"),
        rms=own.get("rms_error"),
        sobolev=tuple(own["sobolev_error"]) if "sobolev_error" in own else None,
        mean=own["mean_error"][1] if "mean_error" in own else None,
        exact=tuple(own.get("exact", ())),
        fill=tuple(sorted(fills))[:MAX_EXACT],
    )


def _zarr_attributes(variable: xr.Variable, storage: Storage) -> dict[str, str]:
    """Enough for a plain reader to label a lossless array, and nothing that would make it change a value."""
    labels = {key: variable.attrs.get(key) for key in ("long_name", "standard_name", "units")}
    texts = {
        key: text for key, text in labels.items() if type(text) is str and text.isprintable() and "since" not in text
    }
    return texts | storage.zarr_attributes


def _nodes(inputs: Inputs) -> dict[tuple[str, str], str]:
    """The node of each variable and child group, by group and name."""
    nodes = {("", ""): ""}
    for path, dataset in inputs.own.items():
        children = [other.rpartition("/")[2] for other in inputs.own if other and other.rpartition("/")[0] == path]
        parent = nodes[path.rpartition("/")[::2]] if path else ""
        for name, node in node_names([*children, *map(str, dataset.variables)]).items():
            nodes[path, name] = label_of(parent, node)
    return nodes


def _compressed(
    node: str,
    label: str,
    shape: planning.Shape,
    dtype: str,
    bounds: Bounds,
    options: Options,
    grid: tuple[tuple[str, ...], int],
    time: str | None,
) -> Compressed:
    per_thread, per_worker = worker_memory()
    most_values = int(min(planning.TILE_VALUES, 0.6 * per_thread / planning.bytes_per_value(shape.itemsize, bounds)))
    tiling = planning.plan_tiling(shape, *grid, options.tile, time, max(most_values, 1 << 16))
    if (needed := planning.task_bytes(shape, tiling, bounds)) > 2 * per_worker:
        raise ValueError(
            f"A tile of {label!r} with its source chunks needs about {needed / 1e6:.0f} MB, and a worker has "
            f"{per_worker / 1e6:.0f} MB. Give a smaller tile, smaller source chunks, or larger workers."
        )
    weights = None
    if bounds.mean is not None:
        area = tiling.shape[tiling.others :]
        chunks = planning.plan_chunks(planning.Shape(("",) * len(area), area, 8, None), {}, None)
        weights = Plain(f"{node}/weights", "float64", area, chunks)
    untuned = Scheme(across=((0,) * tiling.others,) * (tiling.levels + 1))
    return Compressed(node, dtype, tiling, bounds, untuned, weights)


def draft_job(inputs: Inputs, options: Options) -> tuple[Job, dict[str, NDArray]]:
    """The job, and the weights of its bounds on means by node."""
    if not any(options.bounds.get(option) not in (None, {}) for option in BOUND_NAMES):
        raise ValueError(
            "No error bound was given. Give abs_error, range_rel_error, point_rel_error, rms_error, sobolev_error "
            "or mean_error; abs_error=0 is lossless."
        )
    variables, chosen = inputs.variables, choose_bounds(inputs, options)
    known_dims = dict.fromkeys(str(dim) for variable in variables.values() for dim in variable.dims)
    for name in (*inputs.own, *variables, *known_dims):
        if re.search("[\ud800-\udfff]", name):  # JSON could write it, but not read it back.
            raise ValueError(f"The name {name!r} is not valid Unicode. Rename that group, variable or dimension.")
    for option, names in (("dims", options.dims or ()), ("tile", options.tile)):
        for dim in names:
            if dim not in known_dims:
                raise ValueError(f"{option} names {dim!r}, which is not a dimension. {suggest(dim, known_dims)}")
    bounded = [label for label in chosen if variables[label].ndim and variables[label].size]
    dims = options.dims
    if dims is None:
        dims = cf.horizontal_dims(list(inputs.with_inherited.values()), [variables[label] for label in bounded])
    storages = {label: describe(label, variable) for label, variable in variables.items()}
    sources = {label: source_of(variable, to_stored=storages[label].to_stored) for label, variable in variables.items()}
    shapes = {label: shape_of(variable, sources[label]) for label, variable in variables.items()}
    levels = planning.plan_levels([shapes[label] for label in bounded], dims, options.levels, options.tile)
    times = {path: cf.time_dims(dataset) for path, dataset in inputs.with_inherited.items()}
    nodes, entries = _nodes(inputs), []
    for label, variable in variables.items():
        (path, name), storage, shape = inputs.places[label], storages[label], shapes[label]
        time = next((dim for dim in shape.dims if dim in times[path]), None)
        lossy = label in bounded and not is_lossless(chosen[label])
        array: Plain | Compressed
        if lossy:
            bounds = _bounds(chosen[label], variable)
            array = _compressed(
                nodes[path, name], label, shape, storage.stored_dtype, bounds, options, (dims, levels), time
            )
        else:
            array = Plain(
                nodes[path, name],
                storage.stored_dtype,
                shape.lengths,
                planning.plan_chunks(shape, options.tile, time),
            )
        attributes = encode_attributes(variable.attrs, f"variable {label!r}")
        encoding = encode_attributes(kept_encoding(variable, lossy), f"the encoding of {label!r}")
        labels = {} if lossy else _zarr_attributes(variable, storage)
        is_coordinate = name in inputs.own[path].coords
        entries.append(
            Variable(path, name, shape.dims, is_coordinate, storage.to_json(), attributes, encoding, labels, array)
        )
    groups = tuple(
        Group(
            path,
            nodes[path.rpartition("/")[::2]] if path else "",
            encode_attributes(dataset.attrs, f"group {path!r}" if path else "the dataset"),
            {"unlimited_dims": sorted(map(str, unlimited))}
            if (unlimited := dataset.encoding.get("unlimited_dims"))
            else {},
        )
        for path, dataset in inputs.own.items()
    )
    weights = find_weights(inputs, {label: chosen[label] for label in bounded}, dims)
    draft = Manifest(dims, levels, groups, tuple(entries), describe_request(options, chosen, weights))
    try:
        check(draft)
        to_attribute(draft)
    except ValueError as error:
        raise ValueError(f"This dataset cannot be stored: {error}.") from None
    node_of = {label: nodes[place] for label, place in inputs.places.items()}
    shares = {
        node_of[label]: tuple(own["range_rel_error"]) for label, own in chosen.items() if "range_rel_error" in own
    }
    choices = Choices(options.projector, options.order, options.stencil)
    job = Job(
        draft,
        {node_of[label]: source for label, source in sources.items()},
        shares,
        choices,
        inputs.coordinates_digest(),
    )
    return job, {node_of[label]: values for label, values in weights.items()}
