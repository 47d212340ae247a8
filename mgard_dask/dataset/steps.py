"""A store's steps: the variables that share them, those that a user chooses, and those that are unwritten."""

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.coding.bounds.norms import RmsBound, SobolevBound
from mgard_dask.conventions.attributes import decode_attributes
from mgard_dask.conventions.dtypes import Storage
from mgard_dask.dataset.selection import Positions, choose, is_positional, with_labels_marked
from mgard_dask.errors import Example, Message, Option, OptionError, StoreError, unknown_name
from mgard_dask.store.chunks import read_plain
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable, is_within
from mgard_dask.store.objects import Objects
from mgard_dask.store.selection import Key, points_of


def coordinate_of(manifest: Manifest, dim: str, group: str) -> Variable | None:
    """Return the dimension coordinate that a group sees."""
    indexes = (each for each in manifest.variables if each.is_index and isinstance(each.array, Plain))
    seen = [each for each in indexes if each.name == dim and is_within(group, each.group)]
    return max(seen, key=lambda each: len(each.group), default=None)


def values_of(objects: Objects, coordinate: Variable, key: Key = slice(None)) -> NDArray:
    assert isinstance(coordinate.array, Plain)
    return Storage.from_json(coordinate.storage).from_stored(read_plain(objects, coordinate.array, [key]))


def as_text(values: NDArray) -> list[str]:
    return list(map(str, xr.IndexVariable("step", values).to_index()))


class Gaps(NamedTuple):
    """The steps of a variable that nobody has written."""

    objects: Objects
    label: str
    dim: str
    axis: int
    length: int
    spans: list[runs.Span]
    coordinate: Variable | None

    @classmethod
    def of(cls, objects: Objects, manifest: Manifest, entry: Variable) -> "Gaps | None":
        for axis, spans in runs.gaps_of(entry.array).items():
            coordinate = coordinate_of(manifest, dim := entry.dims[axis], entry.group)
            return cls(objects, entry.label, dim, axis, entry.array.shape[axis], spans, coordinate)
        return None

    def described(self, spans: Sequence[runs.Span] | None = None) -> list[dict[str, Any]]:
        """Each with its positions, and with its first and last coordinate values as text where there are any."""
        spans = self.spans if spans is None else spans
        found: list[dict[str, Any]] = [{"dim": self.dim, "start": start, "stop": stop} for start, stop in spans]
        if self.coordinate is not None:
            ends = as_text(values_of(self.objects, self.coordinate, (np.array(spans) - [0, 1]).ravel()))
            found = [each | {"first": a, "last": b} for each, a, b in zip(found, ends[::2], ends[1::2], strict=True)]
        return found

    def refuse(self, keys: Sequence[Key]) -> None:
        steps = points_of(keys[self.axis], self.length)
        missing = np.unique(steps[np.ravel(self.spans).searchsorted(steps, "right") % 2 == 1])
        if missing.size:
            (gap,) = self.described(runs.spans_of(missing)[:1])
            fault = f"{self.label!r} in {self.objects.name} has not been written at {gap_text(gap)}. "
            advice = (
                "`mgard-dask info` lists the gaps, and compressing with ",
                Option("region", "auto"),
                " fills them.",
            )
            raise StoreError(Message(fault, *advice))


def gap_text(gap: Mapping[str, Any]) -> str:
    positions = f"[{gap['start']}:{gap['stop']}]"
    if "first" not in gap:
        return f"{gap['dim']} {positions}"
    return f"{gap['dim']} {' to '.join(dict.fromkeys([gap['first'], gap['last']]))} {positions}"


@dataclass(frozen=True)
class Axis:
    """A dimension of one group and of the groups below it. Its variables gain, lose and sort their steps together."""

    objects: Objects
    dim: str
    group: str
    length: int
    entries: list[Variable]

    @functools.cached_property
    def coordinates(self) -> dict[str, xr.IndexVariable]:
        """By label. There are several only where a group without one has children that each have their own."""
        found = (each for each in self.entries if each.is_index and isinstance(each.array, Plain))
        return {
            each.label: xr.IndexVariable(self.dim, values_of(self.objects, each), decode_attributes(each.attributes))
            for each in found
        }

    def key_of(self, wanted: Any, coordinate: xr.Variable | None = None) -> Any:
        """Return the choice as `choose` takes it, by default for the first of the coordinates."""
        if not callable(wanted):
            return Positions(wanted) if is_positional(wanted) else wanted
        return wanted(next(iter(self.coordinates.values()), None) if coordinate is None else coordinate)

    def chosen(self, wanted: Any) -> NDArray:
        """Return the steps, which are none if the coordinate lacks what is wanted."""
        given, found = Option("region", {self.dim: wanted}), []
        for coordinate in self.coordinates.values() or [None]:
            key = self.key_of(wanted, coordinate)
            steps = choose(self.dim, self.length, coordinate, key)
            if isinstance(key, Positions) and (steps is None or self._overshoots(key.key, steps, coordinate)):
                advice = " Whole numbers are positions, and coordinate values need a decimal point."
                is_unclear = _is_numeric(coordinate) and np.asarray(key.key).dtype != bool and not callable(wanted)
                raise OptionError(
                    given, f" reaches beyond the {self.length} steps of {self.dim!r}.", advice * is_unclear
                )
            found.append(np.zeros(0, int) if steps is None else steps.ravel())
        if not all(np.array_equal(steps, found[0]) for steps in found):
            shared = f"{' and '.join(map(repr, self.coordinates))}, whose groups share {self.dim!r}"
            raise OptionError(given, f" picks different steps of {shared}. Give positions.")
        return found[0]

    def _overshoots(self, key: Any, steps: NDArray, coordinate: xr.Variable | None) -> bool:
        """`isel` cuts a slice short at the end. That is refused where the slice may have been meant as values."""
        ends = [end for end in (key.start, key.stop) if end and end > self.length] if isinstance(key, slice) else []
        highest = np.max(np.asarray(coordinate)) if _is_numeric(coordinate) and ends and steps.size else 0
        return any(not steps.size or end <= highest for end in ends)

    def may_share_steps_with(self, other: "Axis") -> bool:
        """Sibling groups of a netCDF file can share a dimension whose coordinate only one of them holds."""
        return not self.coordinates and bool(other.coordinates) and (self.dim, self.length) == (other.dim, other.length)


def _is_numeric(coordinate: xr.Variable | None) -> bool:
    return coordinate is not None and coordinate.dtype.kind in "fiu"


def axes_of(objects: Objects, manifest: Manifest, dim: str) -> list[Axis]:
    entries = [entry for entry in manifest.variables if dim in entry.dims]
    paths, shared = {entry.group for entry in entries}, defaultdict(list)
    for entry in entries:
        top = min((path for path in paths if is_within(entry.group, path)), key=len)
        shared[top, entry.sizes[dim]].append(entry)
    return [Axis(objects, dim, group, length, own) for (group, length), own in shared.items()]


def changeable_axes(objects: Objects, manifest: Manifest, dim: Any) -> list[Axis]:
    """Return the axes of a dimension that a region names. Refuses one whose steps cannot be changed."""
    if not (axes := axes_of(objects, manifest, dim)):
        raise unknown_name("region", dim, "dimension", manifest.all_dims())
    if dim in manifest.dims:
        raise OptionError(Option("region"), f" is a part of {dim!r}, which the levels coarsen. Maps are changed whole.")
    return axes


def chosen_steps(axes: Sequence[Axis], wanted: Any) -> list[NDArray]:
    """Return the steps of each axis. Whole numbers and booleans are for `isel`, and anything else is for `sel`.

    An axis that lacks a coordinate value is passed over, as long as another has it.
    """
    found = [axis.chosen(wanted) for axis in axes]
    for (bare, steps), other in itertools.product(zip(axes, found, strict=True), axes):
        is_unclear = bare.may_share_steps_with(other) or (steps.size and other.coordinates and not bare.coordinates)
        if is_unclear and not isinstance(other.key_of(wanted), Positions):
            fault = f" has values of {bare.dim!r}, for which the group {bare.group!r} has no coordinate. "
            raise OptionError(Option("region"), fault, "Give positions, or ", Option("group", other.group), ".")
    if len(axes) > 1 and np.ndim(wanted) == 1 and not is_positional(wanted) and len(wanted) > 1:
        by_label = [chosen_steps(axes, label) for label in np.asarray(wanted)[:, None]]
        return [np.concatenate(steps) for steps in zip(*by_label, strict=True)]
    if not any(steps.size for steps in found):
        swapped = slice(wanted.stop, wanted.start) if isinstance(wanted, slice) and not is_positional(wanted) else None
        is_reversed = swapped is not None and any(axis.chosen(swapped).size for axis in axes)
        advice = " As in sel, a slice runs the way that the coordinate does: swap its ends." if is_reversed else ""
        given = Option("region", {axes[0].dim: wanted})
        raise OptionError(given, f" names steps that {axes[0].objects.name} does not have.{advice}")
    return found


def only_dim(manifest: Manifest, region: Any) -> tuple[str, Any]:
    """The one entry of a region that leaves anything out."""
    if not isinstance(region, Mapping) or not region:
        example = Example({"time": slice(24, 48)})
        raise OptionError(Option("region", region), " does not map a dimension to steps. Try ", example, ".")
    sizes = dict(sorted(size for entry in manifest.variables for size in entry.sizes.items()))

    def is_whole(dim: str, wanted: Any) -> bool:
        if len(region) > 1 and callable(wanted):
            with contextlib.suppress(ValueError):
                wanted = wanted(None).key
        if not isinstance(wanted, slice) or not is_positional(wanted) or dim not in sizes:
            return False
        return wanted.start in (None, 0) and wanted.stop in (None, sizes[dim]) and wanted.step in (None, 1)

    parts = {dim: with_labels_marked(dim, wanted) for dim, wanted in region.items() if not is_whole(dim, wanted)}
    if len(parts) > 1:
        raise OptionError(Option("region"), f" is a part of {' and of '.join(map(repr, parts))}. Give one dimension.")
    return next(iter((parts or {dim: region[dim] for dim in sorted(region, key=manifest.dims.__contains__)}).items()))


def check_whole_tiles(entry: Variable, axis: int, steps: NDArray) -> None:
    """A bound on a norm holds for each tile, and need not hold for what is left of one."""
    array = entry.array
    if not isinstance(array, Compressed) or not (norm := array.bounds.get(RmsBound) or array.bounds.get(SobolevBound)):
        return
    stored = runs.stored_steps(array, axis)
    tiles = [tile[tile >= 0] for tile in np.split(stored, array.tiling.edges(array.tiling.axes.index(axis))[1:-1])]
    if cut := [tile for tile in tiles if 0 < np.isin(tile, steps).sum() < len(tile)]:
        spans = runs.spans_of(np.sort(np.concatenate(cut)))
        needed = " and ".join(f"{start} to {stop - 1}" if stop - start > 1 else str(start) for start, stop in spans)
        positions = " and ".join(f"[{start}:{stop}]" for start, stop in spans)
        raise OptionError(
            Option("region"),
            f" takes a part of the steps {needed} of {entry.label!r}, whose ",
            Option(norm.option),
            f" holds only for them together. Give all of them, which are {positions}.",
        )


def in_stored_order(entry: Variable, variable: xr.Variable, skipped: int | None = None) -> xr.Variable:
    """The variable, lazily, with each step where the array has stored it. Unused places repeat a neighbour."""
    if not isinstance(array := entry.array, Compressed) or not array.runs:
        return variable
    for axis, dim in enumerate(entry.dims):
        if array.runs[axis] and axis != skipped and dim in variable.dims:
            steps = runs.stored_steps(array, axis)
            nearest = np.maximum.accumulate(np.where(steps >= 0, np.arange(len(steps)), np.argmax(steps >= 0)))
            variable = variable.isel({dim: steps[nearest]})
    return variable
