"""Stores of earlier versions can be changed, and version 3 has room for what later releases add."""

import dataclasses
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from support import ROOT
from support.faults import COPY, PLAN, Watched, assert_holds, contents, failing, read, store_of, undisturbed, weather

import mgard_dask
from mgard_dask.store.format.records import Record
from mgard_dask.store.format.versions import attribute_of_text, from_attribute, manifest_text
from mgard_dask.store.jobs import Token, token_key

OLD = sorted(path for path in (ROOT / "tests/stores").glob("v[12]/*.zarr") if path.name != "codec.zarr")
DATA = weather(4)


def edit_manifest(objects, edit):
    attribute = json.loads(objects[COPY])["attributes"]["mgard"]
    edit(dataset := json.loads(manifest_text(attribute)))
    attribute = attribute_of_text(json.dumps(dataset).encode()) | {"version": attribute["version"]}
    documents = {key: json.loads(objects[key]) for key in (COPY, "zarr.json")}
    for document in documents.values():
        document["attributes"]["mgard"] = attribute
    return objects | {key: json.dumps(document).encode() for key, document in documents.items()}


def chunks(store):
    return {key: data for key, data in contents(store).items() if not key.endswith("zarr.json")}


@pytest.mark.parametrize("path", OLD, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.slow
def test_a_change_upgrades_the_metadata_alone(path, tmp_path):
    before = mgard_dask.info(store := shutil.copytree(path, tmp_path / "s"))
    mgard_dask.update_attrs(store, {"note": "kept"})
    after = mgard_dask.info(store)
    assert (before.format_version, after.format_version) == (int(path.parent.name[1]), 3)
    assert after.variables == before.variables and chunks(store) == chunks(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has not been written")
        mgard_dask.verify(store)


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("name", ["appended_shards", "cg_tiers", "dg_tiles", "interpolation_tiers"])
@pytest.mark.slow
def test_an_old_store_takes_new_steps_under_its_own_bounds(name, version):
    before = read(store := store_of(contents(ROOT / f"tests/stores/{version}/{name}.zarr")))
    described = {label: each for label, each in mgard_dask.info(store).variables.items() if "tiers" in each}
    bounds = {label: [tier["bounds"]["abs_error"] for tier in each["tiers"]] for label, each in described.items()}
    new = before.isel(time=[0]).drop_encoding().copy(deep=True)
    if "time" in new.coords:
        new["time"] = new.time.copy(data=before.time.values[-1:] + np.ptp(before.time.values))
    with pytest.raises(ValueError, match="differs from the store"):
        mgard_dask.compress(new, store, append_dim="time", thresholds=[0.5])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* compressed with loss before")
        mgard_dask.compress(new, store, append_dim="time", abs_error=bounds)
    xr.testing.assert_equal(read(store).isel(time=slice(-1)), before)
    for label, tiers in bounds.items():
        xr.testing.assert_allclose(read(store)[label].isel(time=[-1]), new[label], rtol=0, atol=tiers[-1])


def test_the_bounds_of_an_old_store_count_where_its_request_has_drifted():
    def drop_tier_as_version_2_did(dataset):
        for entry in (entry for entry in dataset["variables"] if "tiling" in entry["array"]):
            tiers[entry["name"]] = list(entry["array"]["bounds"]["absolute"])
            entry["array"]["bounds"]["absolute"].pop()

    tiers = {}
    store = store_of(edit_manifest(contents(ROOT / "tests/stores/v2/cg_tiers.zarr"), drop_tier_as_version_2_did))
    with pytest.raises(ValueError, match=r"abs_error.* differs from the store"):
        mgard_dask.compress(read(store), store, region="auto", abs_error=tiers)


def test_a_plan_of_version_2_is_resumed_by_its_bounds_alone():
    """It did not have the other options that an added variable was given."""
    store, wind = store_of(undisturbed(DATA, abs_error=0.01)), DATA.t.rename("u")
    with pytest.raises(OSError, match="No space"):
        mgard_dask.compress(wind, Watched(store, failing("u/level")), mode="a", abs_error=0.1)
    with pytest.raises(ValueError, match="the settings differ: access"):
        mgard_dask.compress(wind, store, mode="a", abs_error=0.1, access="maps", resume=True)
    del (plan := json.loads(contents(store)[PLAN]))["attributes"]["notes"]["version"]
    store = store_of(contents(store) | {PLAN: json.dumps(plan).encode()})
    with pytest.raises(ValueError, match="the settings differ: abs_error"):
        mgard_dask.compress(wind, store, mode="a", abs_error=0.2, access="maps", resume=True)
    mgard_dask.compress(wind, store, mode="a", abs_error=0.1, access="maps", resume=True)
    mgard_dask.verify(store, wind)


def test_a_drop_that_the_last_release_left_unfinished_is_not_done_twice():
    token = Token(intent={"drop": "{'time': slice(0, 1, None)}", "from": 0})
    store = store_of(undisturbed(DATA, abs_error=0.01) | {token_key("0" * 32): token.to_bytes()})
    with pytest.raises(mgard_dask.StoreError, match="Run `mgard-dask repair`"):
        mgard_dask.drop(store, region={"time": [0]})
    mgard_dask.repair(store)
    mgard_dask.drop(store, region={"time": [0]})
    assert_holds(store, DATA.isel(time=slice(1, None)))


def with_extension(must_understand, **more):
    extension = {"name": "later", "must_understand": must_understand, "configuration": {"any": [1]}}
    return edit_manifest(
        undisturbed(DATA, abs_error=[1, 0.01]), lambda dataset: dataset.update(extensions=[extension], **more)
    )


CHANGES = {
    "append": lambda store: mgard_dask.compress(weather(5).isel(time=[4]), store, append_dim="time"),
    "region": lambda store: mgard_dask.compress(DATA, store, region="auto"),
    "add": lambda store: mgard_dask.compress(DATA.t.rename("u"), store, mode="a", abs_error=1),
    "resume": lambda store: mgard_dask.compress(DATA, store, resume=True),
    "overwrite": lambda store: mgard_dask.compress(DATA, store, mode="w", abs_error=1),
    "update_attrs": lambda store: mgard_dask.update_attrs(store, {"a": 1}),
    "drop": lambda store: mgard_dask.drop(store, "n"),
    "drop_tier": mgard_dask.drop_tier,
    "compact": mgard_dask.compact,
    "repair": mgard_dask.repair,
}


def test_a_reader_refuses_only_an_extension_that_it_must_understand():
    assert_holds(store_of(with_extension(False)), DATA)
    with pytest.warns(mgard_dask.MgardWarning, match=r"extension 'later'.* not been checked"):
        mgard_dask.verify(store_of(with_extension(False)))
    with pytest.raises(mgard_dask.StoreError, match=r"needs the extension 'later'. Please upgrade"):
        read(store_of(with_extension(True, its_own_key=1)))


@pytest.mark.parametrize("must_understand", [False, True])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_writer_refuses_any_extension_that_it_does_not_know(change, must_understand):
    store = store_of(objects := with_extension(must_understand))
    with pytest.raises(mgard_dask.StoreError, match=r"extension 'later'. Please upgrade"):
        CHANGES[change](store)
    assert contents(store) == objects


def test_a_record_has_room_for_new_fields():
    objects, key, place = undisturbed(DATA, abs_error=0.01), "t/records/c/0/0/0/0", (0, (0, 0, 0))
    array = from_attribute(json.loads(objects[COPY])["attributes"]["mgard"]).arrays()["t"]
    record = dataclasses.replace(Record.from_bytes(objects[key], array, *place), fields=b"\x01\x03abc")
    assert Record.from_bytes(longer := record.to_bytes(array, *place), array, *place) == record
    assert read(store_of(objects | {key: longer})).identical(read(store_of(objects)))
