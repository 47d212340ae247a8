"""Missing values stay missing, whichever marker new steps have and whenever the store has learnt of its own."""

import numpy as np
import pytest
import xarray as xr
from support.faults import contents, read, store_of, undisturbed, weather

import mgard_dask

DATA = weather(4).drop_vars("n").round()
MASKED = DATA.where(DATA.lon > 50)
HOW = {"append": (slice(2), {"append_dim": "time"}), "region": (slice(4), {"region": "auto"})}


def marked(marker, steps, dtype="f4", key="_FillValue"):
    data = MASKED.isel(time=steps).astype("f8").fillna(marker).astype(dtype)
    return data if np.isnan(marker) else data.assign(t=data.t.assign_attrs({key: np.dtype(dtype).type(marker)}))


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize(
    ("stored", "new", "dtype", "bound"),
    [
        (-999, -9999, "f4", 0.1),
        (-999, -9999, "f4", 0),
        (-999, 1e20, "f8", 0.1),
        (np.nan, -999, "f4", 0.1),
        (-999, np.nan, "f4", 0.1),
        (-999, 32767, "i2", 0),
    ],
)
def test_another_marker_is_translated(how, stored, new, dtype, bound):
    first, options = HOW[how]
    store = store_of(undisturbed(marked(stored, first, dtype), abs_error=bound))
    later = marked(new, slice(2, 4), dtype, "missing_value" if how == "region" else "_FillValue")
    mgard_dask.compress(later, store, **options)
    xr.testing.assert_allclose(xr.decode_cf(read(store)), MASKED, rtol=0, atol=bound)


def test_data_that_equals_the_marker_of_the_store_is_refused():
    store = store_of(undisturbed(marked(280, slice(2)), abs_error=0.1))
    before = read(store)
    with pytest.raises(ValueError, match=r"holds 280\.0 as data"):
        mgard_dask.compress(marked(-999, slice(2, 4)), store, append_dim="time")
    xr.testing.assert_identical(read(store), before)


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_a_marker_that_is_declared_later_is_kept(how, key):
    first, options = HOW[how]
    store = store_of(undisturbed(DATA.isel(time=first), abs_error=0.37))
    mgard_dask.update_attrs(store, {key: np.float32(-999)}, "t")
    mgard_dask.compress(marked(-999, slice(2, 4), key=key), store, **options)
    mgard_dask.compact(store)
    expected = xr.concat([DATA.isel(time=slice(2)), MASKED.isel(time=slice(2, 4))], "time")
    xr.testing.assert_allclose(xr.decode_cf(read(store)), expected, rtol=0, atol=0.37)


def test_a_job_that_was_planned_without_the_marker_does_not_commit():
    store = store_of(undisturbed(DATA, abs_error=0.37))
    job = mgard_dask.compress(MASKED.fillna(-999), store, region="auto", compute=False)
    mgard_dask.update_attrs(store, {"_FillValue": np.float32(-999)}, "t")
    with pytest.raises(mgard_dask.StoreError, match="Run this one again"):
        job.compute()
    mgard_dask.compress(MASKED.fillna(-999), store, region="auto")
    xr.testing.assert_allclose(xr.decode_cf(read(store)), MASKED, rtol=0, atol=0.37)


def test_a_marker_among_values_that_were_compressed_with_loss_is_refused():
    store = store_of(before := undisturbed(MASKED.fillna(-999), abs_error=0.37))
    with pytest.raises(ValueError, match="-999 cannot mark the missing values of 't'"):
        mgard_dask.update_attrs(store, {"_FillValue": np.float32(-999)}, "t")
    assert contents(store) == before


def test_limits_that_are_declared_later_are_kept():
    store = store_of(undisturbed(DATA.isel(time=slice(2)), abs_error=0.37))
    mgard_dask.update_attrs(store, {"valid_max": np.float32(400)}, "t")
    later = DATA.isel(time=slice(2, 4)) * 0 + np.random.default_rng(0).uniform(399, 400.2, (17, 24)).astype("f4")
    later.t.attrs["valid_max"] = np.float32(400)
    mgard_dask.compress(later, store, append_dim="time")
    xr.testing.assert_equal(read(store).t[2:] > 400, later.t > 400)
    with pytest.warns(mgard_dask.MgardWarning, match="has values beyond its new valid limits"):
        mgard_dask.update_attrs(store, {"valid_max": np.float32(280)}, "t")


@pytest.mark.parametrize("place", ["attrs", "encoding"])
def test_nan_counts_as_a_marker_of_its_own(place):
    store, later = (
        store_of(undisturbed(marked(280, slice(2)), abs_error=0.1)),
        DATA.isel(time=slice(2, 4)).copy(deep=True),
    )
    getattr(later.t, place)["_FillValue"] = np.float32("nan")
    with pytest.raises(ValueError, match=r"holds 280\.0 as data"):
        mgard_dask.compress(later, store, append_dim="time")


@pytest.mark.parametrize(
    ("stored", "dtype", "message"),
    [({"scale_factor": 0.5, "add_offset": 100}, "i2", "has no add_offset"), ({}, "f4", "Decode it with")],
)
def test_numbers_that_are_packed_in_another_way_are_refused(stored, dtype, message):
    store = store_of(undisturbed(DATA.t[:2].astype(dtype).assign_attrs(stored), abs_error=0.1))
    with pytest.raises(ValueError, match=message):
        mgard_dask.compress(marked(-1, slice(2, 4), "i2").t.assign_attrs(scale_factor=0.5), store, append_dim="time")


def test_a_marker_that_is_declared_later_covers_files_like_the_first(tmp_path):
    MASKED.fillna(-999).to_netcdf(tmp_path / "undeclared.nc")
    data = xr.load_dataset(tmp_path / "undeclared.nc")
    store = store_of(undisturbed(data.isel(time=slice(2)), abs_error=0))
    mgard_dask.update_attrs(store, {"missing_value": np.float32(-999)}, "t")
    mgard_dask.compress(data.isel(time=slice(2, 4)), store, append_dim="time")
    xr.testing.assert_equal(xr.decode_cf(read(store).drop_encoding()), MASKED)
