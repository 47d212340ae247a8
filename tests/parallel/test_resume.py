"""Unfinished stores, and finishing them."""

import errno

import dask
import numpy as np
import pytest
from support.faults import COPY, SETTINGS, Counted, Watched, assert_holds, contents, failing, undisturbed, weather
from zarr.storage import LocalStore, MemoryStore

import mgard_dask
from mgard_dask import StoreError

DATA = weather()


def interrupted(data=DATA, when="t/records/c/", spared=0, **settings):
    store = Watched(hook=failing(when, spared=spared))
    with dask.config.set(scheduler="sync"), pytest.raises(OSError, match="No space"):
        mgard_dask.compress(data, store, **(settings or SETTINGS))
    return Watched(store._store)


def test_an_unfinished_store_refuses_to_open_and_says_how_to_go_on():
    store = interrupted(spared=3)
    for use in (mgard_dask.open_dataset, mgard_dask.info, mgard_dask.verify, mgard_dask.drop_tier):
        with pytest.raises(StoreError, match=r"unfinished.*resume=True"):
            use(store)
    with pytest.raises(StoreError, match="unfinished"):
        mgard_dask.compress(DATA, store, append_dim="time")
    with pytest.raises(FileExistsError, match="resume=True"):
        mgard_dask.compress(DATA, store, **SETTINGS)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
@pytest.mark.slow
def test_storage_that_fails_at_any_request_can_be_resumed(code):
    data, settings = weather(3, shape=(5, 6)), SETTINGS | {"levels": 1}
    requests = []
    mgard_dask.compress(data, whole := Watched(hook=requests.append), **settings)
    for count in range(code % 2, len(requests), 2):
        store = MemoryStore()
        with pytest.raises(OSError) as raised:
            mgard_dask.compress(data, Watched(store, failing(count, code)), **settings)
        assert raised.value.errno == code
        if b'"complete":true' in contents(store).get(COPY, b""):
            assert_holds(store, data)
        else:
            with pytest.raises((StoreError, FileNotFoundError)):
                mgard_dask.open_dataset(store)
        mgard_dask.compress(data, store, resume=True, **settings)
        assert contents(store) == contents(whole)


@pytest.mark.parametrize(
    "bounds",
    [
        {"range_rel_error": 1e-3},
        {"abs_error": [1.0, 0.01]},
        {"abs_error": 0.1, "mean_error": ("coslat", 1e-3)},
        {"point_rel_error": 1e-3},
    ],
    ids=lambda bounds: "+".join(bounds),
)
@pytest.mark.parametrize("compute", [True, False])
@pytest.mark.slow
def test_resuming_ends_with_the_bytes_of_an_undisturbed_run(bounds, compute):
    data, settings = DATA.assign(t=DATA.t.where(DATA.lat < 60)), {"tile": {"time": 2, "lon": 16}, **bounds}
    store = interrupted(data, when=45, **settings)
    result = mgard_dask.compress(Counted(data, (3, 5, -1)).data, store, resume=True, compute=compute, **settings)
    report = result if compute else result.compute()
    assert contents(store) == undisturbed(data, **settings)
    assert report.stored_bytes == mgard_dask.verify(store, data).stored_bytes


def test_resuming_writes_only_what_is_missing():
    store = interrupted(spared=3)
    done = {int(key.split("/")[3]) for key in contents(store) if key.startswith("t/records/c/")}
    assert 0 < len(done) < 8
    mgard_dask.compress(DATA, store, resume=True, **SETTINGS)
    steps = sorted(int(key.split("/")[3]) for key in store.writes if key.startswith("t/level_3/c/"))
    assert steps == [step for step in range(16) if step // 2 not in done]
    store.writes.clear()
    mgard_dask.compress(DATA, store, resume=True, **SETTINGS)
    assert not [key for key in store.writes if "/c/" in key]


def test_resuming_does_not_trust_a_record_whose_objects_were_lost():
    store = interrupted(spared=3)
    shard = next(int(key.split("/")[3]) for key in contents(store) if key.startswith("t/records/c/"))
    del store._store._store_dict[f"t/level_3/c/{2 * shard}/0/0"]
    mgard_dask.compress(DATA, store, resume=True, **SETTINGS)
    assert contents(store) == undisturbed(DATA, **SETTINGS)


def test_one_changed_value_is_refused_even_under_the_same_dask_name():
    data = weather(16, shape=(80, 90))  # Larger than the sample.
    store = interrupted(Counted(data).data, when=COPY, spared=1)
    before = contents(store)
    changed = data.copy(deep=True)
    changed.t[13, 79, 89] = np.nextafter(changed.t.values[13, 79, 89], np.float32(0))
    with pytest.raises(ValueError, match="source differs in the values of 't'"):
        mgard_dask.compress(Counted(changed).data, store, resume=True, **SETTINGS)
    assert contents(store) == before


def test_another_range_is_refused_before_any_tile_is_written():
    data, settings = weather(16, shape=(80, 90)), {"range_rel_error": 1e-3, "tile": {"time": 1}}
    store = interrupted(data, when="t/level", **settings)
    data.t[13, 79, 89] = 1000
    with pytest.raises(ValueError, match="source differs"):
        mgard_dask.compress(data, store, resume=True, **settings)


@pytest.mark.parametrize(
    ("data", "changes", "reason"),
    [
        (DATA, {"abs_error": 0.02}, "settings differ: abs_error"),
        (DATA, {"projector": "cg"}, "settings differ: projector"),
        (DATA, {"tile": {"time": 2}}, "settings differ: tile"),
        (DATA.isel(time=slice(15)), {}, "source differs"),
        (DATA.drop_vars("n"), {}, "source differs: 'n'"),
        (DATA.assign(n=DATA.n + 1), {}, "values of 'n'"),
        (DATA.assign(t=DATA.t.astype("f8")), {}, "source differs: 't'"),
        (DATA.assign_coords(lon=DATA.lon + 1), {}, "coordinates"),
        (DATA.assign(t=DATA.t.assign_attrs(units="degC")), {}, "units of 't'"),
    ],
)
def test_other_settings_and_other_sources_are_refused(data, changes, reason):
    store = interrupted(when=COPY, spared=1)
    before = contents(store)
    with pytest.raises(ValueError, match=reason):
        mgard_dask.compress(data, store, resume=True, **SETTINGS | changes)
    assert contents(store) == before


def test_a_source_that_fails_in_mid_run_can_be_resumed(tmp_path):
    def hook(index):
        if index[0] == 9:
            raise OSError("the tape is offline")

    with pytest.raises(OSError, match="tape"):
        mgard_dask.compress(Counted(DATA, hook=hook).data, tmp_path / "a", **SETTINGS)
    mgard_dask.compress(DATA, tmp_path / "a", resume=True, **SETTINGS)
    assert contents(tmp_path / "a") == undisturbed(DATA, **SETTINGS)


def test_a_graph_that_never_ran_and_a_missing_store_can_be_resumed(tmp_path):
    mgard_dask.compress(weather(seed=1), tmp_path / "planned", compute=False, **SETTINGS)
    with pytest.raises(StoreError, match="unfinished"):
        mgard_dask.open_dataset(tmp_path / "planned")
    for name in ("planned", "missing"):
        mgard_dask.compress(DATA, tmp_path / name, resume=True, **SETTINGS)
        assert contents(tmp_path / name) == undisturbed(DATA, **SETTINGS)


def test_a_wrapped_folder_can_be_resumed_and_overwritten(tmp_path):
    with pytest.raises(OSError, match="No space"):
        mgard_dask.compress(DATA, Watched(LocalStore(tmp_path), failing(20)), **SETTINGS)
    (tmp_path / "zarr.1234.partial").write_bytes(b"{")
    mgard_dask.compress(DATA, Watched(LocalStore(tmp_path)), resume=True, **SETTINGS)
    assert contents(tmp_path) == undisturbed(DATA, **SETTINGS)
    (tmp_path / "zarr.1234.partial").write_bytes(b"{")
    mgard_dask.compress(weather(3), Watched(LocalStore(tmp_path)), mode="w", **SETTINGS)
    assert contents(tmp_path) == undisturbed(weather(3), replacing=True, **SETTINGS)
