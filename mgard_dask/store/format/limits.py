"""What a manifest must satisfy, so that a crafted store cannot crash a reader or exhaust its memory."""

import math
import re
from collections.abc import Set

import numpy as np

from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.mesh import cells
from mgard_dask.coding.settings import MAX_LEVELS, MAX_TILE_VALUES, check_scheme, depth_of
from mgard_dask.store.format.manifest import NODE_NAME, Compressed, Manifest, Plain, Variable, checksum_grid, is_within
from mgard_dask.store.format.records import SIDE_ARRAYS
from mgard_dask.store.format.runs import GAP, gaps_of, with_runs
from mgard_dask.store.format.tiling import Tiling
from mgard_dask.store.format.zarr_json import WORK

MAX_CHUNK_VALUES = 1 << 22
MAX_RANK = 16
MAX_TILES = 1 << 24
MAX_TILES_IN_SHARD = 1 << 10
MAX_SEGMENTS = 1 << 20
MAX_INDEX_BYTES = 1 << 31
_INTEGER_TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
EXACT_TYPES = ("float16", "float32", "float64", *_INTEGER_TYPES)
NUMBER_TYPES = ("bool", "complex64", "complex128", *EXACT_TYPES)


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def _check_node(node: str) -> None:
    _require(
        all(re.fullmatch(NODE_NAME, part) for part in node.split("/")),
        f"the key {node!r:.80} is not allowed",
    )


def _check_starts(tiling: Tiling) -> None:
    if not tiling.starts:
        return
    _require(list(map(len, tiling.starts)) == list(map(len, tiling.segments)), "its segments and starts differ")
    _require(all(each == (0,) for each in tiling.starts[tiling.others :]), "a coarsened axis starts elsewhere")
    for starts, lengths, tile, shard in zip(tiling.starts, tiling.segments, tiling.tile, tiling.shard, strict=True):
        free = 0
        for slot, length in zip(starts, lengths, strict=True):
            _require(free <= slot < (1 << 60) // tile and slot % shard == 0, "its segments overlap")
            free = slot - (-length // tile)


def _check_runs(array: Plain | Compressed) -> None:
    rank = len(array.shape if isinstance(array, Plain) else array.tiling.axes)
    _require(len(array.runs) in (0, rank), "its runs have another rank")
    for axis, runs in enumerate(array.runs):
        _require(len(runs) <= MAX_SEGMENTS, f"it has more than {MAX_SEGMENTS} runs")
        in_range = all(GAP <= at < 1 << 60 and length > 0 for at, length in runs)
        _require(in_range and sum(length for _, length in runs) < 1 << 40, "a run is out of range")
        if runs and isinstance(array, Plain):
            _require(with_runs(array, axis, runs) == array, "its runs do not fit its shape")
        elif runs and isinstance(array, Compressed):
            place = array.tiling.axes.index(axis)
            firsts, lengths = np.array(sorted(run for run in runs if run[0] != GAP), np.int64).reshape(-1, 2).T
            low, high = (array.tiling.positions(place, at) for at in (firsts, firsts + lengths - 1))
            are_stored = (low >= 0).all() and (high - low == lengths - 1).all() and (low[1:] > high[:-1]).all()
            _require(place < array.tiling.others and are_stored, "its runs do not fit its tiles")
    _require(isinstance(array, Plain) or all(array.shape), "a length is out of range")


def _check_plain(array: Plain) -> None:
    _check_node(array.node)
    _require(array.data_type in (*NUMBER_TYPES, "string"), "its data type is unknown")
    _require(not array.exact or array.data_type in EXACT_TYPES, "the exact coder does not take its data type")
    _require(len(array.shape) == len(array.chunks), "its shape and its chunks differ in rank")
    _require(
        all(0 <= n < 1 << 40 for n in array.shape) and min(array.chunks, default=1) > 0,
        "a length is out of range",
    )
    _require(math.prod(array.chunks) <= MAX_CHUNK_VALUES, f"a chunk has more than {MAX_CHUNK_VALUES} values")
    _require(math.prod(max(n, 1) for n in array.counts) <= MAX_TILES, f"it has more than {MAX_TILES} chunks")
    _require(
        re.fullmatch(rf"({re.escape(WORK)}/staged-[0-9a-f]{{32}}-\d{{1,9}})?", array.staged),
        "its staged key is not allowed",
    )
    _check_runs(array)


def _check_mesh(array: Compressed) -> None:
    if (mesh := array.mesh) is None:
        _require(not array.scheme.is_mesh, "the mesh coder needs positions")
        return
    tiling, shapes = array.tiling, [each.shape for each in mesh.arrays]
    _require(len(tiling.depths) == 1 and not (tiling.halo and tiling.counts[-1] > 1), "its tiles do not suit a mesh")
    count, is_whole = tiling.shape[-1], not any(each.runs for each in mesh.arrays)
    _require(tiling.tile[-1] <= cells.MAX_PATCH_CELLS, f"a patch has more than {cells.MAX_PATCH_CELLS} cells")
    _require(not mesh.is_sorted or count <= cells.MAX_SORTED_CELLS, "its mesh is too large to be sorted")
    are_numbers = all(each.data_type in EXACT_TYPES for each in mesh.arrays)
    _require(len(shapes) == len(mesh.nodes) and are_numbers and is_whole, "its positions are not in the store")
    _require(mesh.kind in cells.KINDS and 0 < mesh.scale < math.inf and 0 <= mesh.base < 1 << 40, "its mesh is unknown")
    if mesh.kind != cells.ANGLES:
        side, are_whole = int(mesh.scale), all(each.data_type in _INTEGER_TYPES for each in mesh.arrays)
        is_side = side == mesh.scale and side <= cells.MAX_SIDE and (mesh.kind == cells.RING or side.bit_count() == 1)
        fits = is_side and are_whole and (shapes == [(count,)] or (not shapes and count == 12 * side * side))
    elif len(shapes) == 3:
        has_corners = len(shapes[2]) == 2 and 0 < min(shapes[2]) <= cells.MAX_CORNERS < max(shapes[2]) == count
        fits = has_corners and len(shapes[0]) == 1 and shapes[0] == shapes[1]
    else:
        fits = shapes == [(count,)] * 2
    _require(fits, "its positions do not fit its cells")


def _check_compressed(array: Compressed, dims: tuple[str, ...], grid: Set[str], levels: int) -> None:
    tiling, rank = array.tiling, len(dims)
    _check_node(array.node)
    _require(array.data_type in ("float16", "float32", "float64"), "its data type is not floating-point")
    _require(0 < rank <= MAX_RANK and sorted(tiling.axes) == list(range(rank)), f"it needs 1 to {MAX_RANK} axes")
    _require(len(tiling.segments) == len(tiling.tile) == len(tiling.shard) == rank, "its tiling has another rank")
    lengths = [*tiling.tile, *tiling.shard, *(n for segments in tiling.segments for n in segments)]
    _require(all(0 < n < 1 << 40 for n in lengths), "a length is out of range")
    _require(math.prod(tiling.tile) <= MAX_TILE_VALUES, f"a tile has more than {MAX_TILE_VALUES} values")
    _require(math.prod(tiling.counts) <= MAX_TILES, f"it has more than {MAX_TILES} tiles")
    _require(math.prod(tiling.shard) <= MAX_TILES_IN_SHARD, f"a shard has more than {MAX_TILES_IN_SHARD} tiles")
    coarsened = [place for place, axis in enumerate(tiling.axes) if dims[axis] in grid]
    depths = tuple(depth_of(tiling.shape[place], levels) for place in coarsened)
    _require(coarsened == list(range(tiling.others, rank)) and depths == tiling.depths, "its levels do not fit")
    for place, depth in zip(coarsened, depths, strict=True):
        aligned = tiling.counts[place] == 1 or tiling.tile[place] % (1 << depth) == 0
        _require(aligned and len(tiling.segments[place]) == 1, "its tiles do not line up with its levels")
    with_halo = math.prod(tiling.largest_geometry().shape(tiling.levels))
    _require(with_halo <= 2 * MAX_TILE_VALUES, "a tile's halo is too large")
    _require(0 <= tiling.sharded_levels <= tiling.levels + 1, "it has more sharded levels than levels")
    _require(set(array.absent) <= set(SIDE_ARRAYS), "it lists an unknown array as absent")
    _require(array.joined_axis in (None, *range(tiling.others)), "its joined axis is out of range")
    _require(all(0 <= at < 1 << 60 and 0 < n < 1 << 40 for at, n in array.blank), "a blank run is out of range")
    _check_starts(tiling)
    _check_runs(array)
    array.bounds.check()
    check_scheme(array.scheme, tiling.others, tiling.levels)
    _check_mesh(array)
    _require(
        not array.scheme.is_fitted or (array.bounds.tiers == 1 and not array.bounds.varies),
        "the regression coder takes one tier of a bound that does not vary",
    )
    _require((array.weights is None) == (array.bounds.get(MeanBound) is None), "weights go with a bound on means")
    if array.weights is not None:
        _check_plain(array.weights)
        _require(array.weights.shape == tiling.shape[tiling.others :], "its weights have another shape")
        _require(array.weights.data_type == "float64", "its weights have another type")


def _check_limits(variable: Variable, manifest: Manifest) -> None:
    if isinstance(variable.array, Compressed) and variable.array.bounds.varies:
        hidden = manifest.limits_of(variable)
        is_whole = hidden and isinstance(hidden.array, Plain) and hidden.array.data_type == "float64"
        fits = hidden and is_whole and [dim for dim in variable.dims if dim in hidden.dims] == list(hidden.dims)
        _require(fits, "the values of its varying bound are not in the store")


def _item_bytes(variable: Variable) -> int:
    """Short text is returned padded to its type's width."""
    text = re.fullmatch(r".([SU])(\d{1,9})", str(variable.storage.get("type_string")))
    return max(int(text[2]) * (4 if text[1] == "U" else 1), 8) if text else 8


def _check_totals(manifest: Manifest) -> None:
    """What opening costs: it lists the edges of all tiles and chunks, and xarray loads dimension coordinates."""
    tilings = [array.tiling for _, array in manifest.compressed()]
    plain = [array for array in manifest.arrays().values() if isinstance(array, Plain)]
    edges = sum(sum(each.counts) for each in tilings) + sum(sum(each.counts) for each in plain)
    unwritten = [
        (array.tiling, axis, spans) for _, array in manifest.compressed() for axis, spans in gaps_of(array).items()
    ]
    edges += sum((b - a) // each.tile[each.axes.index(axis)] for each, axis, spans in unwritten for a, b in spans)
    _require(edges <= MAX_TILES, f"its axes have more than {MAX_TILES} tiles and chunks in all")
    segments = sum(len(lengths) for tiling in tilings for lengths in tiling.segments)
    segments += sum(len(runs) for array in manifest.arrays().values() for runs in array.runs)
    _require(segments <= MAX_SEGMENTS, f"its variables have more than {MAX_SEGMENTS} appended parts in all")
    indexes = sum(each.array.shape[0] * _item_bytes(each) for each in manifest.variables if each.is_index)
    _require(indexes <= MAX_INDEX_BYTES, f"its dimension coordinates take more than {MAX_INDEX_BYTES} bytes")


def check(manifest: Manifest) -> None:
    """Raises ValueError for what a reader refuses. Writers call it too, and so never write such a store."""
    _require(0 <= manifest.levels <= MAX_LEVELS, f"it has more than {MAX_LEVELS} levels")
    paths, grid = {group.path for group in manifest.groups}, set(manifest.dims)
    _require(len(paths) == len(manifest.groups) > 0 and not manifest.groups[0].path, "its groups are not a tree")
    for group in manifest.groups[1:]:
        _check_node(group.node)
        _require(group.path.rpartition("/")[0] in paths, "its groups are not a tree")
    for names in ([each.label for each in manifest.variables], [each.array.node for each in manifest.variables]):
        _require(len(set(names)) == len(names), "two variables share a name or a key")
    sizes: dict[tuple[str, str], int] = {}
    for variable in manifest.variables:
        try:
            variable.array.settings.check()
            if isinstance(variable.array, Plain):
                _check_plain(variable.array)
            else:
                _check_compressed(variable.array, variable.dims, grid, manifest.levels)
                _check_limits(variable, manifest)
            _require(variable.group in paths, "its group is unknown")
            _require(len(variable.dims) == len(variable.array.shape) <= 32, "its dims and its shape differ in rank")
            for dim, length in zip(variable.dims, variable.array.shape, strict=True):
                _require(sizes.setdefault((variable.group, dim), length) == length, f"{dim!r} has two lengths")
        except ValueError as error:
            raise ValueError(f"variable {variable.label!r}: {error}") from None
    _check_totals(manifest)


def conflicts(manifest: Manifest) -> list[str]:
    """Return what would keep xarray from opening a group, or the tree.

    Only writers refuse these. Earlier releases could write such a store, and it must still open in part and be mended.
    """
    sizes: dict[str, dict[str, int]] = {group.path: {} for group in manifest.groups}
    for entry in manifest.variables:
        sizes[entry.group] |= entry.sizes
    indexes = [entry for entry in manifest.variables if entry.is_index]
    found = []
    for entry in manifest.variables:
        if entry.name and entry.label in sizes:
            found.append(f"{entry.label!r} would be both a group and a variable. Rename it")
        inherited = (index.name for index in indexes if is_within(entry.group, index.group))
        if not entry.dims and (entry.name in sizes[entry.group] or entry.name in inherited):
            found.append(f"{entry.label!r} would be both a scalar and a dimension. Rename one of them in the new data")
    for path, own in sizes.items():
        parts = path.split("/") if path else []
        for parent in ("/".join(parts[:depth]) for depth in range(len(parts))):
            for dim in own.keys() & sizes[parent].keys():
                if own[dim] != sizes[parent][dim]:
                    found.append(f"{dim!r} would have another length in the group {path!r} than above it. Rename it")
    return found


def check_checksums(manifest: Manifest, is_pending: bool) -> None:
    """The manifest of an unfinished job may lack an array's checksums altogether."""
    for node, array in manifest.arrays().items():
        fits = len(array.checksums) == 8 * math.prod(checksum_grid(array)) or (is_pending and not array.checksums)
        _require(fits and re.fullmatch("[0-9a-f]*", array.checksums), f"the checksums of {node} do not fit")
