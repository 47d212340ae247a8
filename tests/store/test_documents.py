"""The metadata survives other Zarr programs, and `repair` writes it again."""

import contextlib
import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from stores import make_version_1 as make
from support import DATA as REAL
from support import needs_real_data
from support.cli import as_json, succeed
from support.faults import COPY, SETTINGS, assert_holds, contents, read, store_of, undisturbed, weather

import mgard_dask
from mgard_dask import MgardWarning, StoreError

DATA = weather(3).assign_coords(time=[0, 1, 2]).assign_attrs(title="My archive")
VERSION_1 = sorted(path for path in make.FOLDER.glob("*.zarr") if path.name != "codec.zarr")


@pytest.fixture(scope="module")
def whole():
    return undisturbed(DATA, **SETTINGS)


@pytest.fixture
def path(tmp_path):
    mgard_dask.compress(DATA, tmp_path / "a.zarr", **SETTINGS)
    return tmp_path / "a.zarr"


@pytest.mark.parametrize("harm", [None, b"", b"[]", b'{"zarr_format":3,"node_type":"group","attributes":{"mgard":7}}'])
@pytest.mark.slow
def test_any_one_document_can_be_lost(whole, harm):
    for key in (key for key in whole if key.endswith("zarr.json") and (not harm or key != "t/zarr.json")):
        store = store_of(whole | {key: harm})
        assert_holds(store, DATA)
        with pytest.raises(StoreError, match=rf"(?s)data is whole.*mgard-dask repair.*\n  {key}"):
            mgard_dask.verify(store)
        assert mgard_dask.repair(store) == [key]
        assert contents(store) == whole


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Failed to open Zarr store with consolidated")
@pytest.mark.parametrize(
    "call",
    [
        lambda path: weather(2).assign_coords(time=[3, 4]).to_zarr(path, append_dim="time"),
        lambda path: weather(2).drop_vars("t").assign_coords(time=[3, 4]).to_zarr(path, append_dim="time"),
        lambda path: DATA.drop_vars("t").assign(u=DATA.t).to_zarr(path, mode="a"),
        lambda path: xr.Dataset(attrs={"title": "Another"}).to_zarr(path, mode="a"),
        lambda path: DATA.to_zarr(path, group="more", mode="a"),
        zarr.consolidate_metadata,
    ],
    ids=["append", "append to the plain arrays", "a variable", "attributes", "a group", "consolidate"],
)
@pytest.mark.slow
def test_the_store_outlives_xarray_and_zarr(path, whole, call):
    with contextlib.suppress(ValueError, KeyError, AttributeError, TypeError):
        call(path)
    assert_holds(path, DATA)
    xr.testing.assert_identical(xr.load_dataset(path, engine="mgard"), read(path))
    assert "t" in as_json("compress", path, path.with_name("b.zarr"), "--abs-error", "1")["variables"]
    succeed("repair", path)
    assert all(contents(path)[key] == data for key, data in whole.items() if key.endswith("zarr.json"))
    mgard_dask.verify(path, DATA)


def test_a_chunk_of_zeros_that_zarr_has_dropped_is_still_zeros(tmp_path):
    mgard_dask.compress(data := DATA.isel(time=[0]), path := tmp_path / "a.zarr", **SETTINGS)
    zarr.open_array(path / "time")[:] = 0
    assert not (path / "time/c/0").exists()
    assert_holds(path, data)


@pytest.mark.parametrize("node", ["", "lat", "n", "t", "t/level_1"])
def test_an_edited_attribute_is_reported_as_that(path, whole, node):
    zarr.open(path / node, mode="r+").attrs["units"] = "furlongs"
    with pytest.warns(MgardWarning, match=f"Attributes were edited.* {node}/?zarr.json"):
        mgard_dask.verify(path, DATA)
    mgard_dask.repair(path)
    assert contents(path) == whole


def test_a_colleague_sees_the_attributes_and_what_to_install(tmp_path):
    attributes = {
        "title": "Mine",
        "run": np.int32(3),
        "box": np.array([1.5, 2]),
        "when": np.datetime64("2000"),
        "mgard": 1,
    }
    mgard_dask.compress(data := DATA.assign_attrs(attributes), tmp_path / "a.zarr", **SETTINGS)
    seen = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).attrs
    assert (seen["title"], seen["run"], seen["box"]) == ("Mine", 3, [1.5, 2])
    assert "install mgard-dask" in seen["mgard_note"]
    assert_holds(tmp_path / "a.zarr", data)


@pytest.mark.parametrize("old", VERSION_1, ids=lambda path: path.stem)
@pytest.mark.slow
def test_repair_protects_a_version_1_store_and_leaves_its_chunks(old, tmp_path):
    path = shutil.copytree(old, tmp_path / "a.zarr")
    assert mgard_dask.repair(path) == [COPY, "zarr.json"]
    assert mgard_dask.repair(path) == [] and mgard_dask.info(path).format_version == 3
    mgard_dask.verify(path)
    (path / "zarr.json").unlink()
    assert make.store_hashes(path) == json.loads((make.FOLDER / "hashes.json").read_text())["stores"][old.stem]
    chunks = [{key: data for key, data in contents(each).items() if "zarr.json" not in key} for each in (path, old)]
    assert chunks[0] == chunks[1]


def test_a_version_1_store_is_appended_to_and_replaced(tmp_path):
    path = shutil.copytree(make.FOLDER / "appended_shards.zarr", tmp_path / "a.zarr")
    before = read(path)
    more = before.assign_coords(time=before.time + np.timedelta64(99, "D"))
    with pytest.warns(mgard_dask.MgardWarning, match="compressed with loss before"):
        mgard_dask.compress(more, path, append_dim="time")
    assert read(path).isel(time=slice(20)).identical(before)
    assert read(path).time[20:].equals(more.time)
    mgard_dask.verify(path)
    mgard_dask.compress(DATA, path, mode="w", **SETTINGS)
    assert contents(path) == undisturbed(DATA, replacing=True, **SETTINGS)


@needs_real_data
def test_a_small_file_with_many_variables_shrinks(tmp_path):
    report = as_json("compress", REAL / "roms_history.nc", tmp_path / "a.zarr", "--range-rel-error", "1e-3")
    assert report["stored_bytes"] == sum(map(len, contents(tmp_path / "a.zarr").values()))
    assert report["stored_bytes"] < (REAL / "roms_history.nc").stat().st_size
