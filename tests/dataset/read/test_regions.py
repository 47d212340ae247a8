"""Regions of longitude that go beyond the grid's."""

import numpy as np
import pytest
import xarray as xr
from support.faults import read

import mgard_dask


def written(lon, name="lon", **attrs):
    lon = np.asarray(lon)
    values = np.broadcast_to(np.cos(np.deg2rad(lon.astype(float))), (9, len(lon)))
    variables = {"t": (("lat", name), values), "cells": ((name, "side"), lon[:, None] + np.array([0, 5]))}
    coordinate = (name, lon, {"bounds": "cells", **attrs})
    mgard_dask.compress(xr.Dataset(variables, {name: coordinate}), store := {}, abs_error=1e-3, levels=2)
    return store


EAST, CENTRED = np.arange(0.0, 360, 5), np.arange(-180, 180, 5, dtype="f4")


@pytest.mark.parametrize(
    ("lon", "region", "expected"),
    [
        (EAST, slice(-20, 40), range(-20, 45, 5)),
        (EAST, slice(370, 350), range(350, 375, 5)),
        (EAST, slice(-60, -40), range(-60, -35, 5)),
        (EAST, slice(-180, 180), range(-175, 185, 5)),
        (EAST, slice(0, 360), range(0, 360, 5)),
        (EAST, slice(-20, 40, 2), range(-20, 45, 10)),
        (EAST[::-1], slice(-20, 40), range(40, -25, -5)),
        (EAST.astype("u2"), slice(-10, 5), range(-10, 10, 5)),
        (np.append(EAST, 360), slice(-10, 5), range(-10, 10, 5)),
        (CENTRED, slice(170, 190), range(170, 195, 5)),
        (EAST[:9], slice(-20, 10), range(0, 15, 5)),
    ],
)
def test_a_range_goes_on_at_the_other_end(lon, region, expected):
    *_, part = mgard_dask.progressive(written(lon), region={"lon": region})
    assert part.lon.values.tolist() == list(expected) == part.cells[:, 0].values.tolist()
    assert np.abs(part.t - np.cos(np.deg2rad(part.lon.astype(float)))).max() <= 1e-3


def test_each_level_has_its_own_points_and_no_stale_limits():
    store = written(EAST, "x", units="degrees_east", valid_range=[0.0, 360.0])
    for level, part in enumerate(mgard_dask.progressive(store, region={"x": slice(-20, 40)})):
        assert part.x.values.tolist() == list(range(-20, 45, 20 >> level))
        assert np.array_equal(part.t, read(store, level=level).t.sel(x=part.x.values % 360))
        assert "valid_range" not in part.x.attrs and part.x.units == "degrees_east"


def test_single_longitudes_wrap_and_other_coordinates_do_not():
    assert list(mgard_dask.progressive(written(EAST), region={"lon": [-20, 365]}))[-1].lon.values.tolist() == [340, 5]
    assert len(list(mgard_dask.progressive(written(EAST, "x"), region={"x": slice(-20, 40)}))[-1].x) == 9
