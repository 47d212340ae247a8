"""Kinds of target, replacing a store, and two writers on one."""

import os
import re
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from support.faults import (
    GUARD,
    SETTINGS,
    Counted,
    Watched,
    assert_holds,
    contents,
    python,
    read,
    store_of,
    undisturbed,
    weather,
)
from zarr.storage import LocalStore, MemoryStore, StorePath, ZipStore

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.store.objects import Objects

OLD, NEW = weather(4, seed=1), weather(4, seed=2)
TARGETS = {
    "path": lambda folder: folder / "deep" / "a.zarr",
    "text": lambda folder: str(folder / "a [1].zarr"),
    "file URL": lambda folder: (folder / "a.zarr").as_uri(),
    "memory URL": lambda folder: f"memory://{uuid.uuid4().hex}/a.zarr",
    "LocalStore": lambda folder: LocalStore(folder / "a.zarr"),
    "MemoryStore": lambda folder: MemoryStore(),
    "WrapperStore": lambda folder: Watched(),
    "StorePath": lambda folder: StorePath(MemoryStore(), "deep/a"),
}


@pytest.fixture
def old(tmp_path):
    mgard_dask.compress(OLD, tmp_path / "a.zarr", **SETTINGS)
    return tmp_path / "a.zarr"


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.slow
def test_every_kind_of_target_is_written_replaced_and_extended(tmp_path, kind):
    store = TARGETS[kind](tmp_path)
    mgard_dask.compress(OLD.rename(n="gone"), store, **SETTINGS)
    with pytest.raises(FileExistsError, match="mode='w'"):
        mgard_dask.compress(NEW, store, **SETTINGS)
    with pytest.raises(ValueError, match="source"):
        mgard_dask.compress(mgard_dask.open_dataset(store, chunks={}) + 1, store, mode="w", **SETTINGS)
    mgard_dask.compress(NEW.isel(time=slice(3)), store, mode="w", **SETTINGS)
    mgard_dask.compress(NEW.isel(time=[3]), store, append_dim="time")
    assert_holds(store, NEW)
    assert mgard_dask.verify(store, NEW)["t"].max_error <= 0.01
    assert sorted(Objects(store).names()) == ["lat", "lon", "manifest.mgard", "n", "t", "time", "zarr.json"]


def test_a_store_that_cannot_delete_is_refused_at_once(tmp_path):
    for store in (ZipStore(tmp_path / "a.zip", mode="w"), MemoryStore(read_only=True)):
        with pytest.raises(ValueError, match="must allow writing, deleting and listing"):
            mgard_dask.compress(OLD, store, **SETTINGS)


def test_the_old_store_stays_until_the_new_one_is_complete(old):
    before = contents(old)

    def hook(index):
        assert before.items() <= {key: (old / key).read_bytes() for key in before}.items()
        if index[0] == 3:
            raise OSError("the tape is offline")

    with pytest.raises(OSError, match="tape"):
        mgard_dask.compress(Counted(NEW, hook=hook).data, old, mode="w", **SETTINGS)
    assert before.items() <= contents(old).items()
    assert_holds(old, OLD)
    with pytest.raises(ValueError, match="source differs"):
        mgard_dask.compress(weather(4, seed=3), old, resume=True, **SETTINGS)
    mgard_dask.compress(NEW, old, resume=True, **SETTINGS)
    assert contents(old) == undisturbed(NEW, replacing=True, **SETTINGS)
    assert list(old.parent.iterdir()) == [old]


def test_resume_alone_never_replaces_a_complete_store(old):
    mgard_dask.compress(NEW, old, mode="w", compute=False, **SETTINGS)
    with pytest.raises(ValueError, match="source differs"):
        mgard_dask.compress(weather(4, seed=3), old, resume=True, **SETTINGS)
    assert_holds(old, OLD)


def test_a_version_1_replacement_that_was_cut_short_is_pointed_out(old):
    old.rename(old.with_name("a.zarr.mgard-new"))
    with pytest.raises(FileNotFoundError, match=r"a\.zarr\.mgard-new opens, rename it"):
        mgard_dask.open_dataset(old)


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
def test_a_replacement_keeps_the_folder_and_what_others_put_there(old):
    old.chmod(0o2750)
    mine = {"README": b"mine", "t/notes.txt": b"mine too", "extra/zarr.json": b"{}", "extra/c/0": b"0"}
    for key, data in mine.items():
        (old / key).parent.mkdir(exist_ok=True, parents=True)
        (old / key).write_bytes(data)
    for replacing in (True, False):
        mgard_dask.compress(NEW.drop_vars("n"), old, mode="w", **SETTINGS)
        assert contents(old) == undisturbed(NEW.drop_vars("n"), replacing, **SETTINGS) | mine
    assert old.stat().st_mode & 0o7777 == 0o2750
    assert all(any(each.iterdir()) for each in old.rglob("*") if each.is_dir())


def test_arrays_and_groups_take_each_other_s_places(tmp_path):
    nested = xr.DataTree.from_dict({"n": xr.Dataset({"c": 1, "0": ("x", [1, 2]), "level_0": OLD.t.variable})})
    scalars = xr.Dataset({"n": 5, "t": 2.5, "T": ("x", [1, 2])})
    for data in (OLD, nested, scalars, OLD, scalars, nested, OLD):
        report = mgard_dask.compress(data, tmp_path / "a.zarr", abs_error=0.01, mode="w")
        mgard_dask.verify(tmp_path / "a.zarr", data)
        assert report.stored_bytes == sum(map(len, contents(tmp_path / "a.zarr").values()))


def test_keys_are_valid_on_windows():
    names = ["aux", "CON", "Nul", "prn", "com1", "LPT9", "a.", "b ", "c:d"]
    objects = undisturbed(xr.Dataset(dict.fromkeys(names, OLD.t)), **SETTINGS)
    parts = {part for key in objects for part in key.split("/")}
    assert not [part for part in parts if re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*[. ]|.*:.*", part)]
    assert list(read(store_of(objects))) == names


def test_an_open_store_can_be_replaced_and_its_reader_is_not_misled(old):
    stale = mgard_dask.open_dataset(old, chunks={})
    # The same sample, and so the same settings: only the checksums tell the two apart.
    changed = OLD.copy(deep=True).assign(n=OLD.n + 1)
    changed.t[3] += 1
    mgard_dask.compress(changed, old, mode="w", **SETTINGS)
    assert_holds(old, changed, chunks={})
    for lazy in (stale.t[3], stale.n):
        with pytest.raises(StoreError, match="replaced after it was opened"):
            lazy.compute()


@pytest.mark.parametrize("options", [{"mode": "w"}, {"resume": True}, {"mode": "w", "resume": True}])
def test_what_is_not_ours_is_never_touched(old, tmp_path, options):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.tex").write_text("years of work")
    OLD.to_zarr(tmp_path / "plain.zarr", consolidated=False)
    before = contents(tmp_path)
    for name in ("papers", "papers/thesis.tex", "plain.zarr", "."):
        with pytest.raises(FileExistsError, match="never overwritten"):
            mgard_dask.compress(NEW, tmp_path / name, **options, **SETTINGS)
    with pytest.raises(ValueError, match="inside the store"):
        mgard_dask.compress(NEW, old / "t", **options, **SETTINGS)
    assert contents(tmp_path) == before


def test_the_source_is_never_the_target(old, tmp_path):
    NEW.to_netcdf(old / "source.nc")
    (tmp_path / "link").symlink_to(old)
    before = contents(old)
    with xr.open_dataset(old / "source.nc") as inside:
        sources = [inside, mgard_dask.open_dataset(tmp_path / "link"), mgard_dask.open_dataset(old, chunks={}) * 2]
        for source in sources:
            for target in (old, Watched(LocalStore(old))):
                with pytest.raises(ValueError, match="source"):
                    mgard_dask.compress(source, target, mode="w", **SETTINGS)
    assert contents(old) == before


def two_jobs(store, kind):
    """The options for two rivals, their data, and what the store holds if the one or the other wins."""
    if kind != "new":
        mgard_dask.compress(OLD, store, **SETTINGS)
    if kind != "append":
        rivals = [weather(4, seed=seed) for seed in (3, 4)]
        return SETTINGS | {"mode": "w"}, rivals, rivals
    rivals = [weather(8, seed=seed).isel(time=slice(4, None)) for seed in (3, 4)]
    return {"append_dim": "time"}, rivals, [xr.concat([OLD, each], "time") for each in rivals]


@pytest.mark.parametrize("kind", ["new", "overwrite", "append"])
@pytest.mark.parametrize("is_folder", [True, False])
def test_of_two_threads_one_is_refused_or_stops(tmp_path, kind, is_folder):
    store = tmp_path / "a.zarr" if is_folder else MemoryStore()
    options, (first, second), results = two_jobs(store, kind)
    paused, go_on = threading.Event(), threading.Event()

    def hook(index):
        if index[0] == 3:
            paused.set()
            assert go_on.wait(GUARD)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(mgard_dask.compress, Counted(first, hook=hook).data, store, **options)
        try:
            assert paused.wait(GUARD)
            if is_folder:
                with pytest.raises(StoreError, match="Another job is writing"):
                    mgard_dask.compress(second, store, **options)
            else:
                mgard_dask.compress(second, store, **options)
        finally:
            go_on.set()
        error = running.exception()
    assert error is None if is_folder else "another job has taken it over" in str(error)
    mgard_dask.verify(store, results[not is_folder])


@pytest.mark.parametrize("kind", ["new", "overwrite", "append"])
def test_a_graph_stops_once_a_later_job_has_taken_its_folder(tmp_path, kind):
    options, (first, second), results = two_jobs(tmp_path / "a.zarr", kind)
    graphs = [mgard_dask.compress(each, tmp_path / "a.zarr", compute=False, **options) for each in (first, second)]
    with pytest.raises(StoreError, match="taken it over"):
        graphs[0].compute(scheduler="sync")
    graphs[1].compute()
    mgard_dask.verify(tmp_path / "a.zarr", results[1])


@pytest.mark.parametrize("key", ["t/level_3/c/1/0/0", "t/records/c/1/0/0/0", "n/c/0"])
def test_a_late_write_of_the_stopped_job_is_found_before_publishing(monkeypatch, key):
    store, late = MemoryStore(), undisturbed(OLD, **SETTINGS)[key]
    mgard_dask.compress(OLD, store, compute=False, **SETTINGS)
    put_many = Objects.put_many

    def overtaken(self, items, flush=False):
        put_many(self, {name: late if name == key else data for name, data in items.items()}, flush)

    monkeypatch.setattr(Objects, "put_many", overtaken)
    with pytest.raises(StoreError, match=f"does not hold what was written .{key}"):
        mgard_dask.compress(NEW, store, mode="w", **SETTINGS)
    monkeypatch.undo()
    with pytest.raises(StoreError, match="unfinished"):
        mgard_dask.open_dataset(store)
    mgard_dask.compress(NEW, store, resume=True, **SETTINGS)
    assert contents(store) == undisturbed(NEW, **SETTINGS)


def test_a_job_that_stalls_while_claiming_does_not_undo_a_whole_other_job(monkeypatch):
    store, put = MemoryStore(), Objects.put
    options, (first, second), results = two_jobs(store, "append")

    def stalled(self, key, data):
        monkeypatch.undo()
        mgard_dask.compress(second, store, **options)
        put(self, key, data)

    monkeypatch.setattr(Objects, "put", stalled)
    with pytest.raises(StoreError, match="Another job"):
        mgard_dask.compress(first, store, **options)
    mgard_dask.verify(store, results[1])


@pytest.mark.slow
def test_another_process_is_refused_whatever_it_tries(old):
    code = """
import sys, mgard_dask
from support.faults import *
def hook(index):
    if index[0] == 3:
        print("writing", flush=True)
        sys.stdin.readline()
mgard_dask.compress(Counted(weather(4, seed=2), hook=hook).data, sys.argv[1], mode="w", **SETTINGS)
"""
    with python(code, old, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == "writing\n"
        for options in ({"mode": "w"}, {"resume": True}, {"append_dim": "time"}):
            with pytest.raises(StoreError, match="Another job is writing"):
                mgard_dask.compress(weather(8).isel(time=slice(4, None)), old, **options, **SETTINGS)
        assert read(old).n.equals(OLD.n)
    assert process.returncode == 0
    assert contents(old) == undisturbed(NEW, replacing=True, **SETTINGS)
