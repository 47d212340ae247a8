import json
import os
import time
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from support import DATA

from mgard_dask.conventions.origin import ORIGIN, Origin
from mgard_dask.conventions.validity import with_unpacked_limits
from mgard_dask.dataset import chunks
from mgard_dask.files.export import export
from mgard_dask.files.open import open_sources
from mgard_dask.parallel import execute
from mgard_dask.upstream.xarray import lazy_array

SMALL = xr.Dataset({"t": ("x", [1.0, 2.0])})


@pytest.fixture(params=["out.nc", "out.zarr"])
def target(request, tmp_path):
    return str(tmp_path / request.param)


def round_trip(data, target, **options):
    export(data, target, **options)
    return open_sources([target])


def real_files():
    paths = [path for path in sorted(DATA.glob("*")) if path.suffix not in ("", ".md", ".json")]
    paths += sorted(DATA.glob("*/*.nc"))
    try:
        import iris_sample_data
    except ImportError:
        return paths
    return paths + sorted(Path(iris_sample_data.path).rglob("*.nc"))


@pytest.mark.parametrize("path", real_files(), ids=lambda path: path.name)
@pytest.mark.slow
def test_real_files_come_back_the_same(path, target):
    source = open_sources([str(path)])
    if source.nbytes > 50e6:
        source = source.thin({dim: 4 for dim, size in source.sizes.items() if size > 500})
    with round_trip(source, target) as back:
        if target.endswith(".zarr"):
            source = source.assign({name: with_unpacked_limits(each.variable) for name, each in source.items()})
        elif "valid_time" in back.dims and "valid_time" not in source.dims:
            back = back.squeeze("valid_time")
        xr.testing.assert_identical(back, source)
        for name, variable in source.variables.items():
            assert back[name].encoding.get("calendar") == variable.encoding.get("calendar") or (
                "calendar" not in variable.encoding and variable.dtype.kind == "M"
            )
            assert back[name].dtype == variable.dtype or variable.dtype.kind in "OU"


@pytest.mark.parametrize("lazy", [False, True])
def test_stale_encoding_changes_no_value(target, lazy):
    times = np.array(["2000-01-01T00:00:00.000000001", "2100-01-01"], "M8[ns]")
    dataset = xr.Dataset(
        {
            "packed": xr.Variable("time", [0.123, 1e6], encoding={"dtype": "i2", "scale_factor": 0.1}),
            "filled": xr.Variable("time", [-9.0, np.nan], encoding={"_FillValue": -9.0}),
            "whole": xr.Variable("time", [0.5, np.nan], encoding={"dtype": "i2", "_FillValue": -9}),
            "rounded": xr.Variable("time", [0.123, 1], encoding={"least_significant_digit": 1, "chunks": (7,)}),
            "edges": (("time", "nv"), np.stack([times, times + np.timedelta64(1, "h")], 1)),
        },
        {"time": xr.Variable("time", times, {"bounds": "edges"}, {"units": "days since 1900-01-01", "dtype": "f4"})},
    )
    xr.testing.assert_identical(round_trip(dataset.chunk() if lazy else dataset, target), dataset)
    assert dataset.packed.encoding["scale_factor"] == 0.1


def test_every_type(target):
    values = [
        *(np.array([1, 0], dtype) for dtype in ("?", "u8", "f2", ">f4", "c16", "m8[s]")),
        *(np.array(["a", "bé"], dtype) for dtype in ("U", "T", object)),
        np.array([b"a", b"bc"]),
        np.array(["2000", "NaT"], "M8[ns]"),
        xr.date_range("0001", periods=2, calendar="360_day", use_cftime=True).values,
    ]
    dataset = xr.Dataset({f"v{n}": ("x", each) for n, each in enumerate(values)} | {"empty": ("none", []), "s": 1})
    back = round_trip(dataset.chunk(), target)
    for name in dataset:
        assert back[name].values.astype(dataset[name].dtype).tolist() == dataset[name].values.tolist()
    with pytest.raises(ValueError, match="'v' has missing text"):
        export(xr.Dataset({"v": ("x", np.array(["a", None]))}), target, overwrite=True)


def test_irregular_blocks(target):
    values = np.random.default_rng(0).random((10, 23))
    back = round_trip(xr.Dataset({"v": (("y", "x"), da.from_array(values, ((1, 5, 4), (3, 8, 2, 8, 2))))}), target)
    np.testing.assert_array_equal(back.v, values)
    assert back.v.encoding["preferred_chunks"] == {"y": 5, "x": 8}


@pytest.mark.slow
def test_groups_on_a_cluster(tmp_path):
    from distributed import Client

    root = xr.Dataset(coords={"x": [1, 2]}, attrs={"title": "root"})
    tree = xr.DataTree.from_dict({"/": root, "/a/b": SMALL.chunk(x=1), "/c": SMALL * 2})
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        for name in ("a.nc", "a.zarr"):
            export(tree, str(tmp_path / name))
            xr.testing.assert_identical(open_sources([str(tmp_path / name)]), tree)


def test_awkward_attributes(target):
    attrs = {"none": None, "yes": True, "map": {"a": np.int8(1)}, "nested": [[1], [2, 3]], "nan": np.nan}
    attrs |= {"when": np.datetime64("2000-01-01"), "a/b": "é", "mgard": "x", "CLASS": 1}
    with pytest.warns(UserWarning) as caught:
        back = round_trip(SMALL.assign_attrs(attrs), target).attrs
    assert any("'when' of group '/'" in str(each.message) for each in caught)
    if target.endswith(".nc"):
        assert np.isnan(back.pop("nan"))
        changed = {"none": "null", "yes": 1, "map": '{"a": 1}', "nested": "[[1], [2, 3]]", "a_b": "é"}
        assert back == changed | {"when": "2000-01-01", "mgard": "x", "CLASS_": 1}
    else:
        del attrs["mgard"]
        assert back == attrs | {"nan": "NaN", "when": "2000-01-01", "mgard_": "x"}


def test_awkward_names(target, tmp_path):
    kept, changed = ["a b", "a.b", "été", "a_b"], ["a/b", "../up", "..", ".zattrs", "/root", "", "n" * 300]
    dataset = xr.Dataset({name: ("x/y", [n]) for n, name in enumerate(kept + changed)}, {"x/y": [5]})
    with pytest.warns(UserWarning, match="is not allowed"):
        back = round_trip(dataset, target)
    originals = {back[name].attrs.get("mgard_original_name", name): back[name].item() for name in back}
    assert originals == {name: dataset[name].item() for name in dataset}
    assert set(kept) < set(back) and json.loads(back.attrs["mgard_original_dims"]) == {"x_y": "x/y"}
    assert os.listdir(tmp_path) == [os.path.basename(target)]


def test_a_failure_leaves_the_old_target_and_nothing_else(target, tmp_path):
    def fail_first(block):
        time.sleep(0.05 if block[0] else 0.01)
        if not block[0]:
            raise RuntimeError("lost")
        return block

    export(SMALL, target)
    broken = xr.Dataset({"t": ("x", da.arange(2, chunks=1).map_blocks(fail_first, meta=np.empty(0, int)))})
    with pytest.raises(RuntimeError, match="lost"):
        export(broken, target, overwrite=True)
    time.sleep(0.1)
    assert os.listdir(tmp_path) == [os.path.basename(target)]
    xr.testing.assert_identical(open_sources([target]), SMALL)


def test_overwriting(target, tmp_path):
    for place in (target, f"memory://{tmp_path.name}/a"):
        export(SMALL.rename(t="old"), place)
        with pytest.raises(FileExistsError, match="overwrite=True"):
            export(SMALL, place)
        xr.testing.assert_identical(round_trip(SMALL, place, overwrite=True), SMALL)


def test_what_is_never_replaced(tmp_path):
    (tmp_path / "notes.nc").write_text("notes")
    (tmp_path / "folder.zarr").mkdir()
    zarr.open_group(tmp_path / "outer.zarr").create_group("ours.zarr", attributes={"mgard": {}})
    (tmp_path / "link").symlink_to(tmp_path / "outer.zarr/ours.zarr")
    before = sorted(tmp_path.rglob("*"))
    for name in ("notes.nc", "folder.zarr", "outer.zarr"):
        with pytest.raises(FileExistsError, match="never replaced"):
            export(SMALL, str(tmp_path / name), overwrite=True)
    for name in ("outer.zarr/ours.zarr", "outer.zarr/ours.zarr/new/a.nc", "link/a.zarr"):
        with pytest.raises(ValueError, match="compressed store"):
            export(SMALL, str(tmp_path / name), overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_dates_with_the_units_of_another_quantity(tmp_path):
    peaks = xr.Dataset({"peak": ("x", np.array(["2001-02-03", "2004-05-06"], "M8[ns]"), {"units": "K"})})
    with pytest.warns(UserWarning, match="original_units"):
        export(peaks, tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_equal(back, peaks)
    assert back.peak.attrs == {"original_units": "K"}


def test_blocks_reach_dask_in_waves(target, monkeypatch):
    monkeypatch.setattr(execute, "WAVE_TILES", 8)
    monkeypatch.setattr(chunks, "BLOCK_BYTES", 40)
    values = np.arange(1000, dtype="f4").reshape(100, 10)
    lazy = lazy_array(values.shape, values.dtype, values.__getitem__)
    graphs = []
    with Callback(start=lambda graph: graphs.append(len(graph))):
        export(xr.Dataset({"a": (("t", "x"), lazy), "b": (("t", "x"), lazy)}), target)
    assert len(graphs) == 25 and max(graphs) < 24
    with open_sources([target]) as back:
        np.testing.assert_array_equal(back.to_dataarray(), [values, values])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["floats", "packed", "forecasts"])
def test_an_export_of_many_terabytes_starts_without_listing_its_blocks(target, kind, monkeypatch):
    def fail(key):
        raise InterruptedError("the first block is wanted")

    monkeypatch.setattr(execute, "WAVE_TILES", 512)
    dims, shape = ("time", "step", "z", "y", "x"), (2000, 2, 2500, 1601, 1999)
    encoding = {"_FillValue": 1e20, "preferred_chunks": {"y": 1601, "x": 1999}}
    dataset = xr.Dataset({"v": xr.Variable(dims, lazy_array(shape, np.dtype("f4"), fail), {}, encoding)})
    if kind == "packed":
        raw = xr.Variable(dims, lazy_array(shape, np.dtype("i4"), fail))
        dataset.v.encoding[ORIGIN] = Origin(raw.dtype, {"scale_factor": 0.5}, (0,), raw=raw)
    elif kind == "forecasts":
        dataset = dataset.assign_coords(time=np.arange(2000).astype("M8[D]"), step=np.array([6, 12], "m8[h]"))
        dataset = dataset.assign_coords(valid_time=dataset.time + dataset.step).assign_attrs(GRIB_edition=2)
    tracemalloc.start()
    try:
        with pytest.raises(InterruptedError, match="the first block"):
            export(dataset, target)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6  # The keys alone of its million blocks would take over 100 MB.
