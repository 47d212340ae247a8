"""Adding variables, and appending steps out of order."""

import numpy as np
import pytest
import xarray as xr
from support.faults import Watched, assert_holds, contents, read, weather

import mgard_dask
from mgard_dask import MgardWarning

DATA = weather(6)
WIND = weather(6, seed=3).t.rename("u")


def written(data=DATA, **options):
    mgard_dask.compress(data, store := Watched(), **{"abs_error": 0.01} | options)
    return store


def test_added_variables_have_their_own_bounds_and_grow_with_the_rest():
    old = contents(store := written(DATA.isel(time=slice(4))))
    more = DATA.assign(u=WIND, T=WIND + 1, area=WIND[0].drop_vars("time"))
    report = mgard_dask.compress(more.isel(time=slice(4)), store, mode="a", abs_error=0.1)
    assert list(report.variables) == ["u", "T", "area"]
    assert all(contents(store)[key] == data for key, data in old.items() if key.startswith("t/"))
    assert len({key.lower() for key in contents(store)}) == len(contents(store))
    mgard_dask.compress(more.isel(time=slice(4, 6)), store, append_dim="time")
    measured = mgard_dask.verify(store, more)
    assert measured["t"].max_error <= 0.01 < measured["u"].max_error <= 0.1
    assert read(store, level=0).u.shape == read(store, level=0).t.shape


def test_a_variable_derived_from_the_store_can_be_added_to_it():
    opened = mgard_dask.open_dataset(store := written(), chunks={})
    mgard_dask.compress(opened.assign(celsius=opened.t - 273.15), store, mode="a", abs_error={"celsius": 0.1})
    assert np.abs(read(store).celsius + 273.15 - DATA.t).max() < 0.111


def test_a_group_can_be_added_to_a_store_that_was_replaced():
    mgard_dask.compress(DATA, store := written(), mode="w", abs_error=0)
    mgard_dask.compress(xr.DataTree.from_dict({"/wind": WIND.to_dataset()}), store, mode="a", abs_error=0.1)
    assert np.abs(read(store, group="wind").u - WIND).max() <= 0.1
    assert_holds(store, DATA)
    mgard_dask.verify(store)


REFUSED = {
    "already has 't', with other values": (DATA.assign(t=WIND, u=WIND), {}),
    "already has all of these": (DATA, {}),
    "'time' has other values": (WIND.assign_coords(time=WIND.time[::-1].values), {}),
    "'u' has 2 steps of 'time', and the store has 6": (WIND[:2].drop_vars("time"), {}),
    "levels differs from the store": (WIND, {"levels": 1}),
    "No error bound": (WIND, {"abs_error": None}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_variables_that_do_not_fit_are_refused_and_change_nothing(message):
    (data, options), before = REFUSED[message], contents(store := written())
    with pytest.raises(ValueError, match=message):
        mgard_dask.compress(data, store, **{"mode": "a", "abs_error": 0.1} | options)
    assert contents(store) == before


def test_another_programs_array_is_not_written_over(tmp_path):
    mgard_dask.compress(DATA, tmp_path / "s", abs_error=0.01)
    xr.Dataset({"u": ("x", [1, 2])}).to_zarr(tmp_path / "s", mode="a", consolidated=False)
    with pytest.raises(ValueError, match="another program has put an array at 'u'"):
        mgard_dask.compress(WIND, tmp_path / "s", mode="a", abs_error=0.1)


def test_a_tighter_bound_for_a_stored_variable_is_not_promised():
    with pytest.warns(MgardWarning, match="'t', which keeps its looser bound"):
        mgard_dask.compress(DATA.assign(u=WIND), written(), mode="a", abs_error=0.001)


@pytest.mark.parametrize(("steps", "remedy"), [([0], "compact"), ([4, 3], "compact"), ([3, 3], "drop.*compact")])
def test_times_out_of_order_or_repeated_are_warned_of(steps, remedy):
    store = written(DATA.isel(time=[1, 2]))
    with pytest.warns(MgardWarning, match=remedy):
        mgard_dask.compress(DATA.isel(time=steps), store, append_dim="time")
    with pytest.raises(ValueError, match=r"already has time=.*region='auto'"):
        mgard_dask.compress(DATA.isel(time=[1]), store, append_dim="time")
    mgard_dask.compact(store)
    assert_holds(store, DATA.isel(time=sorted([1, 2, *steps])))


def test_an_append_makes_the_same_requests_however_long_the_store():
    counts = []
    for length in (10, 100):
        data = weather(length + 1, shape=(4, 4))
        store = written(data.isel(time=slice(length)), tile={"time": 5})
        store.reads, store.writes = [], []
        mgard_dask.compress(data.isel(time=[length]), store, append_dim="time")
        counts.append([sum(not key.startswith("t/") for key in keys) for keys in (store.reads, store.writes)])
    assert counts[0] == counts[1]


def test_each_variable_keeps_its_own_height():
    def at(height, name, steps):
        return weather(6).t.isel(time=steps).rename(name).assign_coords(height=height).to_dataset()

    mgard_dask.compress(at(2.0, "tas", slice(4)), store := {}, abs_error=0.1)
    mgard_dask.compress(at(10.0, "uas", slice(4)), store, mode="a", abs_error=0.1)
    mgard_dask.compress(at(10.0, "vas", slice(4)), store, mode="a", abs_error=0.1)
    mgard_dask.compress(at(10.0, "uas", [1]), store, region="auto")
    with pytest.raises(ValueError, match="'height_2' has other values"):
        mgard_dask.compress(at(2.0, "uas", [1]), store, region="auto")
    mgard_dask.verify(store, at(10.0, "vas", slice(4)))
    stored = mgard_dask.open_dataset(store)
    heights = {name: stored[stored[name].encoding["coordinates"]].item() for name in stored}
    assert heights == {"tas": 2, "uas": 10, "vas": 10}
