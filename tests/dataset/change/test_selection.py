"""Steps are chosen exactly as xarray's `sel` and `isel` choose them, for generated selections."""

import numpy as np
import pytest
import xarray as xr
from support.cli import run, succeed
from support.faults import contents, read, store_of, undisturbed

import mgard_dask

COUNT = 12
AXES = {
    "ascending": np.arange(COUNT) * 2.5,
    "descending": np.geomspace(1000, 10, COUNT).round().astype("f4"),
    "descending whole numbers": np.arange(COUNT, 0, -1) * 100,
    "dates": xr.date_range("2000-12-20", periods=COUNT, freq="108h"),
    "descending dates": xr.date_range("2000-12-20", periods=COUNT, freq="108h")[::-1],
    "360 days": xr.date_range("0850-12-20", periods=COUNT, freq="108h", calendar="360_day", use_cftime=True),
    "durations": np.arange(COUNT) * np.timedelta64(6, "h").astype("m8[ns]"),
    "text": list("abcdefghijkl"),
}


def numbered(axis):
    """Each step holds its own position."""
    maps = np.arange(COUNT, dtype="f4")[:, None, None] + np.linspace(0, 0.25, 20, dtype="f4").reshape(4, 5)
    return xr.Dataset({"t": (("k", "y", "x"), maps), "n": ("k", np.arange(COUNT))}, {"k": AXES[axis]})


def selections(data, count):
    """Yield a choice, and the positions that xarray gives for it."""
    rng, index = np.random.default_rng(0), data.indexes["k"]

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def label():
        value = index[rng.integers(COUNT)]
        if index.dtype.kind in "fi":
            return float(value) + pick(0, 0, 1.25)
        return pick(value, *(str(value)[:length] for length in (4, 7, 10, 13))) if hasattr(value, "year") else value

    def position():
        return int(rng.integers(-COUNT, COUNT))

    for _ in range(count):
        some = rng.permutation(COUNT)[: rng.integers(1, 5)]
        labels = index[some].astype(float) if index.dtype.kind == "i" else index[some]
        method, wanted = pick(
            ("sel", label()),
            ("sel", slice(label(), label(), pick(None, None, 2))),
            ("sel", slice(label(), None)),
            ("sel", slice(None, label())),
            ("sel", pick(list, np.asarray, lambda each: xr.DataArray(each, dims="k"))(labels)),
            ("isel", position()),
            ("isel", slice(pick(None, position()), pick(None, position()), pick(None, 2, -1))),
            ("isel", pick(list, np.asarray)(some)),
            ("isel", pick(list, np.asarray, lambda each: data.n.copy(data=each))(np.isin(range(COUNT), some))),
        )
        try:
            yield wanted, np.ravel(getattr(data.n, method)(k=wanted).values)
        except (KeyError, TypeError):
            yield wanted, np.zeros(0, int)


@pytest.mark.parametrize(
    "axis", [pytest.param(each, marks=[pytest.mark.slow] * (each != "descending")) for each in AXES]
)
def test_drop_removes_what_xarray_picks(axis):
    whole = undisturbed(data := numbered(axis), abs_error=0.01, tile={"k": 5})
    before = read(store_of(whole))
    for wanted, steps in selections(data, 30):
        store = store_of(whole)
        if 0 < len(steps) < COUNT:
            mgard_dask.drop(store, region={"k": wanted})
            xr.testing.assert_identical(read(store), before.drop_isel(k=steps))
        else:
            with pytest.raises(ValueError, match="is all of" if len(steps) else "region"):
                mgard_dask.drop(store, region={"k": wanted})
            assert contents(store) == whole


@pytest.mark.slow
@pytest.mark.parametrize("axis", AXES)
def test_a_region_replaces_what_xarray_picks(axis):
    whole = undisturbed(data := numbered(axis), abs_error=0.01, tile={"k": 5})
    for wanted, steps in (each for each in selections(data, 30) if len(each[1])):
        # Without its coordinate, only the choice can say where the data goes.
        mgard_dask.compress(data.isel(k=steps).drop_vars("k") + 100, store := store_of(whole), region={"k": wanted})
        expected = data + 100 * xr.DataArray(np.isin(range(COUNT), steps), dims="k")
        xr.testing.assert_allclose(read(store), expected, rtol=0, atol=0.01)


TYPED = [
    ("descending", "k=60:500", {"k": slice(500, 60)}),
    ("descending", "k=500:60", {"k": slice(500, 60)}),
    ("descending", "k=100:", {"k": slice(None, 100)}),  # A:B is a range of values, whichever way the axis runs.
    ("descending", "k=:100", {"k": slice(100, None)}),
    ("descending whole numbers", "k=300", {"k": [300]}),
    ("descending whole numbers", "k=[-2:]", {"k": [200, 100]}),
    ("dates", "k=2001-01", {"k": "2001-01"}),
    ("dates", "k=:2000", {"k": slice(None, "2000")}),
    ("descending dates", "k=2000-12-22:2001-01-05", {"k": AXES["descending dates"][8:11]}),
    ("360 days", "k=0851-01-03:", {"k": slice("0851-01-03", None)}),
    ("text", "k=c:f", {"k": slice("c", "f")}),
]


@pytest.mark.parametrize(("axis", "text", "selection"), TYPED)
@pytest.mark.slow
def test_the_commands_agree_on_a_region(axis, text, selection, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mgard_dask.compress(data := numbered(axis), "s.zarr", abs_error=0.01)
    steps = data.n.sel(selection).values
    succeed("decompress", "s.zarr", "part.nc", "--region", text)
    assert np.ravel(xr.load_dataset("part.nc", decode_times=False).n).tolist() == steps.tolist()
    (data.isel(k=steps).drop_vars("k") + 100).to_netcdf("new.nc")
    succeed("compress", "new.nc", "s.zarr", "--region", text)
    assert np.flatnonzero(read("s.zarr").n >= 100).tolist() == steps.tolist()
    succeed("drop", "s.zarr", "--region", text)
    assert read("s.zarr").n.values.tolist() == data.n.drop_isel(k=steps).values.tolist()
    assert run("drop", "s.zarr", "--region", "k=nonsense").exit_code == 1


@pytest.mark.parametrize("axis", ["dates", "360 days"])
@pytest.mark.parametrize("spelling", [lambda date: date, str, lambda date: str(date)[:10]])
def test_a_range_of_dates_has_its_meaning_while_time_is_out_of_order(axis, spelling):
    data, store = numbered(axis), {}
    mgard_dask.compress(data.drop_isel(k=range(4, 8)), store, abs_error=0.01)
    with pytest.warns(mgard_dask.MgardWarning, match="out of order"):
        mgard_dask.compress(data.isel(k=slice(4, 8)), store, append_dim="k")
    mgard_dask.drop(store, region={"k": slice(*map(spelling, data.indexes["k"][[2, 5]]))})
    assert read(store).n.values.tolist() == [0, 1, 8, 9, 10, 11, 6, 7]


def test_whole_numbers_that_look_like_values_are_not_taken_for_positions():
    store = store_of(undisturbed(numbered("descending whole numbers"), abs_error=0.01))
    with pytest.raises(ValueError, match="coordinate values need a decimal point"):
        mgard_dask.drop(store, region={"k": slice(1, 350)})
    mgard_dask.drop(store, region={"k": slice(300.0, 1.0)})
    assert read(store).k.min() == 400


@pytest.mark.parametrize("groups", [["/"], ["a", "b"]])
def test_a_part_of_the_coordinate_is_values_even_if_they_are_whole_numbers(groups):
    data = numbered("ascending").assign_coords(k=np.arange(1, COUNT + 1), place=("k", np.arange(COUNT)))
    store = store_of(undisturbed(xr.DataTree.from_dict(dict.fromkeys(groups, data)), abs_error=0.01))
    for wanted in (data.k.argmax("k"), data.place[2:4], data.k.sel(k=[1, 7]), data.k.sel(k=9)):
        mgard_dask.drop(store, region={"k": wanted})
    assert read(store, group=groups[-1]).k.values.tolist() == [2, 5, 6, 8, 10, 11]


def test_a_missing_date_lies_in_no_range():
    data = numbered("dates")
    store = store_of(undisturbed(data.assign_coords(k=data.k.where(data.n != 2)), abs_error=0.01))
    mgard_dask.drop(store, region={"k": slice(data.k.values[4], None)})
    assert read(store).n.values.tolist() == [0, 1, 2, 3]
