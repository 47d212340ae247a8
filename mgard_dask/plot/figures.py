"""Pictures of a store: a preview, its levels, its error, and size against bound."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mgard_dask.conventions.positions import as_coordinates, find_positions
from mgard_dask.dataset.read.lazy import OpenStore
from mgard_dask.dataset.read.regions import positions_along, select
from mgard_dask.dataset.selection import for_coordinate
from mgard_dask.dataset.tables import printable
from mgard_dask.errors import suggest
from mgard_dask.plot import maps

_PREVIEW_INCHES, _DPI = (9.0, 5.0), 100
_MAP_PIXELS = (400, 700)  # The height and width of the map within a preview.
_PIXELS_PER_CELL = 4
_MOST_PANELS = 6
_MOST_COVERING = 1 << 17
_SHARES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


@contextlib.contextmanager
def _figure(inches: tuple[float, float], shown: bool = True) -> Iterator[Any]:
    """Yield a new figure. If `shown`, pyplot manages it, as it does the figures of xarray."""
    try:
        import matplotlib
        import matplotlib.figure

        if shown:
            import matplotlib.pyplot
    except ImportError:
        raise ImportError("Drawing needs Matplotlib. Install mgard-dask[plot].") from None
    # Names and units are the user's text, so a $ in them must not start mathtext.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        create = matplotlib.pyplot.figure if shown else matplotlib.figure.Figure
        yield create(figsize=inches, dpi=_DPI, layout="compressed")


def short_text(value: np.ndarray) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value.astype("M8[s]"), unit="auto"))
    if value.dtype.kind == "m":
        return f"{value / np.timedelta64(1, 'h'):g} h"
    return f"{value:g}" if value.dtype.kind == "f" else str(value)


class StoredField:
    """One variable of a store, as slices that can be drawn."""

    def __init__(self, opened: OpenStore, label: str) -> None:
        entries = opened.manifest.by_label()
        if label not in entries:
            known = [name for name, entry in entries.items() if not entry.is_coordinate]
            raise ValueError(f"{opened.objects.name} has no variable {label!r}. {suggest(label, known)}")
        self.opened, self.label, self.name, self._group = opened, label, entries[label].name, entries[label].group
        self.full = opened.dataset(self._group)
        field = self.full[self.name]
        if field.dtype.kind not in "fiub" or not field.ndim or not field.size:
            raise ValueError(f"{label!r} holds {field.dtype} of shape {field.shape}, which is not a field to draw.")
        found = find_positions(self.full)
        self._mesh = next(
            ((dim, found[dim]) for dim in field.dims if dim in found and dim in opened.manifest.dims), None
        )

    def _located(self, dataset: xr.Dataset, region: Mapping[str, Any]) -> xr.Dataset:
        """Return the region, with positions to draw it by if it is on a mesh."""
        if self._mesh is None:
            return select(dataset, self.full, None, region)
        dim, positions = self._mesh
        count = self.full.sizes[dim]
        stride = next(1 << k for k in itertools.count() if -(-count >> k) <= dataset.sizes[dim])
        dataset, full = (
            select(each.assign_coords({maps.X: (dim, np.arange(0, count, step))}), self.full, None, region)
            for each, step in ((dataset, stride), (self.full, 1))
        )
        if not dataset[maps.X].ndim:
            return dataset.drop_vars(maps.X)
        across, up = as_coordinates(self.full, dim, positions, dim, dataset[maps.X].values).values()
        # Every 64th cell may lie on a few meridians, and so does not show where the mesh is.
        spread = np.random.default_rng(0).choice(full[maps.X].values, min(full.sizes[dim], _MOST_COVERING), False)
        covering = as_coordinates(self.full, dim, positions, "mesh/cell", spread).values()
        return dataset.assign_coords({maps.X: across, maps.Y: up, **dict(zip(maps.COVERING, covering, strict=True))})

    def _chosen(self, dataset: xr.Dataset, region: Mapping[str, Any]) -> tuple[xr.Dataset, list[str]]:
        """Return the first drawable slice of the region, and captions for its position along the other dimensions."""
        dataset, own = self._located(dataset, region), self.full[self.name].dims
        field = dataset[self.name]
        if not field.size or not field.ndim:
            raise ValueError(f"The region leaves {field.size} values of {self.label!r}, too few to draw. Widen it.")
        long = [dim for dim in field.dims if field.sizes[dim] > 1] or list(field.dims)
        drawn = ([dim for dim in field.dims if dim in self.opened.manifest.dims] or long)[-2:]
        dataset = dataset.isel({dim: 0 for dim in field.dims if dim not in drawn})
        places = []
        for dim in (dim for dim in own if dim not in drawn):
            if dim in dataset.coords:
                places.append(f"{dim} = {short_text(dataset[dim].values)}")
            else:
                positions = positions_along(self.full, str(dim), for_coordinate(region.get(str(dim), 0), None))
                places.append(f"{dim}[{np.ravel(np.asarray(positions))[0]}]")
        return dataset, places

    def at(self, level: int, region: Mapping[str, Any], **options: Any) -> tuple[xr.Dataset, str]:
        dataset, places = self._chosen(self.opened.dataset(self._group, level, **options), region)
        dataset.variables[self.name].load()
        return dataset, printable(", ".join(places))

    def filling_level(self, region: Mapping[str, Any]) -> int:
        """Return the coarsest level with a value for each pixel of a preview. It uses shapes, and fetches no data."""
        dataset, _ = self._chosen(self.full, region)
        field = dataset[self.name]
        if field.ndim == 2:
            spare = max(n / pixels for n, pixels in zip(sorted(field.shape), _MAP_PIXELS, strict=True))
        else:
            is_map = maps.positions(dataset, field.dims) is not None
            spare = field.size / (math.prod(_MAP_PIXELS) / _PIXELS_PER_CELL if is_map else _MAP_PIXELS[1])
        return max(self.opened.manifest.levels - int(math.log2(max(spare, 1))), 0)


def _shape(field: xr.DataArray) -> str:
    return " x ".join(map(str, field.shape))


def _title(*parts: str) -> str:
    return printable(", ".join(filter(None, parts)))


def plot_preview(field: StoredField, region: Mapping[str, Any], level: int | None) -> tuple[Any, str]:
    """The figure, and a line that says what it shows."""
    with _figure(_PREVIEW_INCHES, shown=False) as figure:
        finest = field.opened.manifest.levels
        level = field.filling_level(region) if level is None else finest - field.opened.steps_down(level)
        dataset, place = field.at(level, region)
        array, axes = dataset[field.name], figure.subplots()
        if mesh := maps.draw(axes, dataset, field.name, maps.colours(maps.numbers(array))):
            figure.colorbar(mesh, ax=axes, label=maps.label(array))
        what, how = _title(field.label, place), f"level {level} of 0 to {finest}, {_shape(array)} values"
        axes.set_title(f"{what}\n{how}", fontsize=10)
    return figure, f"{what}, {how}"


def _stored(array: xr.DataArray, store: Any, variable: str | None, storage_options: Any) -> StoredField:
    return StoredField(OpenStore(store, storage_options), variable or str("data" if array.name is None else array.name))


def _extent(array: xr.DataArray, field: StoredField) -> dict[str, Any]:
    """The region of the store that the array covers."""
    region: dict[str, Any] = {}
    for dim, length in field.full[field.name].sizes.items():
        if dim in array.coords and dim in field.full.indexes and array[dim].size:
            ticks = array[dim].values
            if not np.array_equal(ticks, field.full[dim].values):
                is_range = ticks.ndim and dim in field.opened.manifest.dims
                region[str(dim)] = slice(ticks.min(), ticks.max()) if is_range else ticks[()]
        elif array.sizes.get(dim, 1) != length:
            raise ValueError(
                f"The array holds part of {dim!r}, which has no coordinate to find it by in the store. Pass all of it."
            )
    return region


def plot_levels(
    array: xr.DataArray,
    store: Any,
    *,
    levels: Sequence[int] | None = None,
    variable: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    field = _stored(array, store, variable, storage_options)
    region, finest = _extent(array, field), field.opened.manifest.levels
    wanted = range(finest + 1)[-_MOST_PANELS:] if levels is None else levels
    if not len(wanted):
        raise ValueError("levels is empty. Give some, such as [0, -3, -1], or leave it out.")
    slices = {level: field.at(level, region) for level in (finest - field.opened.steps_down(each) for each in wanted)}
    columns = 2 if len(slices) == 4 else min(len(slices), 3)
    rows, (best, place) = -(-len(slices) // columns), slices[max(slices)]
    with _figure((4 * columns + 1, 2.8 * rows + 0.6)) as figure:
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        scale = maps.colours(maps.numbers(best[field.name]))
        for axes, (level, (dataset, _)) in zip(panels, slices.items(), strict=False):
            mesh = maps.draw(axes, dataset, field.name, scale)
            axes.set_title(f"level {level}: {_shape(dataset[field.name])}", fontsize=10)
            axes.label_outer()
        for axes in panels[len(slices) :]:
            axes.remove()
        if mesh:
            figure.colorbar(mesh, ax=panels[: len(slices)], label=maps.label(best[field.name]))
        figure.suptitle(_title(field.label, place))
    return figure


def plot_error(
    array: xr.DataArray,
    store: Any,
    *,
    level: int = -1,
    abs_error: float | None = None,
    variable: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    field = _stored(array, store, variable, storage_options)
    bound = None if abs_error is None else {field.label: abs_error}
    dataset, place = field.at(level, _extent(array, field), upsample=True, abs_error=bound)
    original = array.isel({dim: 0 for dim in array.dims if dim not in dataset[field.name].dims})
    dataset = dataset.sel({dim: index for dim, index in original.indexes.items() if dim in dataset.indexes})
    restored = dataset[field.name]
    error = maps.numbers(restored) - maps.numbers(original.transpose(*restored.dims))
    units = {key: array.attrs[key] for key in array.attrs.keys() & {"units"}}
    dataset = dataset.assign({field.name: (restored.dims, error, {"long_name": "stored minus original", **units})})
    known = error[np.isfinite(error)]
    summary = f"largest {np.abs(known).max():.4g}, RMS {np.sqrt(np.mean(known**2)):.4g}" if known.size else "no values"
    with _figure(_PREVIEW_INCHES) as figure:
        axes = figure.subplots()
        if mesh := maps.draw(axes, dataset, field.name, maps.colours(error, centred=True)):
            figure.colorbar(mesh, ax=axes, label=maps.label(dataset[field.name]))
        axes.set_title(f"{_title(f'Error of {field.label}', place)}\n{summary}", fontsize=10)
    return figure


def plot_sizes(array: xr.DataArray, bounds: Sequence[float] | None = None, **options: Any) -> Any:
    from mgard_dask.dataset.write.estimate import ratios

    with _figure((7.0, 4.5)) as figure:
        option, tried = ("range_rel_error", _SHARES) if bounds is None else ("abs_error", bounds)
        absolute, ratio = np.transpose(ratios(array, option, tried, options))
        axes = figure.subplots()
        axes.loglog(absolute, array.nbytes / ratio / 1e6, marker="o")
        for x, y, each in zip(absolute, array.nbytes / ratio / 1e6, ratio, strict=True):
            axes.annotate(f"{each:.{int(each < 20)}f}:1", (x, y), xytext=(5, 5), textcoords="offset points", fontsize=9)
        for axis in (axes.xaxis, axes.yaxis):  # The usual labels of a log axis are mathtext.
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("{x:g}" if np.ptp(np.log10(axis.get_data_interval())) < 1 else "")
        units = printable(f" [{array.attrs['units']}]") if array.attrs.get("units") else ""
        axes.set(xlabel=f"abs_error{units}", ylabel="stored size [MB]")
        axes.set_title(_title(str(array.name or ""), "size against bound, estimated from a sample"), fontsize=10)
        axes.grid(alpha=0.3)
        axes.margins(0.1)
    return figure
