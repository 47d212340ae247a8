"""A served store is plain Zarr."""

import asyncio
import json
import os
import shutil
import subprocess
import sysconfig
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import ROOT, meshes
from support.api import CountingStore, climate, stored
from support.faults import Watched, weather
from support.servers import static_host
from support.serving import damage, fetch, serving
from zarr_cm import multiscales

import mgard_dask
from mgard_dask.server import arrays
from mgard_dask.server.listening import MOST_THREADS

DATA = climate(5, masked=True).assign(
    count=("time", np.arange(5, dtype="u1")),
    wet=("time", np.arange(5) > 2),
    station=("site", np.array(["Troms\u00f8", "<b>"], object)),
    lead=("site", np.array([90, "NaT"], "m8[m]").astype("m8[ns]")),
    height=((), 2.0, {"units": "m"}),
)


@pytest.fixture(scope="module")
def store():
    return stored(DATA, abs_error={"t": 0.01}, tile={"time": 2, "lon": 64})


@pytest.fixture(scope="module")
def url(store):
    with serving(store) as url:
        yield url


def through(url, path="/zarr", **options):
    return xr.open_zarr(url + path, consolidated=True, chunks=None, **options)


def test_the_dataset_is_what_open_dataset_gives(store, url):
    served = through(url, decode_timedelta=True).load()
    xr.testing.assert_equal(served, mgard_dask.open_dataset(store))
    assert served.t.dtype == "f4" and served.t.units == "K" and served.title == "waves"
    assert served.t.attrs["mgard_abs_error"] == 0.01


def test_each_level_is_a_group_and_the_convention_lists_them(store, url):
    document = fetch(url, "/levels").json()
    multiscales.validate_group_metadata(document)
    layout, lengths = document["attributes"]["multiscales"]["layout"], []
    assert [each["asset"] for each in layout] == [str(n) for n in range(mgard_dask.info(store).levels, -1, -1)]
    for each in layout:
        level = through(url, f"/levels/{each['asset']}").t
        xr.testing.assert_equal(level, mgard_dask.open_dataset(store, level=int(each["asset"])).t)
        assert level.attrs.get("mgard_level") == (None if each is layout[0] else int(each["asset"]))
        lengths.append(float(level.lon[1] - level.lon[0]))
    scales = [each["transform"]["scale"][-1] for each in layout]
    np.testing.assert_allclose(lengths, 4 * np.cumprod(scales))
    xr.testing.assert_equal(through(url, "/levels", group="0").t, level)


def test_only_standard_codecs_appear(url):
    members = fetch(url, "/zarr/zarr.json").json()["consolidated_metadata"]["metadata"]
    assert set(members) == set(DATA.variables)
    assert {codec["name"] for each in members.values() for codec in each["codecs"]} == {"bytes", "vlen-utf8"}
    assert all(fetch(url, f"/zarr/{name}/zarr.json").json() == each for name, each in members.items())


@pytest.mark.slow
def test_xarray_reads_it_in_an_environment_without_this_package(store, url, tmp_path):
    venv.create(home := tmp_path / "venv", symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    for each in Path(sysconfig.get_path("purelib")).iterdir():
        if "mgard" not in each.name and "numba" not in each.name and each.suffix != ".pth":
            (packages / each.name).symlink_to(each)
    code = """if True:
        import importlib.metadata, importlib.util, sys, numpy, xarray
        assert importlib.util.find_spec("mgard_dask") is None
        assert not any("mgard" in each.value for each in importlib.metadata.entry_points(group="zarr.codecs"))
        opened = [xarray.open_zarr(sys.argv[1] + path) for path in ("/zarr", "/levels/1")]
        numpy.savez("read.npz", *(each.t for each in opened), opened[0].time)
    """
    subprocess.run([home / "bin" / "python", "-I", "-W", "error", "-c", code, url], cwd=tmp_path, check=True)
    expected = [*(mgard_dask.open_dataset(store, level=level).t for level in (-1, 1)), DATA.time]
    with np.load(tmp_path / "read.npz") as read:
        for values, wanted in zip(read.values(), expected, strict=True):
            np.testing.assert_array_equal(values, wanted)


def with_zarrita(group, *names):
    modules = Path(os.environ.get("NODE_PATH", ROOT / "node_modules"))
    if not shutil.which("node") or not (modules / "zarrita").is_dir():
        pytest.skip("Node.js with zarrita is not installed. Run `npm install zarrita`, and set NODE_PATH.")
    # Node looks for imports beside the script, which for one on stdin is the current folder.
    script = (ROOT / "tests" / "support" / "read_with_zarrita.mjs").read_text()
    command = ["node", "--input-type=module", "-", group, *names]
    return subprocess.run(command, input=script, cwd=modules.parent, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(("path", "level"), [("/zarr", -1), ("/levels/1", 1)])
def test_javascript_reads_it(store, url, path, level):
    done = with_zarrita(url + path, "t", "lat", "station", "count")
    assert done.returncode == 0, done.stderr
    read, expected = json.loads(done.stdout), mgard_dask.open_dataset(store, level=level)
    assert set(read["listed"]) == {"/", *(f"/{name}" for name in DATA.variables)}
    for name in ("t", "lat", "count"):
        np.testing.assert_array_equal(np.array(read[name], float), expected[name].values.ravel())
    assert read["station"] == DATA.station.values.tolist()


@pytest.fixture(scope="module")
def damaged(tmp_path_factory):
    mgard_dask.compress(climate(), folder := tmp_path_factory.mktemp("private") / "damaged.zarr", abs_error=0.01)
    damage(folder, f"t/level_{mgard_dask.info(folder).levels}")
    with serving(folder) as url:
        yield url


def test_a_damaged_tile_is_an_error_and_never_a_fill_value(damaged):
    reply = fetch(damaged, "/zarr/t/c/0/0/0")
    assert reply.status == 500 and "of damaged.zarr is damaged" in reply.text and "private" not in reply.text
    assert fetch(damaged, "/zarr/t/c/0/0/0", "HEAD").status == 500
    with pytest.raises(Exception, match="500"):
        through(damaged).t.load()
    assert np.isfinite(through(damaged, "/levels/1").t).all()


@pytest.mark.slow
def test_javascript_is_told_of_damage(damaged):
    done = with_zarrita(f"{damaged}/zarr", "t")
    assert done.returncode and "500" in done.stderr


def test_a_lost_object_is_no_missing_chunk(tmp_path):
    mgard_dask.compress(weather(), folder := tmp_path / "s.zarr", abs_error=0.01)
    for node in ("t/level_0", "n"):
        shutil.rmtree(folder / node / "c")
    with serving(folder) as url:
        assert [fetch(url, key).status for key in ("/zarr/t/c/0/0/0", "/zarr/n/c/0")] == [500, 500]


def test_a_failure_of_the_storage_does_not_reach_the_client_as_text(caplog):
    class Failing(Watched):
        async def get(self, key, prototype, byte_range=None):
            if key.startswith("n/c"):
                raise RuntimeError("token=made-up")
            return await super().get(key, prototype, byte_range)

    with serving(Failing(stored(weather(), abs_error=0.01))) as url:
        reply = fetch(url, "/zarr/n/c/0")
    assert reply.status == 500 and "made-up" not in reply.text and "made-up" in caplog.text


def test_unwritten_steps_are_errors_and_written_ones_can_be_read():
    data = weather(12)
    mgard_dask.create(data, store := {}, abs_error=0.01)
    mgard_dask.compress(data.isel(time=slice(3, 9)), store, region="auto")
    with serving(store) as url:
        assert abs(through(url).t[3:9] - data.t[3:9]).max() <= 0.01
        reply = fetch(url, "/zarr/t/c/0/0/0")
    assert reply.status == 500 and "has not been written" in reply.text


def test_a_store_that_was_replaced_says_so():
    store = stored(weather(), abs_error=0.01)
    with serving(store) as url:
        mgard_dask.compress(weather(seed=1), store, abs_error=0.01, mode="w")
        reply = fetch(url, "/zarr/t/c/0/0/0")
    assert reply.status == 500 and "changed or replaced" in reply.text


def test_chunks_are_decoded_on_demand_and_share_their_tile(monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 17 * 24 * 4)
    store = CountingStore(stored(weather(), abs_error=0.01, tile={"time": 8}))
    finest = f"t/level_{mgard_dask.info(store).levels}/c"
    with serving(store) as url:
        store.requests.clear()
        field = through(url).t
        assert field.encoding["chunks"] == (1, 17, 24) and not store.keys("t/level")
        field[0].load()
        first = store.fetched(finest)
        field[1:8].load()
        assert 0 < first == store.fetched(finest)
        field[8].load()
        assert store.fetched(finest) > first


def test_a_crowd_gets_the_right_bytes_from_a_few_threads():
    class Slow(Watched):
        waiting, most = 0, 0

        async def get(self, key, prototype, byte_range=None):
            Slow.waiting += (is_counted := key.startswith("t/level_0/c"))
            Slow.most = max(Slow.most, Slow.waiting)
            await asyncio.sleep(0.01 * is_counted)
            Slow.waiting -= is_counted
            return await super().get(key, prototype, byte_range)

    store = stored(weather(20), abs_error=0.01, tile={"time": 1})
    with serving(Slow(store)) as url, ThreadPoolExecutor(20) as pool:
        chunks = list(pool.map(lambda step: fetch(url, f"/zarr/t/c/{step}/0/0").body, range(20)))
    assert b"".join(chunks) == mgard_dask.open_dataset(store).t.values.astype("<f4").tobytes()
    assert 1 <= Slow.most <= MOST_THREADS


@pytest.mark.parametrize(
    ("asked", "part"), [("bytes=4-11", slice(4, 12)), ("bytes=-8", slice(-8, None)), ("bytes=9-", slice(9, None))]
)
def test_a_range_of_bytes(url, asked, part):
    whole, reply = fetch(url, "/zarr/lat/c/0").body, fetch(url, "/zarr/lat/c/0", headers={"Range": asked})
    assert (reply.status, reply.body) == (206, whole[part])
    assert reply.headers["Content-Range"].endswith(f"/{len(whole)}")
    assert fetch(url, "/zarr/lat/c/0", headers={"Range": f"bytes={len(whole)}-"}).status == 416
    assert fetch(url, "/zarr/lat/c/0", "HEAD").headers["Content-Length"] == str(len(whole))


def test_the_store_may_itself_be_behind_a_url(tmp_path):
    mgard_dask.compress(weather(), tmp_path / "s.zarr", abs_error=0.01)
    with static_host(tmp_path) as host, serving(f"{host}/s.zarr") as url:
        xr.testing.assert_equal(through(url), mgard_dask.open_dataset(tmp_path / "s.zarr"))
        assert fetch(url, "/view/store").json()["name"] == "s.zarr"


def test_groups_are_kept():
    tree = xr.DataTree.from_dict({"/": weather(2)[["n"]], "/a/b": weather(2)[["t"]]})
    store = stored(tree, abs_error=0.01)
    with serving(store) as url:
        served = xr.open_datatree(f"{url}/zarr", engine="zarr").load()
        np.testing.assert_array_equal(through(url, "/zarr/a/b").t, served["a/b"].t)
    xr.testing.assert_equal(served, xr.open_datatree(store, engine="mgard"))


def test_a_name_that_a_url_cannot_hold_is_replaced_and_kept_as_an_attribute():
    data = xr.Dataset({name: ("x", [1, n]) for n, name in enumerate(["a#b", "50%", "why?", "sea \u00e9"])})
    with pytest.warns(mgard_dask.MgardWarning), serving(stored(data, abs_error=0)) as url:
        served = through(url).load()
    assert {each.attrs.get("mgard_original_name", name): each[1].item() for name, each in served.items()} == {
        name: each[1].item() for name, each in data.items()
    }


@pytest.mark.slow
def test_a_mesh_has_levels_too():
    store = stored(meshes.on_mesh(*meshes.shuffled(3000)), abs_error=0.01)
    with serving(store) as url:
        for level in (0, mgard_dask.info(store).levels):
            xr.testing.assert_equal(through(url, f"/levels/{level}"), mgard_dask.open_dataset(store, level=level))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["appended_shards", "cg_tiers", "cg_volume"])
def test_stores_of_format_1(name):
    with serving(store := ROOT / "tests" / "stores" / "v1" / f"{name}.zarr") as url:
        xr.testing.assert_equal(through(url), mgard_dask.open_dataset(store))
