"""Extending a store, and dropping its finest tier."""

import dask
import numpy as np
import pytest
import xarray as xr
from support.faults import COPY, SETTINGS, Watched, assert_holds, contents, failing, read, weather
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask import StoreError

DATA = weather(24)
HEAD, TAIL = DATA.isel(time=slice(17)), DATA.isel(time=slice(17, None))


def stored(data=HEAD, **settings):
    store = MemoryStore()
    mgard_dask.compress(data, store, **(settings or SETTINGS))
    return store


def clone(store):
    return MemoryStore(dict(store._store_dict))


def append(data, store, **options):
    return mgard_dask.compress(data, store, append_dim="time", **options)


@pytest.mark.parametrize(
    "settings",
    [
        {"abs_error": 0.01},
        {"abs_error": 0.01, "tile": {"time": 1, "lat": 8, "lon": 16}},
        {"abs_error": [1.0, 0.01], "tile": {"time": 4}},
        {"abs_error": 0.01, "mean_error": ("coslat", 1e-4), "tile": {"time": 3}},
        {"abs_error": 0.01, "projector": "interpolation", "tile": {"time": 5}},
        {"abs_error": 0, "tile": {"time": 4, "lat": 8}},
    ],
    ids=["auto", "shards", "tiers", "means", "interpolation", "lossless"],
)
@pytest.mark.slow
def test_appends_of_any_length_and_chunking_leave_old_values_as_they_were(settings):
    data = DATA.assign(t=DATA.t.where((DATA.lat < 50) | (DATA.lon > 100)))
    store = stored(data.isel(time=slice(11)), **settings)
    for start, stop, chunks in [(11, 12, None), (12, 21, {"time": 2, "lat": 7}), (21, 21, None), (21, 24, {"lon": 5})]:
        before, opened, more = read(store), mgard_dask.open_dataset(store), data.isel(time=slice(start, stop))
        append(more.transpose("lon", "time", "lat").chunk(chunks) if chunks else more, store)
        assert read(store).t[:start].values.tobytes() == before.t.values.tobytes() == opened.t.values.tobytes()
    assert_holds(store, data)
    assert mgard_dask.verify(store, data)["t"].max_error <= np.min(settings["abs_error"])
    assert read(store, level=0).sizes["time"] == 24


def test_appending_along_an_inner_dimension():
    data = xr.concat([weather(4, seed=seed) for seed in range(5)], "member").transpose("time", "member", ...)
    data["flags"] = (data.t * 10).astype("i4")
    store = stored(data.isel(member=slice(3)), **SETTINGS | {"tile": {"time": 1, "member": 2}})
    mgard_dask.compress(data.isel(member=slice(3, None)), store, append_dim="member", compute=False).compute()
    assert_holds(store, data)
    mgard_dask.verify(store, data)


def test_a_share_of_the_range_stays_the_absolute_bound_that_it_was():
    store = stored(range_rel_error=1e-3)
    bound = mgard_dask.verify(store)["t"].bounds["abs_error"]
    wider = TAIL.assign(t=TAIL.t * 50)
    with pytest.warns(mgard_dask.MgardWarning, match="fixed by the first write"):
        assert append(wider, store, range_rel_error=1e-3)["t"].bounds["abs_error"] == bound
    assert_holds(store, xr.concat([HEAD, wider], "time"), bound)


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_times_and_text_stay_exact(calendar):
    cftime = calendar != "standard"
    days = xr.date_range("2000-02-27", periods=2, freq="D", calendar=calendar, use_cftime=cftime)
    finer = xr.date_range("2000-03-05", periods=3, freq="1234567us", calendar=calendar, use_cftime=cftime)
    first = weather(2).assign_coords(time=days).assign(note=("time", ["a", ""]))
    first.time.encoding = {"units": "days since 2000-01-01", "dtype": "int32"}
    second = weather(3).assign_coords(time=finer).assign(note=("time", ["much longer", "ünï", "c"]))
    append(second, store := stored(first))
    assert_holds(store, xr.concat([first, second], "time"))
    assert "units" not in read(store).time.encoding


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        (TAIL.isel(lat=slice(16)), {}, "grids differ"),
        (TAIL.assign_coords(lon=TAIL.lon + 1e-3), {}, "grids differ: 'lon'"),
        (TAIL.isel(lat=slice(None, None, -1)), {}, "grids differ: 'lat'"),
        (TAIL.drop_vars("n"), {}, "lacks 'n'"),
        (TAIL.assign(u=TAIL.t), {}, "no variable 'u'"),
        (TAIL.assign(t=TAIL.t.astype("f8")), {}, "holds float64"),
        (TAIL.assign(t=TAIL.t.assign_attrs(units="degC")), {}, "units 'degC'"),
        (TAIL.assign(n=TAIL.n + 0.5), {}, "cannot be stored exactly"),
        (TAIL.convert_calendar("noleap"), {}, "Cannot append"),
        (TAIL.isel(time=0), {}, "expand_dims"),
        (DATA.isel(time=slice(16, None)), {}, "already has time=2000-01-05"),
        (HEAD.assign(t=HEAD.t + 1), {"resume": True}, "already has"),
        (TAIL, {"abs_error": 0.5}, "keeps its settings"),
        (TAIL, {"mode": "w"}, "mode='w' is not allowed"),
        (TAIL, {"append_dim": "lat"}, "coarsen 'lat'"),
        (TAIL, {"append_dim": "tim"}, "Did you mean 'time'"),
    ],
)
@pytest.mark.slow
def test_data_that_does_not_fit_is_refused_before_any_write(data, options, reason):
    store = Watched(stored(HEAD.assign(t=HEAD.t.assign_attrs(units="K"))))
    with pytest.raises(ValueError, match=reason):
        mgard_dask.compress(data, store, **{"append_dim": "time"} | options)
    assert not store.writes


def test_a_grid_that_differs_by_rounding_is_taken_for_the_stored_one():
    store = stored(HEAD)
    with pytest.warns(mgard_dask.MgardWarning, match="'lon' differs from the store's by up to 1e-09"):
        append(TAIL.assign_coords(lon=TAIL.lon + 1e-9), store)
    assert_holds(store, DATA)


def test_a_compressed_field_without_time_must_be_the_same():
    store = stored(HEAD.assign(height=DATA.t[0].drop_vars("time")))
    with pytest.raises(ValueError, match="grids differ: 'height'"):
        append(TAIL.assign(height=DATA.t[1].drop_vars("time")), store)
    append(TAIL.assign(height=DATA.t[0].drop_vars("time")), store)
    assert mgard_dask.verify(store, DATA)["t"].max_error <= 0.01


@pytest.mark.parametrize("sequel", ["resume", "abandon"])
@pytest.mark.slow
def test_an_append_that_stops_at_any_request_leaves_the_old_store_whole(sequel):
    data, requests = weather(8, shape=(5, 6)), []
    head, tail, following = (data.isel(time=part) for part in (slice(3), slice(3, 5), slice(5, 6)))
    base = stored(head, **SETTINGS, levels=1)
    append(tail, whole := Watched(clone(base), requests.append))
    append(following, without_tail := clone(base))
    append(following, with_tail := clone(whole._store))
    for count in range(sequel == "resume", len(requests), 2):
        with pytest.raises(OSError, match="No space"):
            append(tail, Watched(store := clone(base), failing(count)))
        is_published = read(store).sizes["time"] == 5
        assert read(store).identical(read(whole if is_published else base))
        mgard_dask.verify(store)
        if sequel == "resume":
            append(tail, store, resume=True)
            assert contents(store) == contents(whole)
        else:
            append(following, store, resume=is_published)
            assert contents(store) == contents(with_tail if is_published else without_tail)


def test_resuming_an_append_skips_what_is_done_and_refuses_other_data():
    store = stored()
    with dask.config.set(scheduler="sync"), pytest.raises(OSError, match="No space"):
        append(TAIL, Watched(store, failing(COPY)))
    with pytest.raises(ValueError, match="source differs"):
        append(TAIL.assign(t=TAIL.t + 1), store, resume=True)
    append(TAIL, watched := Watched(store), resume=True)
    assert not [key for key in watched.writes if key.startswith("t/") and "/c/" in key]
    assert_holds(store, DATA)


def test_resuming_a_finished_append_adds_nothing_even_without_a_coordinate():
    store = stored(HEAD.drop_vars("time"))
    append(TAIL.drop_vars("time"), store, resume=True)
    with pytest.warns(mgard_dask.MgardWarning, match="already ends with these values"):
        append(TAIL.drop_vars("time"), store, resume=True)
    assert_holds(store, DATA.drop_vars("time"))


def test_an_appended_store_is_repaired_from_the_whole_source():
    append(TAIL, store := stored())
    whole = contents(store)
    for key in ("t/level_3/c/2/0/0", "t/records/c/10/0/0/0", "time/c/0"):
        del store._store_dict[key]
    mgard_dask.compress(DATA, store, resume=True, **SETTINGS)
    assert contents(store) == whole


def test_a_damaged_append_is_not_reported_as_done():
    append(TAIL, store := stored())
    del store._store_dict["t/records/c/10/0/0/0"]
    with pytest.raises(StoreError, match="damaged"):
        append(TAIL, store, resume=True)


TIERS = {"abs_error": [1.0, 0.1, 0.01], "tile": {"time": 9}}


def test_dropping_a_tier_keeps_the_others_and_allows_appends():
    store = stored(**TIERS)
    coarser, size = read(store, abs_error=0.1), mgard_dask.verify(store).stored_bytes
    assert mgard_dask.drop_tier(store) == {"t": 0.1}
    assert read(store).identical(coarser)
    assert mgard_dask.verify(store, HEAD).stored_bytes < size
    assert not [key for key in contents(store) if "tier_2" in key]
    append(TAIL, store)
    assert_holds(store, DATA, 0.1)
    assert mgard_dask.drop_tier(store, variables="t") == {"t": 1.0}
    with pytest.raises(ValueError, match="last tier"):
        mgard_dask.drop_tier(store)


def test_repeating_an_interrupted_drop_costs_no_second_tier():
    base, requests = stored(**TIERS), []
    mgard_dask.drop_tier(whole := Watched(clone(base), requests.append))
    root = requests.index(COPY)
    for count in (root, root + 1, root + 2, root + 5, len(requests) - 1):
        with pytest.raises(OSError, match="No space"):
            mgard_dask.drop_tier(Watched(store := clone(base), failing(count)))
        assert_holds(store, HEAD, 0.1 if count > root else 0.01)
        assert mgard_dask.drop_tier(store) == {"t": 0.1}
        assert contents(store) == contents(whole)


def test_a_tier_is_not_dropped_if_what_remains_is_damaged_or_being_extended():
    store = stored(**TIERS)
    append(TAIL, extended := clone(store), compute=False)
    with pytest.raises(ValueError, match="unfinished append"):
        mgard_dask.drop_tier(extended)
    del store._store_dict["t/tier_1/corrections/c/0/0/0"]
    with pytest.raises(StoreError, match="damaged"):
        mgard_dask.drop_tier(store)
    assert np.abs(read(store).t - HEAD.t).max() <= 0.01
