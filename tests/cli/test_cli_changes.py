"""The commands that fill and change a store, as an operator would use them."""

from pathlib import Path

import pytest
import xarray as xr
from support.cli import as_json, largest_error, refuse, succeed, weather

import mgard_dask

DATA = weather(steps=12)


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in range(3):
        DATA.isel(time=slice(4 * day, 4 * day + 4)).to_netcdf(f"day{day}.nc")


def stored():
    return mgard_dask.open_dataset("s.zarr").load()


def test_a_store_is_created_filled_corrected_and_exported():
    Path("job.yaml").write_text("output: s.zarr\nabs_error: 0.1\norder: 3\nvariables: t2m\nregion: auto\n")
    succeed("create", "day*.nc", "--config", "job.yaml")
    succeed("compress", "day2.nc", "--config", "job.yaml")
    assert "not written: time 2020-01-01 00:00:00 to 2020-01-02 18:00:00 [0:8]" in succeed("info", "s.zarr").stdout
    assert "has not been written" in succeed("verify", "s.zarr").stderr
    assert "--region 'auto' fills them" in refuse("decompress", "s.zarr", "back.nc")
    succeed("compress", "day0.nc", "s.zarr", "--variables", "t2m", "--region", "time=0:4")
    succeed("compress", "day1.nc", "s.zarr", "--variables", "t2m", "--region", "time=2020-01-02")
    succeed("compress", "day*.nc", "s.zarr", "--mode", "a", "--abs-error", "u=0.5")
    succeed("update-attrs", "s.zarr", "units=m s-1", "note=1", "--number", "height=10", "--variable", "u")
    assert "Tiles: 4 before, and 2 now" in succeed("compact", "s.zarr").stdout
    succeed("decompress", "s.zarr", "back.nc")
    with xr.open_dataset("back.nc") as back:
        assert largest_error(back.t2m, DATA.t2m) <= 0.1 and largest_error(back.u, DATA.u) <= 0.5
        assert (back.u.units, back.u.note, back.u.height) == ("m s-1", "1", 10)
    assert as_json("info", "s.zarr")["variables"]["t2m"]["tile_count"] == 1


@pytest.mark.parametrize("region", ["time=[4:8]", "time=4:8", "time=2020-01-02", "time=2020-01-02T00:2020-01-02T18:00"])
def test_steps_are_dropped_by_position_or_by_date(region):
    succeed("compress", "day*.nc", "s.zarr", "--abs-error", "0.1", "--order", "3")
    before = stored()
    assert "t2m: 8 of 12 steps of time remain" in succeed("drop", "s.zarr", "--region", region).stdout
    xr.testing.assert_identical(stored(), before.drop_isel(time=range(4, 8)))


def test_mistakes_are_named_in_the_commands_own_terms():
    succeed("compress", "day0.nc", "s.zarr", "--abs-error", "0.1", "--order", "3")
    assert "--append-dim 'time'" in refuse("compress", "day1.nc", "s.zarr", "--region", "auto")
    assert "--overwrite" in refuse("compress", "day0.nc", "s.zarr", "--region", "auto", "--overwrite")
    assert "--variables" in refuse("drop", "s.zarr")
    assert "not a variable" in refuse("drop", "s.zarr", "--variables", "")
    assert "--delete KEY" in refuse("update-attrs", "s.zarr", "units")
    assert "there is no store" in refuse("compress", "day0.nc", "typo.zarr", "--mode", "a", "--abs-error", "1")
    assert succeed("drop", "s.zarr", "--variables", "u").stdout == "u: removed\n"
    succeed("update-attrs", "s.zarr", "--delete", "units", "--variable", "t2m")
    assert list(stored()) == ["t2m"] and not stored().t2m.attrs


def test_verify_says_what_it_has_not_compared():
    succeed("compress", "day0.nc", "s.zarr", "--abs-error", "0.1", "--group", "a")
    some = succeed("verify", "s.zarr", "--against", "day0.nc", "--group", "a", "--variables", "u")
    assert "The source lacks 'a/t2m'" in some.stderr and "hold against the source" in some.stdout
    none = succeed("verify", "s.zarr", "--against", "day0.nc", "--group", "a", "--variables", "time")
    assert "The source lacks 'a/t2m', 'a/u'" in none.stderr and "hold against the source" not in none.stdout
