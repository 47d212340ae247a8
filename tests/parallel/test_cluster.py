"""A scheduler and two workers, each a process of its own on loopback."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_client
from distributed.comm import tcp
from support.cli import succeed
from support.faults import GUARD, SETTINGS, assert_holds, contents, read, undisturbed, weather
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.parallel.clusters import Cluster

DATA = weather(32)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers' processes."""
    folder = tmp_path_factory.mktemp("cluster")
    local = ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "1GB", "--local-directory", "."]
    with contextlib.ExitStack() as stack:
        processes = []
        for role in (["scheduler", "--port", "0"], worker, worker):
            command = [sys.executable, "-m", "dask", *role, *local, "--no-dashboard"]
            processes.append(stack.enter_context(subprocess.Popen(command, cwd=folder)))
            stack.callback(processes[-1].kill)
        with Client(scheduler_file=folder / "scheduler.json", timeout=GUARD, set_as_default=False) as client:
            client.wait_for_workers(2, GUARD)
            address = client.scheduler.address
        yield address, processes[1:]


@pytest.fixture
def client(cluster):
    with Client(cluster[0], timeout=GUARD) as connected:
        yield connected


@pytest.mark.slow
def test_the_command_gives_the_bytes_of_a_run_on_threads(cluster, tmp_path):
    DATA.isel(time=slice(20)).to_netcdf(tmp_path / "a.nc")
    DATA.isel(time=slice(20, None)).to_netcdf(tmp_path / "b.nc")
    settings = ["--range-rel-error", "1e-3", "--tile", "time=2,lon=16", "--order", "3", "--stencil", "centered"]
    for name, where in (("threads", []), ("cluster", ["--scheduler", cluster[0]])):
        succeed("compress", tmp_path / "a.nc", tmp_path / name, *settings, *where)
        succeed("compress", tmp_path / "b.nc", tmp_path / name, "--append-dim", "time", *where)
    succeed("verify", tmp_path / "cluster", "--against", tmp_path / "a.nc", tmp_path / "b.nc", *where)
    assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")


@pytest.mark.parametrize("chunks", [None, {"time": 3}], ids=["file", "dask"])
@pytest.mark.slow
def test_no_array_data_passes_through_the_client(client, tmp_path, monkeypatch, chunks):
    noise = np.random.default_rng(0).normal(size=(8, 512, 512)).astype("f4")
    xr.Dataset({"t": (("time", "lat", "lon"), noise)}).to_netcdf(tmp_path / "a.nc")
    traffic, to_frames, from_frames = [], tcp.to_frames, tcp.from_frames

    async def sending(*arguments, **keywords):
        frames = await to_frames(*arguments, **keywords)
        traffic.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    def receiving(frames, *arguments, **keywords):
        traffic.extend(memoryview(frame).nbytes for frame in frames)
        return from_frames(frames, *arguments, **keywords)

    monkeypatch.setattr(tcp, "to_frames", sending)
    monkeypatch.setattr(tcp, "from_frames", receiving)
    with xr.open_dataset(tmp_path / "a.nc", chunks=chunks) as source:
        # In this process only: the workers import their own xarray.
        monkeypatch.delattr("xarray.backends.netCDF4_.NetCDF4ArrayWrapper._getitem")
        mgard_dask.compress(source, tmp_path / "a.zarr", range_rel_error=1e-4, tile={"time": 2})
        report = mgard_dask.verify(tmp_path / "a.zarr", against=source)
    assert report.stored_bytes > noise.nbytes / 4
    assert 0 < sum(traffic) < noise.nbytes / 40


@pytest.mark.slow
def test_a_delayed_job_and_opened_datasets_compute_on_the_workers(client, tmp_path):
    job = mgard_dask.compress(DATA.chunk(time=3), tmp_path / "a.zarr", compute=False, **SETTINGS)
    assert client.compute(job).result(GUARD)["t"].max_error <= 0.01
    assert contents(tmp_path / "a.zarr") == undisturbed(DATA, **SETTINGS)
    for level in (-1, 0):
        expected = read(tmp_path / "a.zarr", level=level)
        lazy = pickle.loads(pickle.dumps(mgard_dask.open_dataset(tmp_path / "a.zarr", level=level, chunks={})))
        assert client.compute(lazy).result(GUARD).identical(expected)
        whole = mgard_dask.open_dataset(tmp_path / "a.zarr", level=level)
        assert client.submit(xr.Dataset.load, whole, pure=False).result(GUARD).identical(expected)


def test_a_store_in_the_clients_memory_is_refused(client):
    with pytest.raises(StoreError, match="each has its own copy"):
        mgard_dask.compress(DATA, MemoryStore(), **SETTINGS)


def test_tiles_fit_the_workers_and_a_task_that_cannot_is_refused(cluster, tmp_path):
    def lazy(steps):
        values = da.zeros((500, 721, 1440), chunks=(steps, -1, -1))
        return xr.DataArray(values, dims=("time", "lat", "lon"), name="t")

    def tiles(name):
        job = mgard_dask.compress(lazy(1), tmp_path / name, rms_error=0.1, tile={"lat": 721}, compute=False)
        return sum("tile" in key[0] for key in job.dask if isinstance(key, tuple))

    with Client(cluster[0], timeout=GUARD):
        on_workers = tiles("a")
        with pytest.raises(ValueError, match=r"needs about \d+ MB, and a worker has 1000 MB"):
            mgard_dask.compress(lazy(500), tmp_path / "b", abs_error=0.1)
    assert not (tmp_path / "b").exists()
    assert on_workers > tiles("c") > 0


def test_local_workers_keep_the_memory_that_they_free(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with Cluster(workers=1, threads=1).started():
        assert get_client().submit(os.getenv, "MALLOC_TRIM_THRESHOLD_").result(GUARD) is None


def test_a_worker_that_is_killed_in_mid_run_changes_no_byte(cluster, client, tmp_path):
    store, marker = tmp_path / "a.zarr", tmp_path / "killed"

    def read_or_die(block):
        # The first worker to see that some shards are done takes with it the tiles that it holds for others.
        if len(list(Path(store, "t/records/c").glob("*"))) >= 2:
            with contextlib.suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    values = da.from_array(DATA.t.values, (1, -1, -1)).map_blocks(read_or_die, meta=DATA.t.values[:0])
    report = mgard_dask.compress(DATA.assign(t=DATA.t.copy(data=values)), store, **SETTINGS)
    assert [process.poll() for process in cluster[1]].count(-signal.SIGKILL) == 1
    assert contents(store) == undisturbed(DATA, **SETTINGS)
    assert report.stored_bytes == mgard_dask.verify(store).stored_bytes
    assert_holds(store, DATA)
