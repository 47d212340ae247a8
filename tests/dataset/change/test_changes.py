"""Editing attributes, dropping and compacting."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from support.faults import Watched, assert_holds, contents, read, weather

import mgard_dask

DATA = weather(12)


def written(data=DATA, **options):
    mgard_dask.compress(data, store := Watched(), **{"abs_error": 0.01, "tile": {"time": 4}} | options)
    return store


def size(store, name="t"):
    return sum(len(data) for key, data in contents(store).items() if key.startswith(f"{name}/") and "json" not in key)


def test_attributes_are_set_and_deleted_without_touching_data():
    store = written(DATA.assign_attrs(title="Draft", source="Model"))
    store.writes.clear()
    mgard_dask.update_attrs(store, {"title": None, "mgard": "text", "weights": np.float32([1, 2]), "absent": None})
    mgard_dask.update_attrs(store, {"units": "days"}, variable="n")
    stored = read(store)
    assert list(stored.attrs) == ["source", "mgard", "weights"] and stored.weights.dtype == np.float32
    assert stored.n.attrs == {"units": "days"} == dict(zarr.open_array(store._store, path="n", mode="r").attrs)
    assert all(key.endswith("zarr.json") for key in store.writes)
    mgard_dask.verify(store)


def test_the_attributes_of_a_group_and_its_variables():
    store = written(xr.DataTree.from_dict({"/a": DATA}))
    mgard_dask.update_attrs(store, {"title": "A"}, group="a")
    mgard_dask.update_attrs(store, {"units": "K"}, "a/t")
    assert (read(store).attrs, read(store, group="a").attrs, read(store, group="a").t.units) == (
        {},
        {"title": "A"},
        "K",
    )
    mgard_dask.verify(store)


REFUSED = {
    "Did you mean 'time'": lambda store: mgard_dask.update_attrs(store, {"a": 1}, "tim"),
    "'units' of 'time' cannot be changed": lambda store: mgard_dask.update_attrs(store, {"units": "days"}, "time"),
    "does not map names to values": lambda store: mgard_dask.update_attrs(store, "units"),
    "One call does one of the two": mgard_dask.drop,
    "names 'x', which is not a variable": lambda store: mgard_dask.drop(store, ["t", "x"]),
    "names '', which is not a variable": lambda store: mgard_dask.drop(store, []),
    "names all that the store has": lambda store: mgard_dask.drop(store, list(DATA.variables)),
    "is all of 'time'": lambda store: mgard_dask.drop(store, region={"time": slice(None)}),
    "which the levels coarsen": lambda store: mgard_dask.drop(store, region={"lat": slice(2)}),
    "does not have": lambda store: mgard_dask.drop(store, region={"time": "1999"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refused_change_leaves_the_store_alone(message):
    before = contents(store := written())
    with pytest.raises(ValueError, match=message):
        REFUSED[message](store)
    assert contents(store) == before


def test_dropping_an_append_gives_the_store_back():
    before = contents(store := written(DATA.isel(time=slice(7))))
    mgard_dask.compress(DATA.isel(time=slice(7, None)), store, append_dim="time")
    mgard_dask.drop(store, region={"time": slice("2000-01-02T18", None)})
    assert contents(store) == before


def test_a_dropped_variable_leaves_nothing_and_can_be_added_again(tmp_path):
    mgard_dask.compress(DATA, store := tmp_path / "s", abs_error=0.5, mean_error=("coslat", 0.01))
    mgard_dask.drop(store, "t")
    assert not (store / "t").exists() and list(read(store)) == ["n"]
    mgard_dask.compress(DATA.t, store, mode="a", abs_error=0.01)
    assert_holds(store, DATA)


def test_single_appends_are_compacted_to_nearly_one_write():
    data = weather(24, shape=(33, 49))
    whole, store = written(data, tile=None), written(data.isel(time=[0]), tile=None)
    for step in range(1, 24):
        mgard_dask.compress(data.isel(time=[step]), store, append_dim="time")
    before = read(store)
    mgard_dask.compact(store)
    xr.testing.assert_identical(read(store), before)
    assert size(store) <= 1.2 * size(whole) and len(contents(store)) <= len(contents(whole)) + 2
    assert zarr.open_array(store._store, path="t/parts", mode="r")[-24:].ravel().tolist() == list(range(24))
    assert zarr.open_array(store._store, path="t/level_1", mode="r")[-24:].any()


@pytest.mark.parametrize(("is_smooth", "share"), [(True, 0.6), (False, 0.25)])
@pytest.mark.parametrize("projector", ["dg", "interpolation"])
def test_compacting_frees_what_patches_left_unused(projector, is_smooth, share):
    data = weather(96, shape=(33, 32))
    if is_smooth:
        data.t.values = (data.t.values - 280).cumsum(0).cumsum(0) / 3
    store = written(data, tile=None, projector=projector)
    whole = size(store)
    for _ in range(3):
        mgard_dask.compress(data.isel(time=slice(10, 90)), store, region="auto")
    before = read(store)
    patch = (size(store) - whole) / 3
    mgard_dask.compact(store)
    xr.testing.assert_identical(read(store), before)
    # The first write keeps a sixth of its steps, and with a transform along time all that those depend on.
    assert size(store) - patch < share * whole
    mgard_dask.verify(store, data)


def test_compacting_refuses_a_damaged_tile_and_keeps_the_rest():
    store = written(DATA.isel(time=[0]))
    mgard_dask.compress(DATA.isel(time=[1]), store, append_dim="time")
    del store._store._store_dict["t/level_1/c/0/0/0"]
    with pytest.raises(mgard_dask.StoreError, match="t/level_1/c/0/0/0"):
        mgard_dask.compact(store)
    assert np.abs(mgard_dask.open_dataset(store).t[1] - DATA.t[1]).max() <= 0.01


@pytest.mark.parametrize("name", ["appended_shards", "cg_tiers", "dg_tiles", "interpolation_tiers"])
def test_a_version_1_store_keeps_its_values_through_a_drop_and_compacting(name, tmp_path):
    store = shutil.copytree(Path(__file__).parents[2] / f"stores/v1/{name}.zarr", tmp_path / "s")
    before = read(store)
    mgard_dask.drop(store, region={"time": [0]})
    mgard_dask.compact(store)
    xr.testing.assert_identical(read(store), before.isel(time=slice(1, None)))
    mgard_dask.verify(store)
