"""The commands, as a user types them."""

import inspect
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support.cli import as_json, contents, largest_error, refuse, run, succeed, weather, without_provenance

import mgard_dask
from mgard_dask.cli import values
from mgard_dask.cli.commands.compress import compress
from mgard_dask.cli.config import KEYS
from mgard_dask.settings.table import KEYWORDS

COMPRESS = ("compress", "in.nc", "out.zarr")


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weather().to_netcdf("in.nc")
    return weather()


@pytest.fixture(scope="module")
def tiered(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "tiered.zarr"
    mgard_dask.compress(weather(), path, abs_error={"t2m": [1, 0.1, 0.01], "u": [2, 0.5]}, levels=2)
    return path


def bounds_of(report):
    return {name: each["bounds"] for name, each in report["variables"].items()}


def test_round_trip(source):
    printed = succeed(*COMPRESS, "--abs-error", "0.05")
    assert all(word in printed.stdout for word in ("ratio", "largest error", "t2m"))
    assert "Compressing: 2/2 tiles" in printed.stderr
    assert "Decompressing: 2/2 tiles" in succeed("decompress", "out.zarr", "back.nc").stderr
    back = xr.load_dataset("back.nc")
    assert 0.01 < largest_error(back.t2m, source.t2m) <= 0.05
    assert as_json("info", "out.zarr") == mgard_dask.info("out.zarr").to_dict()
    assert succeed("info", "out.zarr").stdout == f"{mgard_dask.info('out.zarr')!r}\n"
    checked = as_json("verify", "out.zarr", "--against", "in.nc")
    assert checked["variables"]["t2m"]["max_error"] == largest_error(back.t2m, source.t2m)
    assert succeed("verify", "out.zarr", "--quiet").stderr == ""


def test_every_keyword_of_compress_is_a_flag_and_a_key():
    flags = {parameter.name for parameter in compress.params}
    assert set(inspect.signature(mgard_dask.compress).parameters) - flags == {"data", "store", "compute"}
    assert flags - set(KEYS) == {"paths", "config", "dry_run", "as_json", "quiet", "debug"}


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["0.1"], {None: [0.1]}),
        (["1,0.1", "1e-2"], {None: [1, 0.1, 0.01]}),
        (["[1, 0.1]"], {None: [1, 0.1]}),
        (["a=1,0.1, b = 2"], {"a": [1, 0.1], "b": [2]}),
        (["3,a=1", "a=0.5"], {None: [3], "a": [1, 0.5]}),
        (["x=y=1,p,q=2,température=3"], {"x=y": [1], "p,q": [2], "température": [3]}),
        (["x=1,x=y=2"], {"x": [1], "x=y": [2]}),
        (["k=1,n=2=3"], {"k": [1], "n=2": [3]}),
        (["u=1,v=1"], {"u": [1], "v": [1]}),
        (["z=1,w=5"], {"z=1,w": [5]}),
    ],
)
def test_spellings_of_bounds(texts, expected):
    known = ["a", "b", "x", "x=y", "p,q", "température", "n=2", "z=1,w"]
    assert values.by_name("abs_error", texts, known, KEYWORDS["abs_error"].read) == expected


def test_spellings_of_names():
    assert values.names(["a, b", "p,q,a,x=y", " c"], ["a", "b", "p,q", " c"]) == ["a", "b", "p,q", "x=y", " c"]


def test_flags_give_the_store_that_keywords_give(source):
    succeed(
        *COMPRESS,
        *("--abs-error", "0.5", "--abs-error", "u=0.25", "--mean-error", "t2m=coslat,1e-3", "--exact", "0,-1"),
        *("--sobolev-error", "u=-1,0.2", "--rms-error", "t2m=0.2", "--tile", "lat=16", "--tile", "time=2"),
        *("--dims", "lat,lon", "--levels", "2", "--projector", "cg", "--order", "2", "--stencil", "element"),
    )
    mgard_dask.compress(
        source,
        "api.zarr",
        abs_error={"t2m": 0.5, "u": 0.25},
        mean_error={"t2m": ("coslat", 1e-3)},
        exact=[0, -1],
        sobolev_error={"u": (-1, 0.2)},
        rms_error={"t2m": 0.2},
        tile={"lat": 16, "time": 2},
        dims=["lat", "lon"],
        levels=2,
        projector="cg",
        order=2,
        stencil="element",
    )
    for name in source.data_vars:
        assert mgard_dask.info("out.zarr").variables[name] == mgard_dask.info("api.zarr").variables[name]


def test_odd_names_are_neither_split_nor_taken_for_markup():
    names = ["a=b", "p,q", "température", "[bold]x:smile:"]
    weather([*names, "other"]).to_zarr("odd.zarr", consolidated=False)
    bounds = ",".join(f"{name}={number + 1}" for number, name in enumerate(names))
    report = as_json("compress", "odd.zarr", "out.zarr", "--abs-error", bounds, "--variables", ",".join(names))
    assert bounds_of(report) == {name: {"abs_error": number + 1} for number, name in enumerate(names)}
    assert "[bold]x:smile:" in succeed("info", "out.zarr").stdout


def test_percentages():
    assert bounds_of(as_json(*COMPRESS, "--point-rel-error", "u=1%"))["u"] == {"point_rel_error": 0.01}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Give --abs-error, --range-rel-error"),
        ("--abs-error -1", "--abs-error -1"),
        ("--abs-error nan", "--abs-error nan"),
        ("--abs-error 0.1K", "'0.1K' is not a number"),
        ("--abs-error 0,1", "smaller than the one before"),
        ("--abs-error t2=1", "Did you mean 't2m'?"),
        ("--abs-error t2m 0.1", "'0.1' looks like a bound"),
        ("--abs-error t2m=1 u=1e-3", "'u=1e-3' looks like a bound"),
        ("--range-rel-error 5", "Use 0.01 for 1%"),
        ("--abs-error 1 --tile lat=0", "Try lat=256,lon=256"),
        ("--abs-error t2m=", "'' is not a number"),
        ("--rms-error 0,1", "Decimals take a point"),
        ("--sobolev-error 1", "S,TOLERANCE"),
        ("--mean-error 1", "WEIGHTS,TOLERANCE"),
        ("--abs-eror 1", "--abs-error"),
        ("--abs-error 1 --tile 16", "DIM=N"),
        ("--abs-error 1 --tile latt=16", "Did you mean 'lat'?"),
        ("--abs-error 1 --tile lat=6 --levels 3", "--tile lat=6 does not line up"),
        ("--abs-error 1 --dims lat,long", "Did you mean 'lon'?"),
        ("--abs-error 1 --levels two", "'two' is not a whole number"),
        ("--abs-error 1 --projector dgg", "--projector 'dgg'"),
        ("--abs-error 1 --variables t2", "Did you mean 't2m'?"),
        ("--abs-error 1 --variables t2m --abs-error u=2", "--variables leaves out"),
        ("--abs-error 1 --mode x", "--mode 'x'"),
        ("--overwrite --append-dim time", "does not go with"),
        ("--abs-error 1 --storage-options anon=true", "go with a URL"),
        ("--abs-error 1 --storage-options anon", "KEY=VALUE"),
        ("--abs-error 1 --workers 0", "--workers"),
        ("--abs-error 1 --memory-limit 1GB", "Add --workers"),
        ("--abs-error 1 --workers 1 --memory-limit 4", "Try 4GB"),
        ("--abs-error 1 --workers 1 --scheduler x", "Choose one"),
        ("--workers 1", "No error bound"),
        ("--config none.yaml", "none.yaml"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(arguments, words):
    assert words in refuse(*COMPRESS, *arguments.split())
    assert list(contents()) == [Path("in.nc")]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compress in.nc --abs-error 1", "and then the output"),
        ("compress none.nc out.zarr --abs-error 1", "'none.nc' does not exist"),
        ("compress in.nc out.nc --abs-error 1", "End it in .zarr"),
        ("decompress in.nc out.grib", "End it in .nc or .zarr"),
        ("compres", "No such command"),
        ("info", "Missing argument"),
        ("info in.nc", "in.nc"),
        ("info none.zarr", "none.zarr"),
        ("verify a.zarr b.zarr", "--against"),
        ("decompress none.zarr back.nc", "none.zarr"),
        ("demo in.nc", "is a file"),
    ],
)
def test_bad_commands(arguments, words):
    assert words in refuse(*arguments.split())


def test_overwrite_append_and_resume(source):
    succeed(*COMPRESS, "--abs-error", "1")
    assert "Use --overwrite to replace it" in refuse(*COMPRESS, "--abs-error", "0.5")
    assert bounds_of(as_json(*COMPRESS, "--abs-error", "0.5", "--overwrite"))["u"] == {"abs_error": 0.5}
    assert bounds_of(as_json(*COMPRESS, "--abs-error", "0.1", "--mode", "w"))["u"] == {"abs_error": 0.1}
    for name in ("t2m", "u"):
        next(path for path in Path("out.zarr", name, "level_0", "c").rglob("*") if path.is_file()).unlink()
    failed = run("verify", "out.zarr", "-q")
    assert failed.exit_code == 1
    heading, *places = failed.stderr.splitlines()
    assert "--resume" in heading
    assert [place.split()[0] for place in places] == ["t2m", "u"]
    assert run("decompress", "out.zarr", "back.nc").exit_code == 1
    assert not Path("back.nc").exists()
    succeed(*COMPRESS, "--abs-error", "0.1", "--resume")
    weather(start="2020-01-02").to_netcdf("later.nc")
    succeed("compress", "later.nc", "out.zarr", "--append-dim", "time")
    assert "bounds hold" in succeed("verify", "out.zarr", "--against", "in.nc", "later.nc").stdout


def test_concat_dim(source):
    (source + 1).to_netcdf("second.nc")
    succeed("compress", "in.nc", "second.nc", "out.zarr", "--abs-error", "0.1", "--concat-dim", "member")
    assert largest_error(mgard_dask.open_dataset("out.zarr").u.isel(member=1), source.u + 1) <= 0.1
    succeed("verify", "out.zarr", "--against", "in.nc", "second.nc", "--concat-dim", "member")


@pytest.mark.parametrize("target", ["in.nc", "own.zarr", "own.zarr/", "link", "own.zarr/inner", ".", "./x/../own.zarr"])
def test_no_input_is_overwritten(target):
    mgard_dask.compress(weather(start="2020-01-02"), "own.zarr", abs_error=1)
    Path("link").symlink_to("own.zarr")
    before = contents()
    assert "the input" in refuse("compress", "in.nc", "own*", target, "--abs-error", "1", "--overwrite")
    assert contents() == before


def test_a_forgotten_output_does_not_cost_the_last_input():
    weather(start="2020-01-02").to_netcdf("last.nc")
    before = contents()
    assert "never overwritten" in refuse("compress", "in.nc", "last.nc", "--abs-error", "1", "--overwrite")
    assert contents() == before


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        ("lat=-30:10,lon=-90:-15", {"lat": slice(10, -30), "lon": slice(-90, -15)}),
        ("lat=10:-30", {"lat": slice(10, -30)}),
        ("lat=60:", {"lat": slice(80, 60)}),
        ("lon=:-90", {"lon": slice(-180, -90)}),
        ("lat=-11", {"lat": -10}),
        ("time=2020-01-01T06:00:2020-01-01T12:00:00", {"time": slice("2020-01-01T06", "2020-01-01T12")}),
        ("time=2020-01-01 12:00:", {"time": slice("2020-01-01T12", None)}),
        ("time=2020-01-01T06:00", {"time": "2020-01-01T06:00"}),
        ("time=2019:2020", {}),
    ],
)
def test_regions(tiered, region, expected):
    succeed("decompress", tiered, "part.nc", "--region", region)
    part = without_provenance(xr.load_dataset("part.nc"))
    xr.testing.assert_identical(part, mgard_dask.open_dataset(tiered).sel(expected))


def test_regions_by_calendar_date_position_and_label():
    time = xr.date_range("0850-02-28", periods=4, calendar="360_day", use_cftime=True)
    data = xr.Dataset(
        {"v": (("time", "basin", "cell"), np.arange(80.0).reshape(4, 2, 10))}, {"time": time, "basin": ["a:b", "c"]}
    )
    mgard_dask.compress(data, "out.zarr", abs_error=0)
    succeed("decompress", "out.zarr", "part.nc", "--region", "time=0850-02-29:0850-02-30,cell=-3:,basin=a:b")
    np.testing.assert_array_equal(xr.load_dataset("part.nc").v, data.v[1:3, 0, -3:])


def test_a_dimension_called_level_is_not_taken_for_the_flag():
    mgard_dask.compress(weather().expand_dims(level=[500, 850]), "out.zarr", abs_error=1)
    assert "--region level=700 asks" in refuse("decompress", "out.zarr", "part.nc", "--region", "level=700")


def test_netcdf_readers_mask_the_same_values_after_a_round_trip():
    with netCDF4.Dataset("raw.nc", "w") as file:
        file.createDimension("x", 40)
        packed = file.createVariable("packed", "i2", ("x",))
        packed.setncatts({"scale_factor": 1.0, "add_offset": 1e5, "valid_range": np.array([-999, 999], "i2")})
        packed[:] = 1e5 + np.arange(40)
        flag = file.createVariable("flag", "i2", ("x",), fill_value=-1)
        flag.valid_max = np.int16(29)
        flag[:] = np.arange(40)
        file.createVariable("half_written", "f4", ("x",))[:20] = np.arange(20)
    succeed("compress", "raw.nc", "out.zarr", "--abs-error", 0.1)
    succeed("decompress", "out.zarr", "back.nc")
    with netCDF4.Dataset("back.nc") as back:
        assert back["packed"].valid_range.tolist() == [1e5 - 999, 1e5 + 999]
        assert [np.ma.count_masked(back[name][:]) for name in ("packed", "flag", "half_written")] == [0, 10, 20]


def test_limits_of_a_forgotten_packing_are_renamed():
    limits = {"valid_range": np.array([-999, 999], "i2")}
    mgard_dask.compress(xr.Dataset({"v": ("x", 1e5 + np.arange(40), limits)}), "out.zarr", abs_error=0.1)
    assert "packed_valid_range" in succeed("decompress", "out.zarr", "back.nc").stderr
    with netCDF4.Dataset("back.nc") as back:
        assert back["v"].packed_valid_range.tolist() == [-999, 999] and back["v"][:].count() == 40


def test_a_missing_s3_library_names_the_extra(monkeypatch):
    def without_s3fs(*arguments, **options):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr("zarr.storage.FsspecStore.from_url", without_s3fs)
    assert "mgard-dask[s3]" in refuse("info", "s3://bucket/out.zarr")


def test_a_region_across_the_date_line_is_pointed_out(tiered):
    assert "lon from -150 to 150" in succeed("decompress", tiered, "part.nc", "--region", "lon=150:-150").stderr


def test_a_region_wraps_around(tiered):
    assert not succeed("decompress", tiered, "part.nc", "--region", "lon=150:210", "--quiet").stderr
    with xr.open_dataset("part.nc") as part:
        assert part.lon.values.tolist() == np.arange(150, 211, 7.5).tolist()
        whole = mgard_dask.open_dataset(tiered)
        assert np.array_equal(part.t2m, whole.t2m.sel(lon=(part.lon.values + 180) % 360 - 180))


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ("--level -2", {"level": -2}),
        ("--level 0 --upsample", {"level": 0, "upsample": True}),
        ("--abs-error 0.1", {"abs_error": {"t2m": 0.1}}),
        ("--abs-error t2m=1", {"abs_error": {"t2m": 1}}),
    ],
)
def test_levels_and_tiers(tiered, arguments, keywords):
    succeed("decompress", tiered, "part.zarr", "--variables", "t2m", *arguments.split())
    part = without_provenance(xr.open_zarr("part.zarr"))
    xr.testing.assert_identical(part, mgard_dask.open_dataset(tiered, **keywords)[["t2m"]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--level 7", "--level 7 is out of range"),
        ("--abs-error 0.1", "its best is --abs-error 0.5"),
        ("--region lat=85:89", "leaves nothing"),
        ("--region time=1999-01-01", "does not hold"),
        ("--region lat=300", "--region lat=300 asks for what that dimension does not hold: it runs from 80.0"),
        ("--region lat=30-60", "not A:B"),
        ("--region latt=1:2", "Did you mean 'lat'?"),
        ("--region 1:2", "names no dimension"),
        ("--region lat=1:2:3", "not A:B"),
        ("--region lat=1:20 --region lat=3:40", "twice"),
        ("--variables t", "not a variable"),
    ],
)
def test_bad_parts(tiered, arguments, words):
    assert words in refuse("decompress", tiered, "part.nc", *arguments.split())
    assert not Path("part.nc").exists()


def test_decompress_replaces_only_when_asked_and_never_its_store(tiered):
    assert "--overwrite" in refuse("decompress", tiered, "in.nc")
    assert "the input" in refuse("decompress", tiered, tiered, "--overwrite")
    succeed("decompress", tiered, "in.nc", "--overwrite", "--variables", "u")
    assert list(xr.load_dataset("in.nc")) == ["u"]


def test_drop_tier(tiered):
    shutil.copytree(tiered, "out.zarr")
    assert "no tier to spare" in refuse("drop-tier", "out.zarr", "--variables", "")
    assert succeed("drop-tier", "out.zarr", "--variables", "u").stdout == "u: the bound is now 2\n"
    assert succeed("drop-tier", "out.zarr").stdout == "t2m: the bound is now 0.1\n"
    assert as_json("verify", "out.zarr", "--against", "in.nc")["variables"]["t2m"]["bounds"] == {"abs_error": 0.1}


def test_demo_runs_twice():
    for _ in range(2):
        assert "iris-sample-data" in (printed := succeed("demo").stdout)
    assert "bounds hold" in printed
    assert {path.name for path in Path("mgard-demo").iterdir()} == {"demo.zarr", "demo-restored.nc", "demo.png"}


def test_demo_without_extras(monkeypatch):
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "generated field" in succeed("demo", "here").stdout
    original, restored = (xr.load_dataset(f"here/demo-{each}.nc") for each in ("generated", "restored"))
    assert largest_error(restored.air_temperature, original.air_temperature) <= 0.1


def test_option_words_in_any_letter_case():
    words = "--projector cg --stencil element --order auto --levels auto --dims auto --mode w --mean-error coslat,0.01"
    succeed("compress", "in.nc", "lower.zarr", "--abs-error", 0.1, *words.split())
    succeed("COMPRESS", "in.nc", "upper.zarr", "--Abs-Error", 0.1, *words.upper().split())
    assert Path("upper.zarr/zarr.json").read_text() == Path("lower.zarr/zarr.json").read_text()
