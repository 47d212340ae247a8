"""Turns a dataset and options into a job. It reads coordinates and weights, and no data."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import xarray as xr
from numpy.typing import NDArray

from mgard_dask.coding.bounds.combined import MAX_EXACT
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound
from mgard_dask.coding.mesh.cells import MAX_PATCH_CELLS, PATCH_CELLS
from mgard_dask.coding.settings import Scheme
from mgard_dask.conventions import cf
from mgard_dask.conventions.attributes import encode_attributes
from mgard_dask.conventions.dtypes import Storage, describe
from mgard_dask.conventions.encoding import kept_encoding, scale_and_offset
from mgard_dask.conventions.lineage import earlier_error
from mgard_dask.conventions.origin import group_origin_of, origin_of
from mgard_dask.conventions.positions import find_positions, looks_like_mesh, position_names
from mgard_dask.conventions.validity import valid_limits
from mgard_dask.dataset.aux_inputs import sources_beside, with_limits
from mgard_dask.dataset.inputs import Inputs, is_ascending, label_of, source_of
from mgard_dask.dataset.write.meshes import Found, Meshes
from mgard_dask.dataset.write.origins import fill_values, with_raw_values
from mgard_dask.dataset.write.weights import weight_names, with_weights
from mgard_dask.errors import Option, OptionError
from mgard_dask.parallel import planning
from mgard_dask.parallel.resuming import Job
from mgard_dask.parallel.source import Source, worker_memory
from mgard_dask.settings.options import Asked, Options, check_combination
from mgard_dask.settings.tolerance_field import ToleranceField
from mgard_dask.settings.variable import VariableSettings
from mgard_dask.store.format import lossless
from mgard_dask.store.format.limits import EXACT_TYPES
from mgard_dask.store.format.manifest import (
    Compressed,
    Group,
    Manifest,
    Mesh,
    Plain,
    Variable,
    node_names,
    with_checksums,
)
from mgard_dask.store.format.versions import check_storable
from mgard_dask.store.objects import Objects

_SHARE_OF_MEMORY = 0.6  # Of a thread's memory, that an automatic tile may need.
_FEWEST_TILE_VALUES = 1 << 16
_MOST_STANDARD_VALUES = 1 << 12  # The exact coder would save a smaller array little, and any Zarr reader may want it.
_OVERESTIMATE = 2  # A task's estimated memory can be this many times its true peak.


@dataclass(frozen=True)
class _Grid:
    """What all lossy variables share: the dims that levels coarsen, and the number of the finest level."""

    dims: tuple[str, ...]
    levels: int


@dataclass(frozen=True)
class _Input:
    """One variable to be stored."""

    label: str
    node: str
    variable: xr.Variable
    storage: Storage
    source: Source
    time: str | None  # The dim along which it is likely to grow.
    settings: VariableSettings = field(default_factory=VariableSettings)
    weights: NDArray | None = None  # Of a bound on means.
    mesh: Found | None = None

    @property
    def shape(self) -> planning.Shape:
        dims, source = tuple(map(str, self.variable.dims)), self.source
        return planning.Shape(dims, self.variable.shape, source.data.dtype.itemsize, source.chunks)


def blanket_labels(inputs: Inputs, options: Options) -> list[str]:
    """Return the variables that a bound for the whole dataset applies to."""
    exact = cf.exact_labels(inputs.with_inherited)
    exact |= {label_of(path, name) for path, dataset in inputs.own.items() for name in position_names(dataset)}
    exact |= {label_of(path, name) for (path, _), positions in inputs.meshes.items() for name in positions.names}
    # A user checks a bound on means with the weights that they read back, so those must stay exact.
    weights = weight_names(options)
    floats = [label for label, each in inputs.variables.items() if each.dtype.kind == "f" and each.dtype.itemsize <= 8]
    return [label for label in floats if label not in exact and inputs.places[label][1] not in weights]


def asked_for(inputs: Inputs, options: Options) -> dict[str, Asked]:
    return options.by_variable(inputs.dims, blanket_labels(inputs, options))


def _check_variable(label: str, variable: xr.Variable, asked: Asked) -> None:
    check_combination(label, asked)
    bounds = VariableSettings.of(asked).bounds
    if bounds.kinds and not bounds.is_lossless and (variable.dtype.kind != "f" or variable.dtype.itemsize > 8):
        raise OptionError(
            f"{label!r} has a bound but holds {variable.dtype}: only float16, float32 and float64 are compressed with "
            "loss. Leave it out of the bounds to store it exactly, or convert it with astype."
        )


def _check_names(inputs: Inputs) -> None:
    for name in (*inputs.own, *inputs.variables, *(dim for dims in inputs.dims.values() for dim in dims)):
        if re.search("[\ud800-\udfff]", name):  # JSON could write it, but not read it back.
            raise ValueError(f"The name {name!r} is not valid Unicode. Rename that group, variable or dimension.")


def zarr_attributes(attrs: Mapping, storage: Storage) -> dict[str, str]:
    """Enough for a plain reader to label a lossless array, and nothing that would make it change a value."""
    labels = {key: attrs.get(key) for key in ("long_name", "standard_name", "units")}
    texts = {
        key: text for key, text in labels.items() if type(text) is str and text.isprintable() and "since" not in text
    }
    return texts | storage.zarr_attributes


def _nodes(inputs: Inputs, base: Manifest | None) -> dict[tuple[str, str], str]:
    """The node of each variable and child group, by group and name."""
    nodes, names = dict[tuple[str, str], str](), defaultdict(list)
    if base is not None:
        nodes |= {each.path.rpartition("/")[::2]: each.node for each in base.groups[1:]}
        nodes |= {(each.group, each.name): each.array.node for each in base.variables}
    for path, name in inputs.places.values():
        names[path].append(name)
    for path in inputs.own:
        children = [other.rpartition("/")[2] for other in inputs.own if other and other.rpartition("/")[0] == path]
        parent = nodes[path.rpartition("/")[::2]] if path else ""
        used = [node.rpartition("/")[2] for (group, _), node in nodes.items() if group == path]
        new = [name for name in [*children, *names[path]] if (path, name) not in nodes]
        nodes |= {(path, name): label_of(parent, node) for name, node in node_names(new, bool(path), used).items()}
    return nodes


def _describe_inputs(inputs: Inputs, nodes: Mapping[tuple[str, str], str], append_dim: str | None) -> dict[str, _Input]:
    times, described = {path: cf.time_dims(dataset) for path, dataset in inputs.with_inherited.items()}, {}
    for label, variable in inputs.variables.items():
        place, storage = inputs.places[label], describe(label, variable)
        time = next((str(dim) for dim in variable.dims if dim in times[place[0]]), None)
        time = append_dim if append_dim in variable.dims else time
        source = source_of(variable, to_stored=storage.to_stored)
        described[label] = _Input(label, nodes[place], variable, storage, source, time)
    return described


def _plan_grid(inputs: Inputs, bounded: list[_Input], options: Options) -> _Grid:
    dims, append_dim = options.get("dims"), options.get("append_dim")
    if dims is None:
        dims = cf.horizontal_dims(list(inputs.with_inherited.values()), [each.variable for each in bounded])
        # Names such as "vertex" otherwise stand for the corners of cells.
        placed = {dim for dataset in inputs.with_inherited.values() for dim in find_positions(dataset)}
        lone = (each.variable for each in bounded if not set(dims) & set(each.variable.dims))
        more = [str(dim) for each in lone for dim in each.dims if dim in placed and looks_like_mesh(dim, each)]
        more += [str(dim) for _, dim in inputs.meshes]
        dims = tuple(dim for dim in dict.fromkeys([*dims, *more]) if dim != append_dim)
    shapes = [each.shape for each in bounded]
    return _Grid(dims, planning.plan_levels(shapes, dims, options.get("levels"), options.get("tile", {})))


def _shared_grid(grid: _Grid, base: Manifest, options: Options) -> _Grid:
    """That of a store which is given more variables. Only dims that it does not use yet can become coarsened ones."""
    if not base.compressed():
        return _Grid(tuple(dict.fromkeys([*base.dims, *grid.dims])), grid.levels)
    used = {dim for entry, _ in base.compressed() for dim in entry.dims}
    dims = tuple(dict.fromkeys([*base.dims, *(dim for dim in grid.dims if dim not in used)]))
    for option, fits in (
        ("dims", set(options.get("dims", ())) <= set(dims)),
        ("levels", options.get("levels") in (None, *base.accepted_levels)),
    ):
        if not fits:
            shared = f"levels 0 to {base.levels} over {', '.join(base.dims)}"
            raise OptionError(Option(option), f" differs from the store, whose variables share {shared}. Leave it out.")
    return _Grid(dims, base.levels)


def _plan_compressed(given: _Input, grid: _Grid) -> Compressed:
    (per_thread, per_worker), shape = worker_memory(), given.shape
    fill = fill_values(given.variable)[:MAX_EXACT]
    bounds = replace(given.settings.bounds, fill=fill, valid=valid_limits(given.variable))
    affordable = _SHARE_OF_MEMORY * per_thread / planning.bytes_per_value(shape.itemsize, bounds)
    most_values = max(int(min(planning.TILE_VALUES, affordable)), _FEWEST_TILE_VALUES)
    layout = shape, grid.dims, grid.levels, given.settings.tile, given.time, most_values, given.settings.access
    tiling, mesh = planning.plan_tiling(*layout), None
    if given.mesh and (patches := planning.plan_tiling(*layout, PATCH_CELLS)).tile[-1] <= MAX_PATCH_CELLS:
        cells, nodes = given.mesh
        # Tiles without a halo are columns of the source, whose maps are too costly to read whole.
        is_sorted = patches.halo and cells.need_sorting(patches.tile[-1])
        tiling = replace(patches, halo=patches.halo and patches.counts[-1] == 1)
        mesh = Mesh(cells.kind, cells.scale, cells.base, cells.digest, nodes, is_sorted)
    if (needed := planning.task_bytes(shape, tiling, bounds)) > _OVERESTIMATE * per_worker:
        raise ValueError(
            f"A tile of {given.label!r} with its source chunks needs about {needed / 1e6:.0f} MB, and a worker has "
            f"{per_worker / 1e6:.0f} MB. Give a smaller tile, smaller source chunks, or larger workers."
        )
    weights = None
    if given.weights is not None:
        chunks = planning.plan_chunks(
            planning.Shape(("",) * given.weights.ndim, given.weights.shape, 8, None), {}, None
        )
        weights = Plain(f"{given.node}/weights", "float64", given.weights.shape, chunks)
        parts = lossless.chunks_of(weights, given.weights)
        weights = with_checksums(weights, {index: lossless.values_checksum(part) for index, part in parts.items()})
    return Compressed(
        node=given.node,
        data_type=given.storage.stored_dtype,
        tiling=tiling,
        settings=replace(given.settings, bounds=bounds),
        scheme=Scheme(across=((0,) * tiling.others,) * (tiling.levels + 1)),
        weights=weights,
        is_tuned=False,
        packing=scale_and_offset(given.variable.encoding),
        mesh=mesh,
    )


def _plan_lossless(given: _Input, name: str, grid: _Grid) -> Plain:
    shape, settings = given.shape, given.settings
    chunks = planning.plan_chunks(shape, settings.tile, given.time)
    array = Plain(given.node, given.storage.stored_dtype, shape.lengths, chunks, settings=settings)
    is_number = given.variable.dtype.kind in "fiu" and array.data_type in EXACT_TYPES
    if settings.plain or shape.dims == (name,) or not is_number or given.variable.size <= _MOST_STANDARD_VALUES:
        return array
    affordable = _SHARE_OF_MEMORY * worker_memory()[0] / planning.bytes_per_exact_value(shape.itemsize)
    lengths, most_values = planning.exact_chunks(shape, grid.dims, settings.access)
    most_values = max(int(min(most_values, affordable)), _FEWEST_TILE_VALUES)
    chunks = planning.plan_chunks(shape, lengths | settings.tile, given.time, most_values)
    return replace(array, chunks=chunks, exact=True, packing=scale_and_offset(given.variable.encoding))


def _plan_variable(inputs: Inputs, given: _Input, is_lossy: bool, grid: _Grid) -> Variable:
    (path, name), variable, shape = inputs.places[given.label], given.variable, given.shape
    return Variable(
        group=path,
        name=name,
        dims=shape.dims,
        is_coordinate=name in inputs.own[path].coords,
        storage=given.storage.to_json(),
        attributes=encode_attributes(variable.attrs, f"variable {given.label!r}"),
        encoding=encode_attributes(kept_encoding(variable, is_lossy), f"the encoding of {given.label!r}"),
        zarr_attributes={} if is_lossy else zarr_attributes(variable.attrs, given.storage),
        array=_plan_compressed(given, grid) if is_lossy else _plan_lossless(given, name, grid),
        earlier_error=earlier_error(variable),
        is_ascending=shape.dims == (name,) and is_ascending(variable),
        origin=origin.to_json() if (origin := origin_of(variable)) else {},
    )


def _plan_group(path: str, dataset: xr.Dataset, nodes: Mapping[tuple[str, str], str]) -> Group:
    unlimited = dataset.encoding.get("unlimited_dims")
    return Group(
        path=path,
        node=nodes[path.rpartition("/")[::2]] if path else "",
        attributes=encode_attributes(dataset.attrs, f"group {path!r}" if path else "the dataset"),
        encoding={"unlimited_dims": sorted(map(str, unlimited))} if unlimited else {},
        origin=origin.to_json() if (origin := group_origin_of(dataset)) else {},
    )


def draft_job(
    inputs: Inputs,
    options: Options,
    store: tuple[Objects, Manifest] | None = None,
    asked: Mapping[str, Asked] | None = None,
) -> Job:
    """Return the job that writes a new store, or variables whose keys and levels go with those of `store`."""
    base = store[1] if store else None
    if base is None or blanket_labels(inputs, options):
        options.require_a_bound()
    asked = asked or asked_for(inputs, options)
    _check_names(inputs)
    bounded, lossy = [], []
    for label, variable in inputs.variables.items():
        _check_variable(label, variable, asked[label])
        bounds = VariableSettings.of(asked[label]).bounds
        if bounds.kinds and variable.ndim and variable.size:
            bounded.append(label)
            lossy += [] if bounds.is_lossless or asked[label].get("plain") else [label]
    fields = {label: asked[label].get(AbsoluteBound.option) for label in lossy}
    inputs, limits_of = with_limits(inputs, {k: each for k, each in fields.items() if isinstance(each, ToleranceField)})
    inputs, raw_of = with_raw_values(inputs, lossy)
    nodes = _nodes(inputs, base)
    given = _describe_inputs(inputs, nodes, options.get("append_dim"))
    grid = _plan_grid(inputs, [given[label] for label in bounded], options)
    grid = grid if base is None else _shared_grid(grid, base, options)
    meshes, variables, sources = Meshes(inputs, nodes, lossy.__contains__, store), [], {}
    varying = {label_of(inputs.places[label][0], name): inputs.variables[label] for label, name in limits_of.items()}
    for label, each in given.items():
        own = asked[label] if label in asked else options.for_any_variable(each.shape.dims)
        if label in bounded:
            own = with_weights(inputs, label, own, grid.dims)
        each = replace(each, settings=VariableSettings.of(own))
        if label in lossy:
            weights = mean.weights if (mean := own.get(MeanBound.option)) else None
            each = replace(each, weights=weights, mesh=meshes.of(label, grid.dims, each.settings))
        elif options.get("plain") is True:
            each = replace(each, settings=replace(each.settings, plain=True))
        entry = _plan_variable(inputs, each, label in lossy, grid)
        variables.append(replace(entry, raw_of=raw_of.get(label, ""), limits_of=limits_of.get(label, "")))
        beside = sources_beside(inputs, entry, varying.get(label))
        sources[each.node] = replace(each.source, cells=each.mesh.cells if each.mesh else None, beside=beside)
        given[label] = each
    groups = tuple(_plan_group(path, dataset, nodes) for path, dataset in inputs.own.items())
    draft = Manifest(grid.dims, grid.levels, groups, tuple(variables))
    try:
        if base is None:  # Added variables are checked together with the store, which may hold their positions.
            check_storable(draft)
    except ValueError as error:
        raise ValueError(f"This dataset cannot be stored: {error}.") from None
    weights = {each.node: each.weights for each in given.values() if each.weights is not None}
    return Job(draft, sources, weights, inputs.coordinates_digest())
