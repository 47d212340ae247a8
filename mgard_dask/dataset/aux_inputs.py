"""What goes to a variable's tiles beside its values: the areas of its cells, and a bound that varies."""

import math
from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr

from mgard_dask.conventions.cf import text_of
from mgard_dask.conventions.renaming import unused
from mgard_dask.dataset.inputs import Inputs, label_of, source_of
from mgard_dask.errors import Option, OptionError
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import unique
from mgard_dask.settings.tolerance_field import MOST_IN_MEMORY, ToleranceField
from mgard_dask.store.chunks import LazyPlain
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable
from mgard_dask.store.objects import Objects


def _aligned(field: ToleranceField, inputs: Inputs, label: str) -> xr.Variable:
    """Return the field with the variable's order of dims and coordinates, and its part of a longer coordinate."""
    variable, array = inputs.variables[label], field.array
    indexes = inputs.with_inherited[inputs.places[label][0]].indexes
    misfit = Option(field.option), f" does not fit {label!r}"
    for dim in array.dims:
        if dim not in variable.dims:
            advice = "Give the bounds by name, each over dimensions of its variable."
            raise OptionError(*misfit, f", which has no dimension {dim!r}. {advice}")
        if dim in array.indexes and dim in indexes and not (index := array.indexes[dim]).equals(indexes[dim]):
            if not index.is_unique or (places := index.get_indexer(indexes[dim])).min(initial=0) < 0:
                advice = "Give it the variable's coordinate, or none."
                raise OptionError(*misfit, f": their coordinates along {dim!r} differ. {advice}")
            array = array.isel({dim: places})
        if (length := array.sizes[dim]) != variable.sizes[dim]:
            raise OptionError(*misfit, f": it has {length} values along {dim!r}, not {variable.sizes[dim]}.")
    return xr.Variable(array.dims, array.data).transpose(*(dim for dim in variable.dims if dim in array.dims))


def with_limits(
    inputs: Inputs, fields: Mapping[str, ToleranceField], names: Mapping[str, str] | None = None
) -> tuple[Inputs, dict[str, str]]:
    """Add a hidden variable for each bound that varies. `names` has those that a store has given them.

    Also returns, by the label of each added variable, the name of the one that it belongs to.
    """
    added, owners = {}, {}
    for label, field in fields.items():
        path, name = inputs.places[label]
        taken = {*inputs.with_inherited[path].variables, *inputs.with_inherited[path].dims}
        place = path, names[label] if names else unused(f"{name}_varying_abs_error", taken)
        added[place], owners[label_of(*place)] = _aligned(field, inputs, label), name
    changed = inputs.changed(added)
    changed.varying_bounds = [(field.array.dims, field.digest) for field in fields.values()]
    return changed, owners


def stored_limits(objects: Objects, manifest: Manifest, entry: Variable) -> xr.Variable | None:
    """The bound of each of a variable's values, if that varies."""
    if (hidden := manifest.limits_of(entry)) is None:
        return None
    assert isinstance(hidden.array, Plain)
    stored, chunks = LazyPlain(objects, hidden.array), hidden.array.chunks
    if math.prod(stored.shape) <= MOST_IN_MEMORY:
        return xr.Variable(hidden.dims, stored[(slice(None),) * stored.ndim])
    meta = np.empty((0,) * stored.ndim, stored.dtype)
    return xr.Variable(hidden.dims, da.from_array(stored, chunks, name=unique("limits"), fancy=False, meta=meta))


def _with_dims(variable: xr.Variable, dims: tuple[str, ...]) -> Source:
    """With a length of 1 along the dims that it lacks."""
    return source_of(variable.set_dims({dim: variable.sizes.get(dim, 1) for dim in dims}))


def sources_beside(inputs: Inputs, entry: Variable, limits: xr.Variable | None) -> dict[str, Source]:
    if not isinstance(array := entry.array, Compressed):
        return {}
    variable, tiling = inputs.variables[entry.label], array.tiling
    measures = text_of(variable, "cell_measures") or str(variable.encoding.get("cell_measures", ""))
    coarsened = tuple(entry.dims[axis] for axis in tiling.axes[tiling.others :])
    found = {"areas": inputs.areas(entry.group, coarsened, measures), "limits": limits}
    return {name: _with_dims(each, entry.dims) for name, each in found.items() if each is not None}
