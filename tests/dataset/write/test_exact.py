"""Lossless variables in stores, and what exactness costs beside a lossy bound."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr
from support import DATA, needs_real_data, plain_reader
from support import exact_fields as make
from support.api import CountingStore, bits, climate, contents, labelled, largest_error, run_python, stored, waves
from zarr.storage import MemoryStore

import mgard_dask

pytestmark = pytest.mark.slow  # The first test to run compiles the kernels.
SHAPE = (6, 60, 80)
STANDARD, EXACT = ["bytes", "blosc", "crc32c"], ["mgard_dask.stream", "crc32c"]


def archive():
    dataset, dims = climate(*SHAPE, masked=True), ("time", "lat", "lon")
    packing = {"scale_factor": make.SCALE, "add_offset": make.OFFSET, "dtype": "int16"}
    dataset["gust"] = xr.Variable(dims, make.packed(SHAPE), encoding=packing)
    dataset["odd"] = dims, make.with_odd_bits(waves(SHAPE)), {"missing_value": np.float32(-999)}
    dataset["count"] = dims, make.counts(SHAPE).astype(">i2")
    dataset["land"] = dims, dataset.t.isnull().values
    dataset["small"] = ("time", "lat"), waves(SHAPE[:2])
    return dataset.assign_coords(nav_lat=(dims[1:], make.latitudes(SHAPE[1:])), cell=np.arange(5000))


def assert_same_bits(found, source):
    for name, variable in source.variables.items():
        assert found[name].dtype.name == variable.dtype.name
        np.testing.assert_array_equal(bits(found[name].values), bits(variable.values))


def codecs(store, name):
    return [each["name"] for each in json.loads(contents(store)[f"{name}/zarr.json"])["codecs"]]


def size(store, name):
    objects = contents(store).items()
    return sum(len(data) for key, data in objects if key.startswith(f"{name}/") and not key.endswith("zarr.json"))


@pytest.mark.parametrize("tile", [None, {"time": 4, "lat": 50}], ids=["one chunk", "ragged chunks"])
def test_every_bit_comes_back_through_both_engines(tile):
    source = archive()
    store = stored(source, abs_error=0, tile=tile)
    assert_same_bits(mgard_dask.open_dataset(store), source)
    assert_same_bits(xr.open_zarr(store, consolidated=False), source)
    assert_same_bits(mgard_dask.open_dataset(store).isel(time=[5, 0], lat=55), source.isel(time=[5, 0], lat=55))
    assert mgard_dask.verify(store, source)["gust"].max_error == 0


def test_which_variables_get_the_exact_coder():
    store = stored(archive(), abs_error={"t": 0.1, "gust": 0})
    assert [codecs(store, name) for name in ("gust", "odd", "count", "nav_lat")] == [EXACT] * 4
    assert [codecs(store, name) for name in ("time", "lat", "cell", "small", "land")] == [STANDARD] * 5


def test_plain_asks_for_standard_codecs():
    source = archive()
    store = stored(source, abs_error={"t": 0.1}, plain=True)
    assert [codecs(store, name) for name in ("gust", "count", "nav_lat")] == [STANDARD] * 3
    assert largest_error(source.t.values, mgard_dask.open_dataset(store).t) > 0
    store = stored(source[["t", "count", "nav_lat"]], abs_error=0.1, plain=["nav_lat", "t"])
    assert [codecs(store, name) for name in ("t", "nav_lat", "count")] == [STANDARD, STANDARD, EXACT]
    np.testing.assert_array_equal(bits(zarr.open_array(store, path="t")[...]), bits(source.t.values))


@pytest.mark.parametrize(("plain", "message"), [("gusts", "Did you mean 'gust'"), (1, "neither True nor a list")])
def test_a_bad_plain(plain, message):
    with pytest.raises(ValueError, match=message):
        stored(archive(), abs_error=0, plain=plain)


def test_a_fresh_process_reads_it_and_saves_it_again(tmp_path):
    source = archive()[["gust"]]
    mgard_dask.compress(source, tmp_path / "a.zarr", abs_error=0, tile={"time": 4})
    code = """
        import sys, xarray as xr
        xr.open_zarr(sys.argv[1], consolidated=False).to_zarr(sys.argv[2], consolidated=False)
    """
    run_python(code, tmp_path / "a.zarr", tmp_path / "b.zarr")
    assert_same_bits(xr.open_zarr(tmp_path / "b.zarr", consolidated=False), source)


def test_the_encoding_gives_the_lattice():
    source = archive()[["gust"]]
    source["whole"] = source.gust.dims, make.counts(SHAPE).astype("int16")
    store = stored(source, abs_error=0)
    assert size(store, "gust") < size(store, "whole") + 32


def test_appending_gives_the_chunks_of_one_write():
    source, options = archive(), {"abs_error": 0, "tile": {"time": 4}}
    store = stored(source.isel(time=slice(5)), **options)
    mgard_dask.compress(source.isel(time=slice(5, None)).chunk(lat=7), store, append_dim="time")
    assert_same_bits(mgard_dask.open_dataset(store), source)
    assert_same_bits(xr.open_zarr(store, consolidated=False), source)
    assert contents(store)["gust/c/1/0/0"] == contents(stored(source, **options))["gust/c/1/0/0"]


def test_damage_is_named_and_resume_repairs_it(tmp_path):
    source, path, options = archive(), tmp_path / "a.zarr", {"abs_error": 0, "tile": {"time": 2}}
    mgard_dask.compress(source, path, **options)
    chunks = [path / f"gust/c/{i}/0/0" for i in range(3)]
    before = [chunk.read_bytes() for chunk in chunks]
    chunks[0].unlink()
    chunks[1].write_bytes(before[2])
    with pytest.raises(mgard_dask.StoreError, match="in 2 places"):
        mgard_dask.verify(path)
    for step in (0, 2):
        with pytest.raises(mgard_dask.StoreError, match=f"gust/c/{step // 2}/0/0"):
            mgard_dask.open_dataset(path).gust[step].load()
    with pytest.raises(ValueError, match="plain of 't' was False"):
        mgard_dask.compress(source, path, resume=True, plain=True, **options)
    mgard_dask.compress(source, path, resume=True, **options)
    assert [chunk.read_bytes() for chunk in chunks] == before


@pytest.mark.parametrize("name", ["packed", "packed twice", "grib", "decimals", "model output", "rain"])
def test_a_lossy_bound_never_costs_more_than_exactness(name):
    source = labelled(make.fields(SHAPE)[name])
    exact = size(stored(source, abs_error=0), "v")
    bounds = [{"range_rel_error": share} for share in (1e-3, 1e-4, 1e-5, 1e-8)] + [{"point_rel_error": 1e-6}]
    for bound in [*bounds, {"rms_error": 1e-6}]:
        assert size(stored(source, order=3, **bound), "v") <= exact + 48  # A record takes the rest.


def test_a_lossy_bound_gives_way_to_values_that_repeat():
    source = xr.DataArray(np.tile(np.random.default_rng(0).random(4000), 6), dims="cell", name="v")
    exact = size(stored(source, abs_error=0), "v")
    assert size(stored(source, abs_error=1e-5, mesh=False), "v") <= exact + 48


@pytest.mark.parametrize("name", ["packed", "grib", "model output", "wind in float64"])
def test_a_last_tier_of_zero_refines_the_previews(name):
    values = make.fields((6, 120, 160))[name]
    source = labelled(values).assign_attrs(missing_value=-999.0)
    store = stored(source, range_rel_error=[3e-2, 3e-3, 0])
    exact = size(stored(source, abs_error=0), "v")
    assert size(store, "v") < 1.15 * exact
    np.testing.assert_array_equal(bits(mgard_dask.open_dataset(store).v.values), bits(values))
    first = mgard_dask.info(store).variables["v"]["tiers"][0]["bounds"]["abs_error"]
    for options in ({"abs_error": first}, {"level": -2}):
        counting = CountingStore(store)
        mgard_dask.open_dataset(counting, **options).load()
        assert counting.fetched("v/") < 0.3 * exact
    assert mgard_dask.verify(store, source)["v"].max_error == 0
    mgard_dask.drop_tier(store)
    assert 0 < largest_error(values, mgard_dask.open_dataset(store).v) <= first / 9.99


def test_a_preview_that_costs_too_much_gives_way_to_every_bit():
    source = labelled(make.packed((6, 120, 160)))
    tiers = [make.SCALE * steps for steps in (300, 30, 20, 12, 8, 5, 3, 0)]
    store = stored(source, abs_error=tiers)
    assert size(store, "v") < 1.15 * size(stored(source, abs_error=0), "v") + 1024
    errors = [largest_error(source.values, mgard_dask.open_dataset(store, abs_error=tier).v) for tier in tiers]
    assert errors[0] > 0 == errors[-2] and all(np.less_equal(errors, tiers))


def test_the_plain_reader_and_plain_zarr_read_the_new_streams(tmp_path):
    shape, path = (2, 50, 50), tmp_path / "a.zarr"
    values = make.with_land(make.grib(shape), np.nan)
    source = xr.Dataset({name: labelled(values) for name in ("whole", "tight", "tiers")})
    bounds = {"whole": 0, "tight": 1e-5, "tiers": [0.1, 0]}
    mgard_dask.compress(source, path, abs_error=bounds, tile={"y": 32}, levels=2)
    reader = plain_reader.Store(path)
    assert any(tile.tiers[1].summary.refines for tile in reader.compressed["tiers"].tiles.values())
    tight = zarr.open_array(path / "tight/exact")[...]
    for found in (reader.stored_values("whole"), reader.read("tight"), reader.read("tiers"), tight):
        np.testing.assert_array_equal(bits(found), bits(values))
    for upsample in (False, True):
        ours = mgard_dask.open_dataset(path, level=1, upsample=upsample).tiers.values
        np.testing.assert_array_equal(bits(reader.read("tiers", 1, upsample=upsample)), bits(ours))
    assert not zarr.open_array(path / "tiers/tier_1/exact")[:, :32].any()


@needs_real_data
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_real_files_are_smaller_than_with_pcodec_or_deflate():
    ratios = []
    for case in json.loads((DATA / "lossless.json").read_text())["cases"]:
        grib = {"backend_kwargs": {"indexpath": ""}} if "grib" in case["file"] else {}
        with xr.open_dataset(DATA / case["file"], decode_times=False, **grib) as dataset:
            source, store = dataset[case["variable"]].load(), MemoryStore()
        mgard_dask.compress(source, store, abs_error=0)
        np.testing.assert_array_equal(bits(mgard_dask.open_dataset(store)[source.name].values), bits(source.values))
        ratios.append(min(case["bytes"].values()) / size(store, source.name))
    assert min(ratios) > 0.98 and np.exp(np.log(ratios).mean()) > 1.25
