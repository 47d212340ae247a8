"""Warnings of bounds that do not do what was meant, and the errors of earlier compressions."""

import math

import pytest
import xarray as xr
from support.cli import succeed
from support.faults import weather

import mgard_dask
from mgard_dask import MgardWarning

DATA = weather(4)[["t"]]


def written(data=DATA, **options):
    mgard_dask.compress(data, store := {}, **options)
    return store


def test_a_bound_that_erases_a_variable():
    data = DATA.assign(rain=abs(DATA.t - 280) * 1e-8, still=0 * DATA.t)
    with pytest.warns(MgardWarning, match="The bound of 0.01 erases 'rain'") as caught:
        written(data, abs_error=0.01)
    assert len(caught) == 1
    report = mgard_dask.verify(written(data, abs_error={"*": 0.01, "rain": 1e-10, "still": None}))
    assert [each.bounds["abs_error"] for each in report.variables.values()] == [0.01, 1e-10, 0]


@pytest.mark.parametrize("scale", [0, 0.01])
def test_a_range_that_cannot_stand_for_later_steps(scale):
    store = written(DATA.isel(time=[0]) * scale, range_rel_error=1e-3)
    with pytest.warns(MgardWarning, match="range_rel_error was fixed by the first write"):
        mgard_dask.compress(DATA.isel(time=[1]), store, append_dim="time")
    mgard_dask.compress(DATA.isel(time=[2]) * scale, store, append_dim="time")


def test_errors_add_up_from_store_to_store_to_export(tmp_path):
    first = mgard_dask.open_dataset(written(abs_error=[0.5, 0.1]), abs_error=0.5)
    with pytest.warns(MgardWarning, match=r"before, within 0\.5\. Its error against the original may now be 0\.75"):
        report = mgard_dask.compress(first, tmp_path / "b.zarr", abs_error=0.25)
    assert report["t"].total_error == 0.75 and "total error 0.75" in repr(mgard_dask.info(tmp_path / "b.zarr"))
    succeed("decompress", tmp_path / "b.zarr", tmp_path / "b.nc")
    assert "0.875" in succeed("compress", tmp_path / "b.nc", tmp_path / "c.zarr", "--abs-error", "0.125").stderr
    assert (
        "total error 0.875" in succeed("compress", tmp_path / "c.zarr", tmp_path / "d.zarr", "--abs-error", "0").stdout
    )
    succeed("decompress", tmp_path / "d.zarr", tmp_path / "d.nc")
    with xr.open_dataset(tmp_path / "d.nc") as export:
        assert abs(export.t - DATA.t).max() <= export.t.mgard_abs_error.sum() == 0.875


@pytest.mark.parametrize(
    "source",
    [
        lambda: mgard_dask.open_dataset(written(abs_error=0.1), level=-2),
        lambda: mgard_dask.open_dataset(written(rms_error=0.1)),
        lambda: DATA.t.assign_attrs(_QuantizeBitRoundNumberOfSignificantBits=9),
    ],
    ids=["a preview", "no bound on each value", "rounded by netCDF"],
)
def test_an_earlier_loss_of_unknown_size(source):
    data = source()
    with pytest.warns(MgardWarning, match="has no known bound"):
        store = written(data, abs_error=0.01)
    assert mgard_dask.verify(store)["t"].total_error == math.inf
    assert mgard_dask.info(store).variables["t"]["earlier_error"] is None


def test_steps_written_back_from_a_store_raise_its_total():
    store = written(abs_error=0.25)
    with pytest.warns(MgardWarning, match="may now be 0.5"):
        mgard_dask.compress(mgard_dask.open_dataset(store).isel(time=[1]), store, region="auto")
    assert mgard_dask.verify(store)["t"].total_error == 0.5
