"""Hands each tile its part of the arrays that go beside a source."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.settings import Beside
from mgard_dask.parallel.source import Source, as_plain_array
from mgard_dask.store.format.tiling import Index, Tiling

_MOST_IN_A_TASK = 1 << 12  # Smaller arrays travel whole with every task, which spares the graph a dependency.


def grid_areas(tiling: Tiling, areas: Source) -> tuple[float, ...]:
    """By level, the sum of the areas at the nodes of the grid."""
    values, lengths = areas.data.transpose(tiling.axes)[(0,) * tiling.others], tiling.shape[tiling.others :]
    sums = []
    for level in range(tiling.levels + 1):
        strides = tiling.largest_geometry().strides(level)[tiling.others :]
        nodes = math.prod(-(-length // stride) for length, stride in zip(lengths, strides, strict=True))
        sums.append(nodes * float(values[tuple(slice(None, None, each) for each in strides)].mean(dtype=np.float64)))
    return tuple(sums)


def _cut(source: Source, cuts: Sequence[Sequence[int]]) -> list[Sequence[int]]:
    return [each if length > 1 else (0, 1) for each, length in zip(cuts, source.data.shape, strict=True)]


def _is_small(source: Source) -> bool:
    return isinstance(source.data, np.ndarray) and source.order is None and source.data.size <= _MOST_IN_A_TASK


def blocks_beside(sources: Mapping[str, Source], cuts: Sequence[Sequence[int]]) -> list[da.Array]:
    """The large arrays, cut as the source is."""
    return [each.between(_cut(each, cuts)) for each in sources.values() if not _is_small(each)]


class Gatherer:
    """Makes a tile's `Beside` from the small arrays and from its blocks of the large ones."""

    def __init__(
        self, sources: Mapping[str, Source], cuts: Sequence[Sequence[int]], axes: Index, areas: tuple[float, ...]
    ) -> None:
        self._small = {name: (each.data, _cut(each, cuts)) for name, each in sources.items() if _is_small(each)}
        self._large = [name for name in sources if name not in self._small]
        self._axes, self._grid_areas = axes, areas

    def __call__(self, block_id: Index, blocks: Sequence[Any]) -> Beside:
        arrays: dict[str, NDArray] = dict(zip(self._large, map(as_plain_array, blocks), strict=True))
        for name, (values, cuts) in self._small.items():
            numbers = (min(i, len(each) - 2) for i, each in zip(block_id, cuts, strict=True))
            arrays[name] = values[tuple(slice(*each[i : i + 2]) for i, each in zip(numbers, cuts, strict=True))]
        return Beside(
            grid_areas=self._grid_areas, **{name: each.transpose(self._axes) for name, each in arrays.items()}
        )
