"""What the server refuses."""

import socket
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr
from support.api import stored
from support.cli import contents
from support.faults import weather
from support.serving import fetch, serving

import mgard_dask
from mgard_dask.server import answering, app
from mgard_dask.server.guards import LONGEST_URL, MOST_HEADER_BYTES, Hosts
from mgard_dask.server.viewer import fields

VIEW = {"field": 0, "left": 0, "right": 360, "bottom": -80, "top": 80, "width": 64, "height": 32}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guards")
    mgard_dask.compress(weather(), folder / "s.zarr", abs_error=0.01)
    for place in (folder, folder / "s.zarr"):
        (place / "notes.txt").write_text("private")
    return folder


@pytest.fixture(scope="module")
def url(folder):
    with serving(folder / "s.zarr", allowed_hosts=["Proxy.example"]) as url:
        yield url


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1", "[::1]:80", "LOCALHOST", "proxy.example:443"])
def test_its_own_names_are_answered(url, host):
    assert fetch(url, "/zarr/zarr.json", headers={"Host": host}).status == 200


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.example", "127.0.0.1.example", "a@localhost", "192.0.2.1", ""]
)
def test_other_names_in_the_host_header_are_refused(url, host):
    for path in ("/", "/zarr/zarr.json", "/view/store"):
        reply = fetch(url, path, headers={"Host": host})
        assert reply.status == 403 and "--allow-host" in reply.text


def test_an_open_server_goes_by_any_address_but_not_by_any_name():
    hosts = Hosts.of(["node7"], any_address=True)
    assert all(map(hosts.allow, ["192.0.2.1:8000", "[2001:db8::1]", "node7:8000"]))
    assert not hosts.allow("other.example")


def test_another_site_may_link_to_the_page_but_read_nothing(url):
    foreign = {"Sec-Fetch-Site": "cross-site", "Origin": "https://other.example"}
    assert fetch(url, "/zarr/zarr.json", headers=foreign | {"Sec-Fetch-Dest": "empty"}).status == 403
    page = fetch(url, "/", headers=foreign | {"Sec-Fetch-Dest": "document"})
    assert page.status == 200 and "Access-Control-Allow-Origin" not in page.headers
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    "path",
    [
        *("/zarr/../notes.txt", "/zarr/%2e%2e/notes.txt", "/zarr/..%2fnotes.txt", "/zarr/notes.txt", "/notes.txt"),
        *("/zarr/{folder}/notes.txt", "/levels/0/../../notes.txt", "/page/../app.py", "/page/..%2fapp.py"),
        *("/zarr/t/level_0/zarr.json", "/zarr/manifest.mgard/zarr.json", "/zarr/t/c/0/0", "/zarr/t/c/0/0/1"),
        *("/zarr/t/c/-1/0/0", "/zarr/t%00/zarr.json", "/levels/99/zarr.json", "/levels/-1/zarr.json"),
    ],
)
def test_nothing_but_the_dataset_is_served(url, folder, path):
    reply = fetch(url, path.format(folder=folder))
    assert reply.status == 404 and "private" not in reply.text


def test_it_is_read_only(url, folder):
    before = contents(folder)
    for method in ("PUT", "POST", "DELETE", "PATCH"):
        assert fetch(url, "/zarr/t/c/0/0/0", method).status == 405
    assert fetch(url, "/zarr/t/c/0/0/0").status == fetch(url, "/view/map", **VIEW).status == 200
    assert contents(folder) == before


def test_oversized_requests_are_refused(url, monkeypatch):
    assert fetch(url, "/zarr/" + "a" * LONGEST_URL).status == 414
    assert fetch(url, "/", headers={"Cookie": "a" * MOST_HEADER_BYTES}).status == 431
    assert fetch(url, "/", headers={"Content-Length": str(10**12)}).status == 413
    assert fetch(url, "/view/map", **VIEW | {"width": 4000, "height": 4000}).status == 413
    assert fetch(url, "/view/map", **VIEW | {"width": 10**6, "height": 1}).status == 413
    monkeypatch.setattr(fields, "MOST_CELLS", 100)
    reply = fetch(url, "/view/map", **VIEW)
    assert reply.status == 413 and "Zoom in" in reply.text


def test_a_long_series_must_come_in_pieces():
    with serving(stored(weather(5000, shape=(2, 2))[["t"]], abs_error=0)) as url:
        for path in ("/view/series", "/view/labels"):
            assert fetch(url, path, field=0, x=0, y=0, dim=0, start=0, stop=5000).status == 413


@pytest.mark.parametrize(
    "change",
    [
        {"field": 9},
        {"field": "t"},
        {"at0": 16},
        {"at0": -1},
        {"level": 40},
        {"left": "nan"},
        {"top": "1e999"},
        {"width": 0},
    ],
    ids=str,
)
def test_a_bad_query_is_named(url, change):
    reply = fetch(url, "/view/map", **VIEW | change)
    assert reply.status == 400 and reply.text.startswith(f"{next(iter(change))}=")
    assert reply.headers["Content-Type"].startswith("text/plain")


@pytest.mark.slow
def test_a_client_that_stops_reading_does_not_hold_up_the_others(monkeypatch):
    monkeypatch.setattr(app, "ZARR_SLOTS", 1)
    monkeypatch.setattr(answering, "PATIENCE_SECONDS", 0.2)
    data = xr.DataArray(np.zeros((1024, 1024), "f4"), dims=("y", "x"), name="v")
    with serving(stored(data, abs_error=0, plain=True)) as url, socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", urlsplit(url).port))
        stalled.sendall(b"GET /zarr/v/c/0/0 HTTP/1.1\r\nHost: localhost\r\n\r\n" * 8)
        assert stalled.recv(12) == b"HTTP/1.1 200"
        assert [fetch(url, "/zarr/zarr.json").status for _ in range(8)] == [200] * 8
