"""Damage is found, named, contained and repaired."""

import dask
import numpy as np
import pytest
from support.faults import COPY, SETTINGS, contents, read, store_of, weather
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask import StoreError

DATA = weather(16)
DATA["t"] = DATA.t.where(DATA.lat < 70 - 5 * DATA.n)
# A mask's palette takes only the commonest payloads of NaN, and the rest go to the exact stream.
DATA.t.values.view("u4")[:2, 0, :8] = 0x7FC00001 + np.arange(16).reshape(2, 8)
DATA["flags"] = DATA.t.dims, np.random.default_rng(0).integers(0, 99, DATA.t.shape, "i2")
DATA["note"] = "time", [f"step {step}" for step in range(16)]
RICH = {"abs_error": 0.05, "mean_error": ("coslat", 2e-5), "tile": {"time": 1}}
# For each kind of object: its key with a place for the number of a tile, shard or chunk, and the steps in one.
KINDS = {
    "finest level": ("t/level_3/c/{}/0/0", 1),
    "corrections": ("t/corrections/c/{}/0/0", 1),
    "exact": ("t/exact/c/{}/0/0", 1),
    "sharded level": ("t/level_0/c/{}/0/0", 2),
    "mask": ("t/mask/c/{}/0/0", 2),
    "shifts": ("t/shifts/c/{}/0/0", 2),
    "records": ("t/records/c/{}/0/0/0", 2),
    "lossless": ("flags/c/{}/0/0", 1),
}


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 4]) + data[at:][1:]


HARMS = {
    "deleted": lambda data, other: None,
    "emptied": lambda data, other: b"",
    "truncated": lambda data, other: data[:-3],
    "first bit": lambda data, other: flipped(data, 0),
    "last bit": lambda data, other: flipped(data, -1),
    "swapped": lambda data, other: other,
}


@pytest.fixture(scope="module")
def whole():
    mgard_dask.compress(DATA, store := MemoryStore(), **RICH)
    return contents(store)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_damaged_object_is_named_spares_other_tiles_and_is_repaired(whole, kind):
    pattern, steps = KINDS[kind]
    key, name, truth = pattern.format(1), pattern.split("/")[0], read(store_of(whole))
    for harm in HARMS.values():
        store = store_of(whole | {key: harm(whole[key], whole[pattern.format(0 if kind == "exact" else 2)])})
        with pytest.raises(StoreError, match="resume=True") as raised:
            mgard_dask.verify(store)
        _, *lines = str(raised.value).splitlines()
        assert 1 <= len(lines) <= steps
        assert all(key in line and "lat -80.0 to 80.0" in line for line in lines)
        assert f"{name} (time 2000-01-01 {6 * steps:02}:00:00 to" in lines[0]
        opened = mgard_dask.open_dataset(store)[name]
        # A part of a shard is found by its records, so damage to the index or to another chunk does not touch it.
        is_spared = steps > 1 and kind != "records" and harm in (HARMS["truncated"], HARMS["last bit"])
        if is_spared:
            assert opened[steps].equals(truth[name][steps])
        for part in (opened,) if is_spared else (opened, opened[steps]):
            with pytest.raises(StoreError, match=key):
                part.compute()
        assert opened[[0, 4, 15]].equals(truth[name][[0, 4, 15]])
    mgard_dask.compress(DATA, store, resume=True, **RICH)
    assert contents(store) == whole


@pytest.mark.parametrize("key", ["time/c/0", "note/c/0", "t/weights/c/0/0", "t/level_1/zarr.json", "lat/zarr.json"])
@pytest.mark.slow
def test_coordinates_text_weights_and_documents_are_checked_and_repaired(whole, key):
    other = whole["lon/zarr.json" if key.endswith("json") else "n/c/0"]
    for harm in HARMS.values():
        store = store_of(whole | {key: harm(whole[key], other)})
        with pytest.raises(StoreError, match=key):
            mgard_dask.verify(store)
    mgard_dask.compress(DATA, store, resume=True, **RICH)
    assert contents(store) == whole


def test_lost_records_are_listed_once_with_the_range_of_their_shard(whole):
    with pytest.raises(StoreError, match=r"(?s)in 1 place\..*t .time 2000-01-01 12:00:00 to 2000-01-01 18:00:00"):
        mgard_dask.verify(store_of(whole | {"t/records/c/1/0/0/0": None}))


def test_a_wrong_shape_in_a_document_is_damage(whole):
    store = store_of(whole | {"lat/zarr.json": whole["lat/zarr.json"].replace(b'"shape":[17]', b'"shape":[16]')})
    with pytest.raises(StoreError, match=r"lat/zarr\.json"):
        mgard_dask.verify(store)


def test_damage_to_both_copies_of_the_manifest_is_an_error(whole):
    root = whole["zarr.json"]
    for damaged in (None, b"", root[:-9], flipped(root, 300), root.replace(b'"checksum":', b'"checksum":1')):
        for use in (mgard_dask.verify, mgard_dask.open_dataset, mgard_dask.repair):
            with pytest.raises(StoreError, match=r"damaged|not an mgard-dask store"):
                use(store_of(whole | {"zarr.json": damaged, COPY: damaged}))


def test_a_whole_shard_of_another_store_with_the_same_settings_is_found(whole):
    changed = DATA.copy(deep=True)
    changed.t[15] += 1
    mgard_dask.compress(changed, other := MemoryStore(), **RICH)
    assert contents(other)["t/records/c/0/0/0/0"] == whole["t/records/c/0/0/0/0"]
    with pytest.raises(StoreError, match="t/records/c/7/"):
        mgard_dask.verify(store_of(contents(other) | {key: whole[key] for key in ("zarr.json", COPY)}))


@pytest.mark.parametrize(("name", "key"), [("t", "t/records/c/3/0/0/0"), ("flags", "flags/c/7/0/0")])
def test_a_repair_refuses_a_source_that_differs_just_where_the_store_is_lost(whole, name, key):
    store, changed = store_of(whole | {key: None}), DATA.copy(deep=True)
    changed[name][7, 1, 1] += 1
    with pytest.raises(ValueError, match=f"source differs in the values of '{name}'"):
        mgard_dask.compress(changed, store, resume=True, **RICH)
    assert key not in contents(store)


def test_true_errors_are_measured_against_the_source(whole):
    store = store_of(whole)
    report = mgard_dask.verify(store, against=DATA.transpose("lon", ...).chunk(time=5, lat=6))
    assert report["t"].max_error == np.nanmax(np.abs(read(store).t.values.astype(float) - DATA.t.values))
    assert report["t"].max_error == mgard_dask.verify(store)["t"].max_error
    assert report.stored_bytes == sum(map(len, whole.values()))


@pytest.mark.parametrize(("name", "value"), [("t", 1000), ("t", np.nan), ("t", np.inf), ("flags", -1)])
def test_one_wrong_value_fails_with_its_place(whole, name, value):
    changed = DATA.copy(deep=True)
    changed[name][5, 1, 3] = value
    with pytest.raises(StoreError, match=rf"(?s)in 1 place\..*{name} .time 2000-01-02 06:00:00 to.*differs"):
        mgard_dask.verify(store_of(whole), against=changed)


def test_a_source_of_another_shape_or_with_more_variables_fails(whole):
    for source in (DATA.isel(time=slice(15)), DATA.assign(u=DATA.t), DATA.assign_coords(lat=-DATA.lat)):
        with pytest.raises(StoreError, match="source"):
            mgard_dask.verify(store_of(whole), against=source)


def test_every_tier_is_checked():
    settings = SETTINGS | {"abs_error": [1.0, 0.01], "tile": {"time": 8}}
    mgard_dask.compress(DATA, store := MemoryStore(), **settings)
    whole = contents(store)
    for key in ("t/level_3/c/1/0/0", "t/tier_1/level_3/c/1/0/0", "t/tier_1/records/c/0/0/0/0"):
        with pytest.raises(StoreError, match=key):
            mgard_dask.verify(store := store_of(whole | {key: None}))
        mgard_dask.compress(DATA, store, resume=True, **settings)
        assert contents(store) == whole


def test_shards_are_checked_by_separate_tasks(whole):
    keys = []

    def scheduler(graph, wanted, **options):
        keys.extend(graph.__dask_graph__())
        return dask.get(graph, wanted)

    with dask.config.set(scheduler=scheduler):
        mgard_dask.verify(store_of(whole))
    assert sum("check_shard" in str(key) for key in keys) == 8
