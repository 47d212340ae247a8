"""The `serve` command."""

import contextlib
import re
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from support import ROOT
from support.cli import refuse, weather
from support.faults import GUARD
from support.serving import damage, fetch

import mgard_dask


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    mgard_dask.compress(weather(), path := tmp_path_factory.mktemp("serve") / "s.zarr", abs_error=0.1)
    return path


@contextlib.contextmanager
def started(*arguments, within=()):
    command = [*within, sys.executable, "-m", "mgard_dask", "serve", *arguments, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_it_prints_its_address_listens_on_loopback_and_stops_quietly(store):
    with started(store) as process:
        url = re.fullmatch(r"Viewer: (http://127.0.0.1:\d+)/\n", process.stdout.readline())[1]
        assert process.stdout.readline() == f"Zarr:   {url}/zarr\n"
        assert "<canvas" in fetch(url, "/").text and fetch(url, "/zarr/t2m/c/0/0/0").status == 200
        assert {each.laddr.ip for each in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
        damage(store, "u/level_0")
        assert "with --resume repairs it" in fetch(url, "/zarr/u/c/0/0/0").text
        process.send_signal(signal.SIGTERM)
        assert process.wait(GUARD) == 130
        assert not re.search("Traceback|Warning", process.stderr.read())


@pytest.mark.slow
def test_another_address_brings_a_warning(store):
    private = ["unshare", "--map-root-user", "--net"]  # No other machine can reach a server in there.
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("Listening beyond loopback is tested only with the right to make a network namespace")
    with started(store, "--host", "0.0.0.0", within=private) as process:
        assert process.stdout.readline().startswith(f"Viewer: http://{socket.gethostname()}:")
        assert process.stderr.readline().startswith("Warning: --host '0.0.0.0' lets anyone")


def test_a_port_in_use_and_a_missing_store_are_named(store):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"--port {port} is in use. --port 0 picks a free one" in refuse("serve", store, "--port", port)
    assert "absent.zarr" in refuse("serve", store.with_name("absent.zarr"), "--port", 0)


def test_without_the_extra_it_says_what_to_install(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "mgard-dask[serve]" in refuse("serve", store)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The peak of memory is read from /proc")
def test_twenty_clients_stay_within_the_stated_memory(tmp_path):
    limit = float(re.search(r"stay within ([\d.]+) GB", (ROOT / "docs" / "serve.md").read_text("utf-8"))[1]) * 1e9
    ramp = np.broadcast_to(np.arange(1024, dtype="f4"), (160, 1024, 1024))
    data = xr.DataArray(ramp, dims=("time", "y", "x"), name="v")
    mgard_dask.compress(data, tmp_path / "s.zarr", abs_error=0.1, tile={"time": 8, "y": 1024, "x": 1024})
    with started(tmp_path / "s.zarr") as process, ThreadPoolExecutor(20) as pool:
        url = process.stdout.readline().split()[1]
        replies = list(pool.map(lambda step: fetch(url, f"/zarr/v/c/{step}/0/0"), range(0, 160, 8)))
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
    assert all(abs(np.frombuffer(each.body, "<f4") - ramp[0].ravel()).max() <= 0.1 for each in replies)
    assert peak < limit
