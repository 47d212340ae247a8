"""The part of a store that `decompress` is asked for, as lazy datasets by group."""

from collections.abc import Sequence

from mgard_dask.cli import values
from mgard_dask.cli.selection import Groups, holds, names_by_group, parse_region
from mgard_dask.dataset.read.lazy import OpenStore, bounds_by_label
from mgard_dask.dataset.read.origins import with_origins, with_provenance
from mgard_dask.dataset.read.regions import select
from mgard_dask.errors import warn
from mgard_dask.settings import text


def extract(
    opened: OpenStore,
    level: int,
    upsample: bool,
    region_texts: Sequence[str],
    variable_texts: Sequence[str],
    bound_texts: Sequence[str],
) -> Groups:
    full = {group.path: opened.dataset(group.path) for group in opened.manifest.groups}
    chosen = names_by_group(full, variable_texts) if variable_texts else dict.fromkeys(full)
    region = parse_region(region_texts, {path: full[path] for path in chosen})
    labels = [entry.label for entry in opened.manifest.variables]
    by_name = values.by_name("abs_error", bound_texts, labels, text.single(text.number))
    bounds = bounds_by_label(by_name, opened.manifest)
    groups = {}
    for path, names in chosen.items():
        # Variables that were not selected need not meet the requested bound.
        left_out = set(map(str, full[path].data_vars)) - set(select(full[path], full[path], names, None).variables)
        dataset = opened.dataset(path, level, bounds or None, upsample, map(str, left_out), raw=True)
        # A group that has none of the region keeps only what does not run along that dimension.
        if lacking := [dim for dim in region if dim in dataset.dims and not holds(full[path], dim, region[dim])]:
            warn(f"The group {path or '/'!r} has nothing at {lacking[0]}={region[lacking[0]]}, so that is left out.")
            dataset = dataset.drop_dims(lacking)
            names = names and [name for name in names if name in dataset.variables]
        own = {dim: wanted for dim, wanted in region.items() if dim in dataset.dims}
        dataset = with_origins(opened, path, select(dataset, full[path], names, own))
        groups[path] = with_provenance(opened, path, dataset, level, bounds or None)
    return groups
