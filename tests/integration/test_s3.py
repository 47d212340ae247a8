"""Object storage: a moto server on loopback, with made-up credentials."""

import json
import logging
import pickle
import uuid

import dask
import pytest
import s3fs
from support.cli import run, succeed
from support.faults import PLAN, Counted, Watched, assert_holds, undisturbed, weather
from support.servers import CREDENTIALS
from support.storages import obstore_at
from zarr.storage import FsspecStore

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.upstream.zarr import sync

pytestmark = pytest.mark.slow
DATA = weather(4)
SETTINGS = {"abs_error": 0.01, "tile": {"time": 1}, "levels": 2}  # Each request is slow, so few objects.


@pytest.fixture
def options(mock_s3):
    return mock_s3


@pytest.fixture
def files(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture
def url():
    return f"s3://bucket/{uuid.uuid4().hex}/a.zarr"


def contents(files, url):
    return {path.partition("a.zarr/")[2]: data for path, data in files.cat(files.find(url)).items()}


def test_a_sharded_store_is_written_read_in_part_verified_and_repaired(files, url, options):
    data = weather(16)
    mgard_dask.compress(data, url, storage_options=options, **SETTINGS)
    assert contents(files, url) == (whole := undisturbed(data, **SETTINGS))
    opened = pickle.loads(pickle.dumps(mgard_dask.open_dataset(url, storage_options=options)))
    assert abs(opened.t[5] - data.t[5]).max() <= 0.01
    files.pipe(f"{url}/t/level_0/c/3/0/0", b"")
    files.rm_file(f"{url}/t/level_2/c/9/0/0")
    with pytest.raises(StoreError, match="t/level_0/c/3/0/0"):
        opened.t[6].load()
    with pytest.raises(StoreError, match=r"(?s)t/level_0/c/3/0/0.*t/level_2/c/9/0/0: it is missing"):
        mgard_dask.verify(url, storage_options=options)
    mgard_dask.compress(data, url, resume=True, storage_options=options, **SETTINGS)
    assert contents(files, url) == whole


def test_overwriting_keeps_the_old_store_and_can_be_resumed(files, url, options):
    def hook(index):
        if files.exists(f"{url}/{PLAN}"):
            raise OSError("the tape is offline")

    mgard_dask.compress(old := weather(2, seed=1).rename(n="gone"), url, storage_options=options, **SETTINGS)
    files.pipe(f"{url}.notes", b"mine")
    with pytest.raises(FileExistsError, match="mode='w'"):
        mgard_dask.compress(DATA, url, storage_options=options, **SETTINGS)
    with dask.config.set(scheduler="sync"), pytest.raises(OSError, match="tape"):
        mgard_dask.compress(Counted(DATA, hook=hook).data, url, mode="w", storage_options=options, **SETTINGS)
    assert_holds(url, old, storage_options=options)
    mgard_dask.compress(DATA, url, resume=True, storage_options=options, **SETTINGS)
    assert contents(files, url) == undisturbed(DATA, replacing=True, **SETTINGS)
    assert files.cat(f"{url}.notes") == b"mine"


def test_a_later_writer_stops_the_earlier_one(url, options):
    earlier = mgard_dask.compress(weather(2, seed=1), url, compute=False, storage_options=options, **SETTINGS)
    mgard_dask.compress(DATA, url, mode="w", storage_options=options, **SETTINGS)
    with pytest.raises(StoreError, match="taken it over"):
        earlier.compute(scheduler="sync")
    assert_holds(url, DATA, storage_options=options)


def test_credentials_reach_no_object_log_or_message(files, url, options, tmp_path, caplog):
    DATA.isel(time=slice(2)).to_netcdf(tmp_path / "a.nc")
    flags = ["--storage-options", json.dumps(options), "--debug"]
    caplog.set_level(logging.DEBUG)
    results = [
        succeed("compress", tmp_path / "a.nc", url, "--abs-error", "0.01", "--order", "3", *flags),
        succeed("info", url, "--json", *flags),
        run("compress", tmp_path / "a.nc", "s3://absent/a.zarr", "--abs-error", "0.01", "--order", "3", *flags),
    ]
    assert results[-1].exit_code == 1 and "Traceback" in results[-1].stderr
    job = mgard_dask.compress(DATA.isel(time=[2, 3]), url, append_dim="time", compute=False, storage_options=options)
    unfinished = contents(files, url)
    assert PLAN in unfinished
    report = job.compute()
    opened = mgard_dask.open_dataset(url, chunks={}, storage_options=options)
    assert abs(opened.t - DATA.t).max() <= 0.01
    shown = [unfinished, contents(files, url), report, dict(job.dask), dict(opened.t.data.dask), opened.encoding]
    shown += [opened.t.encoding, *(result.output for result in results)]
    # At the level DEBUG, botocore prints its own request headers, which hold the key's name and the token.
    logged = [each for each in caplog.records if each.levelno > logging.DEBUG or "botocore" not in each.name]
    assert logged
    assert "made-up" not in repr(shown) + "".join(each.getMessage() for each in logged)
    assert CREDENTIALS["secret"] not in caplog.text


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
def test_a_name_like_a_pattern_touches_no_other_store(files, url, options, name):
    other, own = url.replace("/a.zarr", "/run1/a.zarr"), url.replace("/a.zarr", f"/{name}/a.zarr")
    mgard_dask.compress(DATA, other, storage_options=options, **SETTINGS)
    before = contents(files, other)
    for store in (FsspecStore.from_url(own, options), Watched(FsspecStore.from_url(own, options))):
        mgard_dask.compress(DATA, store, mode="w", **SETTINGS)
    assert contents(files, other) == before
    assert len(files.find(own)) == len(before)


def test_a_deletion_that_is_denied_without_a_word_is_an_error(url, options, monkeypatch):
    mgard_dask.compress(DATA, url, storage_options=options, **SETTINGS | {"abs_error": [1, 0.01]})
    monkeypatch.setattr("moto.s3.models.S3Backend.delete_object", lambda *_, **__: (True, {}))
    with pytest.raises(PermissionError, match=r"Could not delete t/tier_1/.*still there"):
        mgard_dask.drop_tier(url, storage_options=options)
    monkeypatch.undo()
    assert mgard_dask.drop_tier(url, storage_options=options) == {"t": 1}


def test_no_request_asks_for_a_size_or_trusts_an_old_listing(url, options, monkeypatch):
    data, elsewhere = weather(8), options | {"listings_expiry_time": 999}  # Another instance, with its own cache.
    mgard_dask.compress(data.isel(time=slice(4)), url, storage_options=elsewhere, **SETTINGS)
    sync(FsspecStore.from_url(url, options).fs._find(url))
    mgard_dask.info(url, storage_options=options)
    mgard_dask.compress(data.isel(time=slice(4, 8)), url, append_dim="time", storage_options=elsewhere)
    assert mgard_dask.info(url, storage_options=options) == mgard_dask.info(url, storage_options=elsewhere)
    methods, call = [], s3fs.S3FileSystem._call_s3
    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", lambda *a, **k: (methods.append(a[1]), call(*a, **k))[1])
    assert_holds(url, data, storage_options=options)
    assert set(methods) == {"get_object"}


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cache_neither_breaks_ranges_nor_hides_changes(url, options, cache, tmp_path):
    data, cached = weather(18), {"storage_options": {"s3": options, cache: {"cache_storage": str(tmp_path)}}}
    mgard_dask.compress(data.isel(time=slice(16)), f"{cache}::{url}", **cached, **SETTINGS)
    assert abs(mgard_dask.open_dataset(f"{cache}::{url}", **cached).t[1] - data.t[1]).max() <= 0.01
    mgard_dask.compress(data.isel(time=slice(16, 18)), url, append_dim="time", storage_options=options)
    assert_holds(f"{cache}::{url}", data, **cached)
    for seed in (1, 2):  # The second has the keys of the first store again.
        mgard_dask.compress(weather(seed=seed), url, mode="w", storage_options=options, **SETTINGS)
    assert_holds(f"{cache}::{url}", weather(seed=2), **cached)
    mgard_dask.verify(f"{cache}::{url}", weather(seed=2), **cached)


def test_a_store_is_compressed_onto_itself_under_another_name(url, options):
    mgard_dask.compress(DATA, url, storage_options=options, **SETTINGS)
    source = mgard_dask.open_dataset(url, storage_options=options)
    with pytest.warns(mgard_dask.MgardWarning, match="compressed with loss before"):
        mgard_dask.compress(source, obstore_at(url, options), mode="w", **SETTINGS | {"abs_error": 0.5})
    assert_holds(url, DATA, 0.51, storage_options=options)
