"""Chooses a variable's scheme by compressing a small sample in several ways."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.encoder import encode_tile
from mgard_dask.coding.mesh.cells import Patch
from mgard_dask.coding.missing import present
from mgard_dask.coding.reconstruct import to_logarithm
from mgard_dask.coding.settings import ACROSS_ORDERS, MESH, MESH_ORDERS, REGRESSION, Beside, Choices, Geometry, Scheme
from mgard_dask.coding.streams import level_name

_FEWEST_VALUES, _MOST_VALUES = 1 << 16, 1 << 19
_WINDOWS, _WINDOW_LEVELS = 2, 3
_PATCH_VALUES, _FEWEST_SLICES = 1 << 17, 2
_MESH_MARGIN = 0.97  # The mesh coder must win by more than a sample's chance, since it costs a reader its weights.
# Candidates for (Scheme.step, Scheme.growth) in an open loop. Small steps need few corrections; with large ones the
# corrections carry the finest detail, which suits rough fields and loose bounds.
_STEPS = ((3.0, 0.96), (2.0, 1.0), (6.0, 0.9))
# Small windows misjudge a projector by 10% or more, so "auto" compares the tuned ones on whole tiles.
_TILE_VALUES, _MOST_TILE_VALUES, _MOST_TILES = 1 << 21, 1 << 23, 32
_CG_LEAD = 1.07  # CG is within a few percent of DG, so it is tried only where DG comes this close to the best.
_FEWEST_TO_FIT, _SHORTEST_TO_FIT, _FITTED_GROWTH = 1 << 14, 16, 1.08
# The regression coder is slow to try, so it first meets interpolation on a probe, where its weights cost more than in
# a tile. The two are so alike that their ratio there holds for all tiles, to within the margin.
_PROBE_VALUES, _MARGIN = 3 << 16, 1.05
_CLEAR_LEAD = 1.12  # With this lead over DG on the probe, no tile needs to be tried.
_MOST_PROBE_LOSS = 1.3  # Beyond this ratio the regression coder is not tried on the tiles.
_FEWEST_PROBE_BYTES = 2048  # Fewer come from a few features of the field, and say little about the rest.


def sample_windows(shape: Sequence[int], tile: Sequence[int], others: int, budget: int = 0) -> list[tuple[slice, ...]]:
    """Return the windows to sample. They depend on shapes alone, so the output does not depend on Dask's chunks."""
    budget = budget or min(max(math.prod(shape) // 512, _FEWEST_VALUES), _MOST_VALUES)
    lengths = [min(n, t) for n, t in zip(shape, tile, strict=True)]
    if math.prod(shape) <= budget:
        return [tuple(slice(0, n) for n in lengths)]
    while math.prod(lengths) > budget // _WINDOWS:
        # Keep the other axes about 8 times shorter than the coarsened ones, which should end on a coarse node.
        axis = max(range(len(shape)), key=lambda i: (lengths[i] - 1) * (8 if i < others else 1))
        if axis < others:
            lengths[axis] = (lengths[axis] + 1) // 2
        else:
            lengths[axis] = (lengths[axis] * 3 // 4 - 1) // 8 * 8 + 1 if lengths[axis] > 24 else lengths[axis] - 1
    windows = []
    for window in range(_WINDOWS):
        # One window towards the middle and one further out, since few fields are alike all over.
        shares = [(0.5, 0.15)[window] if axis % 2 == others % 2 else (0.3, 0.8)[window] for axis in range(len(shape))]
        starts = [int(share * (n - length)) for share, n, length in zip(shares, shape, lengths, strict=True)]
        starts[:others] = [
            start // t * t if t < n else start for start, t, n in zip(starts[:others], tile, shape, strict=False)
        ]
        windows.append(tuple(slice(start, start + length) for start, length in zip(starts, lengths, strict=True)))
    return windows


def tile_windows(shape: Sequence[int], tile: Sequence[int], others: int, choices: Choices) -> list[tuple[slice, ...]]:
    """Return the windows on which projectors are compared: all of a small array, or tiles from all over a large one."""
    if choices.projector != "auto" or math.prod(shape) <= _FEWEST_VALUES:
        return []
    lengths = [min(n, t) for n, t in zip(shape, tile, strict=True)]
    while math.prod(lengths) > _TILE_VALUES:
        axis = max(range(len(shape)), key=lambda i: (i < others and lengths[i] > 4, lengths[i]))
        lengths[axis] = (lengths[axis] + 1) // 2
    counts = [-(-n // length) for n, length in zip(shape, lengths, strict=True)]
    budget, total = min(max(math.prod(shape) // 4, _TILE_VALUES), _MOST_TILE_VALUES), math.prod(counts)
    wanted = min(total if math.prod(shape) <= budget else budget // math.prod(lengths), _MOST_TILES)
    # Steps of the golden ratio spread the windows evenly, and do not fall into step with the seasons or the rows.
    picks = range(total) if wanted >= total else sorted({int((0.3 + 0.618034 * i) % 1 * total) for i in range(wanted)})
    return [
        tuple(slice(i * length, min((i + 1) * length, n)) for i, length, n in zip(place, lengths, shape, strict=True))
        for place in np.transpose(np.unravel_index(list(picks), counts)).tolist()
    ]


def _stream_sizes(
    samples: Sequence[NDArray], depths: tuple[int, ...], bounds: Bounds, scheme: Scheme, limits: Sequence[NDArray] = ()
) -> Counter[str]:
    sizes = Counter[str]()
    for sample, own in itertools.zip_longest(samples, limits):
        (layer,), _ = encode_tile(
            sample, Geometry.alone(sample.shape, depths), scheme, bounds, is_trial=True, beside=Beside(limits=own)
        )
        sizes.update({name: len(stream) for name, stream in layer.streams.items()})
    return sizes


def _written_size(window: NDArray, depths: tuple[int, ...], bounds: Bounds, scheme: Scheme) -> int:
    """With the shifts that keep totals and means, whose cost differs between projectors. All cells count the same."""
    geometry, areas = Geometry.alone(window.shape, depths), np.ones((1,) * window.ndim)
    nodes = tuple(float(math.prod(geometry.shape(level)[geometry.others :])) for level in range(geometry.levels + 1))
    weights = np.ones(window.shape[geometry.others :]) if bounds.get(MeanBound) else None
    (layer,), _ = encode_tile(window, geometry, scheme, bounds, weights, is_trial=True, beside=Beside(areas, nodes))
    return sum(map(len, layer.streams.values()))


def _offset(samples: Sequence[NDArray], bounds: Bounds) -> float:
    data = np.concatenate([sample[present(sample, bounds)][::7] for sample in samples], dtype=np.float64)
    if bounds.is_logarithmic:
        data = to_logarithm(data, bounds.knee)
    data = data[np.abs(data) < 1e30]
    return float(np.float32(np.median(data))) if data.size else 0.0


def _may_fit(tiles: Sequence[NDArray], depths: tuple[int, ...], bounds: Bounds) -> bool:
    """The regression coder has one tier, and would be too slow for the search that a bound on a norm needs."""
    is_plain = bounds.tiers == 1 and not bounds.norms and not bounds.varies
    is_large = tiles[0].size >= _FEWEST_TO_FIT and min(tiles[0].shape[-2:]) >= _SHORTEST_TO_FIT
    return is_plain and is_large and len(depths) == 2 and min(depths) > 0


def _probe(tiles: Sequence[NDArray]) -> list[NDArray]:
    """Return a window of the middle tile, or none if all tiles together are hardly larger."""
    if sum(tile.size for tile in tiles) <= 2 * _PROBE_VALUES:
        return []
    tile = tiles[(len(tiles) - 1) // 2]
    return [tile[sample_windows(tile.shape, tile.shape, tile.ndim - 2, _WINDOWS * _PROBE_VALUES)[0]]]


def tune(
    samples: Sequence[NDArray],
    depths: tuple[int, ...],
    bounds: Bounds,
    choices: Choices,
    tiles: Sequence[NDArray] = (),
    limits: Sequence[NDArray] = (),
) -> Scheme:
    """`samples` and `tiles` have the values of `sample_windows` and `tile_windows`, and `limits` their bounds."""
    others, all_depths = samples[0].ndim - len(depths), depths
    if len(samples) > 1:  # The coarsest levels of a window hold a few values each, and take as long as the rest.
        depths = tuple(min(depth, _WINDOW_LEVELS) for depth in depths)
    levels = max(depths, default=0)
    pointwise, trial_bounds = bool(bounds.pointwise), bounds.for_tuning()
    sizes = functools.cache(functools.partial(_stream_sizes, samples, depths, trial_bounds, limits=limits))

    def smallest(schemes: Iterable[Scheme]) -> Scheme:
        options = list(dict.fromkeys(schemes))
        return options[0] if len(options) == 1 else min(options, key=lambda scheme: sizes(scheme).total())

    def tune_across(scheme: Scheme, axis: int) -> Scheme:
        def with_orders(orders: Iterable[int]) -> Scheme:
            rows = zip(scheme.across, orders, strict=True)
            return dataclasses.replace(
                scheme, across=tuple((*row[:axis], order, *row[axis + 1 :]) for row, order in rows)
            )

        uniform: dict[int, Scheme] = {}
        for order in (order for order in ACROSS_ORDERS if order < samples[0].shape[axis]):
            uniform[order] = with_orders([order] * (levels + 1))
            if order and sizes(uniform[order]).total() > 1.03 * sizes(uniform[0]).total():
                break  # The slices have little in common, and a higher order would do worse still.
        if len(uniform) == 1:
            return scheme
        mixed = [
            min(uniform, key=lambda order: sizes(uniform[order])[level_name(level)]) for level in range(levels + 1)
        ]
        return smallest([*uniform.values(), with_orders(mixed)])

    def climb(scheme: Scheme, paths: Iterable[Iterable[dict[str, Any]]]) -> Scheme:
        """Follow each path of changes while the sample gets smaller, and stop after the first path that helps."""
        for path in paths:
            best = scheme
            for change in path:
                if (better := smallest([best, dataclasses.replace(scheme, **change)])) == best:
                    break
                best = better
            if best != scheme:
                return best
        return scheme

    def tune_projector(projector: str) -> Scheme:
        first, *paths = choices.predictors()
        closed_loop = projector == "interpolation"
        growth = 1.12 if closed_loop else _STEPS[0][1] if pointwise else 1.0
        plain = ((0,) * others,) * (levels + 1)
        scheme = Scheme(projector, *first[0], closed_loop, plain, offset, _STEPS[0][0], growth)
        for axis in range(others):
            scheme = tune_across(scheme, axis)
        scheme = climb(scheme, [[{"order": order, "centered": centered} for order, centered in path] for path in paths])
        if closed_loop:
            scheme = climb(scheme, [[{"last_axis_first": len(depths) < 2}]])
            return climb(scheme, [[{"growth": 1.0}], [{"growth": 1.25}]])
        if pointwise:
            scheme = smallest(dataclasses.replace(scheme, step=step, growth=growth) for step, growth in _STEPS)
        return scheme

    def at_all_levels(scheme: Scheme) -> Scheme:
        missing = max(all_depths, default=0) - levels
        return dataclasses.replace(scheme, across=scheme.across[:1] * missing + scheme.across)

    def size_of(windows: Sequence[NDArray], scheme: Scheme) -> int:
        with_mean = trial_bounds.with_bound(mean) if (mean := bounds.get(MeanBound)) else trial_bounds
        return sum(_written_size(window, all_depths, with_mean, at_all_levels(scheme)) for window in windows)

    @functools.cache
    def full_size(scheme: Scheme) -> int:
        return size_of(tiles, scheme) if tiles else sizes(scheme).total()

    offset = _offset(samples, bounds)
    if choices.projector != "auto":
        return at_all_levels(tune_projector(choices.projector))
    dg, closed = tune_projector("dg"), tune_projector("interpolation")
    if choices.order == choices.stencil == "auto" and _may_fit(tiles or samples, depths, bounds):
        fitted = dataclasses.replace(closed, projector=REGRESSION, growth=_FITTED_GROWTH)
        ratio = 1.0
        if probe := _probe(tiles):
            own = size_of(probe, fitted)
            ratio = own / max(size_of(probe, closed), 1)
            if (
                ratio < 1
                and own >= _FEWEST_PROBE_BYTES
                and (_CLEAR_LEAD * own < size_of(probe, dg) or _MARGIN * ratio * full_size(closed) < full_size(dg))
            ):
                return at_all_levels(fitted)
        if ratio < _MOST_PROBE_LOSS:
            closed = min(closed, fitted, key=full_size)
    if full_size(dg) > _CG_LEAD * full_size(closed):
        return at_all_levels(closed)
    return at_all_levels(min((dg, closed, tune_projector("cg")), key=full_size))


def patch_windows(shape: Sequence[int], tile: Sequence[int], budget: int = _PATCH_VALUES) -> list[tuple[slice, ...]]:
    """Return the windows on which to try the mesh coder: a few slices of whole patches, whose weights the job needs."""
    *lengths, cells = (min(n, t) for n, t in zip(shape, tile, strict=True))
    while math.prod(lengths) > max(budget // cells, _FEWEST_SLICES):
        lengths[lengths.index(max(lengths))] = (max(lengths) + 1) // 2
    starts = [(n - length) // 2 // t * t for n, length, t in zip(shape, lengths, tile, strict=False)]
    steps = [slice(start, start + length) for start, length in zip(starts, lengths, strict=True)]
    firsts = sorted({int(share * (shape[-1] // cells)) * cells for share in (0.0, 0.5)})
    return [(*steps, slice(first, first + cells)) for first in firsts]


def line_or_mesh(line: Scheme, samples: Sequence[tuple[NDArray, Patch]], depth: int, bounds: Bounds) -> Scheme:
    """Return the scheme of the mesh coder if that makes the samples smaller than the tuned `line` does."""

    def size(scheme: Scheme) -> float:
        total = 0
        for sample, patch in samples:
            geometry = dataclasses.replace(Geometry.alone(sample.shape, (depth,)), patch=patch)
            (layer,), _ = encode_tile(sample, geometry, scheme, bounds.for_tuning(), is_trial=True)
            total += sum(map(len, layer.streams.values()))
        return total if scheme.is_mesh else _MESH_MARGIN * total

    flat, growth = tuple((0,) * len(row) for row in line.across), 1.0 if bounds.pointwise else 1.12
    meshes = (Scheme(MESH, order, across=flat, offset=line.offset, growth=growth) for order in MESH_ORDERS)
    return min([line, *meshes], key=size)
