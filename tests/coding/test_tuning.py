"""The choice of a projector."""

import math

import numpy as np
import pytest

import mgard_dask
from mgard_dask.coding.settings import PROJECTORS, Choices
from mgard_dask.coding.tuning import sample_windows, tile_windows

AUTO = Choices("auto")


def test_auto_is_the_smallest_where_the_small_sample_misleads():
    random, shape = np.random.default_rng(0), (600, 700)
    y, x = np.ogrid[: shape[0], : shape[1]]
    # Noise just beyond the bound suits a filtering projector, and rough walks suit interpolation.
    values = 30 * np.sin(x / 50) * np.cos(y / 60) + random.normal(0, 0.3, shape)
    for window in sample_windows(shape, shape, 0):
        values[window] += random.normal(0, 2, values[window].shape).cumsum(0).cumsum(1) / 8
    sizes = {name: len(mgard_dask.encode(values, abs_error=1, projector=name)) for name in (*PROJECTORS, "auto")}
    assert sizes["auto"] == min(sizes.values()) < 0.98 * max(sizes.values())


def test_projectors_are_compared_on_all_of_a_small_array():
    seen = np.zeros((744, 33, 49), int)
    for window in tile_windows(seen.shape, (320, 33, 49), 1, AUTO):
        seen[window] += 1
    assert (seen == 1).all()
    assert tile_windows(seen.shape, (320, 33, 49), 1, Choices("dg")) == []


@pytest.mark.parametrize("tile", [(4, 721, 1440), (1, 721, 1440), (2000, 16, 16), (3, 8, 8)])
def test_a_large_array_gives_a_bounded_sample_from_early_and_late(tile):
    shape = (350000, 721, 1440)
    windows = tile_windows(shape, tile, 1, AUTO)
    assert sum(math.prod(part.stop - part.start for part in window) for window in windows) <= 1 << 23
    assert all(0 <= part.start < part.stop <= n for window in windows for part, n in zip(window, shape, strict=True))
    assert windows[0][0].start < shape[0] / 3 and windows[-1][0].start > 2 * shape[0] / 3
