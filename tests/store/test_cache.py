"""Reads that share decoded tiles and chunks."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from support.faults import GUARD, Watched, read, weather

import mgard_dask
from mgard_dask.coding.entropy import bands
from mgard_dask.store.cache import Cache

DATA = weather(40, shape=(33, 64))


def written(**options):
    mgard_dask.compress(DATA, store := Watched(), **{"abs_error": [0.5, 0.01]} | options)
    return store


@pytest.mark.parametrize("bound", [0.01, 0])
def test_stepping_through_maps_fetches_each_object_once(bound):
    whole, opened = read(store := written(abs_error=bound, tile={"time": 16})).t, mgard_dask.open_dataset(store)
    store.reads.clear()
    for step in range(40):
        values = opened.t[step].values
        assert np.array_equal(values, whole[step])
        values[:] = 0  # What a user gets is their own.
    assert np.array_equal(opened.t[::-3, 5], whole[::-3, 5])
    assert store.reads and len(store.reads) == len(set(store.reads))


def test_levels_tiers_and_later_states_of_a_store_are_kept_apart():
    store = written()
    for options in ({}, {"level": 1}, {"level": 1, "upsample": True}, {"abs_error": 0.5}):
        assert np.array_equal(mgard_dask.open_dataset(store, **options).t[3], read(store, **options).t[3])
    mgard_dask.compress(DATA.isel(time=[3]) + 5, store, region="auto")
    assert np.abs(mgard_dask.open_dataset(store).t[3] - 5 - DATA.t[3]).max() < 0.011


@pytest.mark.parametrize(("megabytes", "key"), [("0", 0), ("256", slice(None))], ids=["turned off", "read whole"])
def test_nothing_is_kept(megabytes, key, monkeypatch):
    monkeypatch.setenv("MGARD_DASK_CACHE_MB", megabytes)
    opened = mgard_dask.open_dataset(store := written())
    opened.t.variable[key].load()
    store.reads.clear()
    opened.t[1].load()
    assert store.reads


def test_a_full_cache_evicts_what_was_used_longest_ago_or_keeps_what_it_has():
    for evicts, expected in ((True, ["a", None, "c"]), (False, ["a", "b", None])):
        cache = Cache(20, evicts)
        for key in "ab":
            cache.keep(key, key, 10)
        cache.get("a")
        cache.keep("too large", "", 21)
        cache.keep("c", "c", 10)
        assert list(map(cache.get, "abc")) == expected


def test_threads_that_want_one_tile_decode_it_once():
    cache, calls, barrier = Cache(1000, evicts=True), [], threading.Barrier(4, timeout=GUARD)

    def want(_):
        barrier.wait()
        return cache.load("tile", lambda: calls.append(1) or np.sort(np.random.default_rng(0).random(10**5))[:3].copy())

    with ThreadPoolExecutor(4) as pool:
        assert len(set(map(id, list(pool.map(want, range(4)))))) == len(calls) == 1


@pytest.mark.parametrize("projector", ["dg", "interpolation"])
def test_a_first_read_stops_at_the_last_slice_needed(projector, monkeypatch):
    noise = np.random.default_rng(0).standard_normal((24, 2, 20, 30), np.float32)
    noise[:, 0, :3], noise[1, 1, 5, 5:7] = np.nan, np.array([0x7F800000, 0x7FC00123], np.uint32).view(np.float32)
    data, store = xr.Dataset({"t": (("time", "level", "lat", "lon"), noise)}), Watched()
    mgard_dask.compress(data, store, abs_error=0.01, projector=projector, tile={"time": 8})
    whole, opened, coded, code = read(store).t.values, mgard_dask.open_dataset(store), [], bands._Coder.code
    monkeypatch.setattr(bands._Coder, "code", lambda *given: coded.append(given[1].size) or code(*given))

    def cost(key):
        coded.clear()
        np.testing.assert_array_equal(opened.t[key], whole[key])
        return sum(coded)

    start, within, rest, stepped_into = cost(1), cost([1, 0]), cost(2), cost(8)
    assert within == cost(7) == cost(15) == 0
    assert start < 0.7 * min(rest, stepped_into)


def test_the_start_of_a_tile_is_the_same_where_slices_are_transformed_together():
    whole = read(store := written(tile={"time": 12})).t
    for step in (0, 5, 22):
        assert np.array_equal(mgard_dask.open_dataset(store).t[step], whole[step])
