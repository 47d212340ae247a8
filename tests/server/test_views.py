"""The maps and series that the page asks for."""

import numpy as np
import pytest
import xarray as xr
from support import meshes
from support.api import CountingStore, climate, stored, waves
from support.serving import fetch, picture, serving

import mgard_dask

DATA = climate(3, 129, 256, masked=True)


@pytest.fixture(scope="module")
def store():
    return stored(DATA, abs_error=0.01, tile={"time": 1, "lat": 64, "lon": 64})


@pytest.fixture(scope="module")
def url(store):
    with serving(store) as url:
        yield url


def centres(url, width, height):
    """Of the pixels of the first field's whole map."""
    x, y = map(fetch(url, "/view/field", field=0).json().get, "xy")
    across, down = ((np.arange(count) + 0.5) / count for count in (width, height))
    return np.meshgrid(x["low"] + across * (x["high"] - x["low"]), y["high"] - down * (y["high"] - y["low"]))


def test_a_pixel_for_each_cell_gives_the_stored_map(store, url):
    header, pixels = picture(url, width=256, height=129, at0=2)
    assert header["isFinal"] and header["level"] == mgard_dask.info(store).levels
    np.testing.assert_array_equal(pixels, mgard_dask.open_dataset(store).t[2])


def test_a_small_or_early_picture_comes_from_a_coarse_level(store, url):
    finest = mgard_dask.info(store).levels
    small, early = picture(url, width=64, height=32)[0], picture(url, width=256, height=129, coarser=2)[0]
    assert [(each["level"], each["isFinal"]) for each in (small, early)] == [(finest - 2, True), (finest - 2, False)]
    pixels = picture(url, width=256, height=129, level=finest - 2)[1]
    np.testing.assert_array_equal(pixels[::4, ::4], mgard_dask.open_dataset(store, level=-3).t[0])


def test_a_view_reads_only_what_it_needs_and_counts_it(store):
    def cost(**view):
        with serving(counting := CountingStore(store)) as url:
            counting.requests.clear()
            before = fetch(url, "/view/store").json()["bytesRead"]
            header, _ = picture(url, **{"width": 256, "height": 129} | view)
            assert header["bytesRead"] - before == counting.fetched()
        return counting.fetched("t/level")

    whole = cost()
    assert cost(left=100, right=150, bottom=20, top=60) < whole / 4
    assert cost(width=32, height=16) < whole / 4


def test_the_map_goes_on_around_the_globe_and_ends_at_the_grid(url):
    x = fetch(url, "/view/field", field=0).json()["x"]
    whole = picture(url, width=256, height=129)[1]
    turned = picture(url, width=256, height=129, left=x["low"] - 180, right=x["low"] + 180)[1]
    np.testing.assert_array_equal(turned, np.roll(whole, 128, 1))
    assert np.isinf(picture(url, width=8, height=8, bottom=85, top=90)[1]).all()


def test_north_is_up_however_the_axes_are_stored(url):
    turned = DATA.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    with serving(stored(turned, abs_error=0.01)) as other:
        pixels = picture(other, width=256, height=129, at1=1)[1]
    np.testing.assert_allclose(pixels, DATA.t[1], atol=0.01, rtol=0)


def test_a_series_and_its_labels(store, url):
    series = fetch(url, "/view/series", field=0, x=45.3, y=0.2, dim=0, start=1, stop=3).json()
    assert series["centre"] == [45, 0]
    expected = mgard_dask.open_dataset(store).t.sel(lon=45, lat=0)[1:]
    np.testing.assert_array_equal(np.array(series["values"], float), expected)
    assert fetch(url, "/view/series", field=0, x=0, y=89).json()["centre"] is None
    labels = fetch(url, "/view/labels", field=0, dim=0, start=1, stop=3).json()["labels"]
    assert labels == ["2000-01-01 06:00", "2000-01-01 12:00"]


def test_markers_of_missing_values_are_not_drawn_as_numbers():
    attrs = {"missing_value": np.int16(-9), "valid_max": np.int16(100)}
    data = xr.DataArray(np.array([[1, -9], [101, 4]], "i2"), dims=("y", "x"), name="v", attrs=attrs)
    with serving(stored(data, abs_error=0)) as url:
        np.testing.assert_array_equal(picture(url, width=2, height=2)[1], [[np.nan, 4], [1, np.nan]])
        assert fetch(url, "/view/field", field=0).json()["bound"] == "exact"


@pytest.mark.slow
@pytest.mark.parametrize("size", [(240, 120), (40, 20)], ids=["few cells", "many cells"])
def test_a_mesh_covers_the_globe_with_its_cells_in_their_places(size):
    with serving(stored(meshes.on_mesh(*meshes.shuffled(8000)), abs_error=0.01)) as url:
        (east, north), query = centres(url, *size), dict(zip(("width", "height"), size, strict=True))
        sharp, early = (picture(url, at0=1, **query | more) for more in ({}, {"coarser": 2}))
        point = fetch(url, "/view/series", field=0, x=30, y=40, dim=0, start=0, stop=3).json()
    expected = meshes.field(east.ravel(), north.ravel())[1].reshape(east.shape)
    assert np.abs(sharp[1] - expected).mean() < expected.std() / 5
    assert np.isfinite(early[1]).all() and not early[0]["isFinal"]
    np.testing.assert_allclose(point["centre"], [30, 40], atol=2)
    np.testing.assert_allclose(point["values"], meshes.field(*np.array(point["centre"])[:, None])[:, 0], atol=0.011)


@pytest.mark.slow
def test_a_regional_mesh_leaves_its_hole_empty():
    lon, lat = meshes.spiral(60000)
    kept = (abs(np.hypot(lon - 180, lat) - 25) < 10).nonzero()
    with serving(stored(meshes.on_mesh(lon[kept], lat[kept]), abs_error=0.01)) as url:
        (east, north), pixels = centres(url, 150, 150), picture(url, width=150, height=150)[1]
    off_the_ring = abs(np.hypot(east - 180, north) - 25)
    assert np.isfinite(pixels[off_the_ring < 9]).all() and np.isinf(pixels[off_the_ring > 11.5]).all()


def test_a_curvilinear_grid_is_drawn_by_its_positions():
    rows, columns = np.mgrid[:60, :60] / 2
    lon, lat = 170 + columns - rows, columns + rows  # A diamond across the date line.
    coords = {"lon": (("j", "i"), (lon + 180) % 360 - 180, meshes.EAST), "lat": (("j", "i"), lat, meshes.NORTH)}
    with serving(stored(xr.Dataset({"v": (("j", "i"), lon + 2 * lat)}, coords), abs_error=0.01)) as url:
        (east, north), pixels = centres(url, 100, 100), picture(url, width=100, height=100)[1]
    reach = abs(east - 170) + abs(north - 29.5)
    np.testing.assert_allclose(pixels[reach < 29], (east + 2 * north)[reach < 29], atol=1.3)
    assert np.isinf(pixels[reach > 32]).all()


def test_a_volume_is_sharp_at_the_very_step():
    data = xr.DataArray(waves((33, 65, 65)), dims=("z", "y", "x"), name="v")
    with serving(stored(data, abs_error=0.01, dims=("z", "y", "x"))) as url:
        pixels = picture(url, width=13, height=13, at0=7)[1]
    np.testing.assert_allclose(pixels[::-1], data[7, 2::5, 2::5], atol=0.01, rtol=0)


def test_a_bound_that_varies_is_shown_as_such_and_is_no_variable():
    with serving(stored(data := climate(1), abs_error=xr.where(abs(data.lat) < 20, 0.01, 0.5))) as url:
        assert fetch(url, "/view/field", field=0).json()["bound"] == "\u00b10.5 K, less in places"
        assert fetch(url, "/view/store").json()["fields"] == ["t"]
        assert set(fetch(url, "/zarr").json()["consolidated_metadata"]["metadata"]) == set(data.variables)
