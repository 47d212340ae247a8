"""A refusal leaves the store as it was, and the remedy that it names works.

Each case is the refused call, words of its message, and the call that follows the advice.
"""

import contextlib

import numpy as np
import pytest
import xarray as xr
from support.faults import assert_holds, contents, read, store_of, undisturbed, weather
from support.regions import created

import mgard_dask
from mgard_dask import compress, drop

pytestmark = pytest.mark.slow

DATA, OTHER = weather(8), weather(8, seed=1)
HEAD, TAIL = DATA.isel(time=slice(4)), DATA.isel(time=slice(4, None))


def written(data=HEAD, **options):
    return store_of(undisturbed(data, **{"abs_error": 0.01, "tile": {"time": 2}} | options))


def append(data, store, **options):
    return compress(data, store, append_dim="time", **options)


@contextlib.contextmanager
def refused(store, words):
    before = contents(store)
    with pytest.raises(ValueError, match=words):
        yield
    assert contents(store) == before


@pytest.mark.parametrize(
    ("spoilt", "words", "mend"),
    [
        (TAIL.assign(u=TAIL.t), "Drop that from the new data", lambda data: data.drop_vars("u")),
        (TAIL.assign(t=TAIL.t.astype("f8")), "Convert it with astype", lambda data: data.assign(t=data.t.astype("f4"))),
        (TAIL.sortby("lat", ascending=False), "as with reindex", lambda data: data.reindex(lat=DATA.lat)),
        (DATA.isel(time=slice(3, None)), "Select only what is new", lambda data: data.isel(time=slice(1, None))),
        (TAIL.assign(t=(TAIL.t * 2).assign_attrs(scale_factor=np.float32(0.5))), "xarray.decode_cf", xr.decode_cf),
    ],
)
def test_new_steps_are_mended(spoilt, words, mend):
    with refused(store := written(), words):
        append(spoilt, store)
    append(mend(spoilt), store)
    assert_holds(store, DATA)


def test_a_step_gets_its_dimension():
    with refused(store := written(), "Add it with expand_dims"):
        append(DATA.isel(time=4), store)
    append(DATA.isel(time=4).expand_dims("time"), store)
    assert_holds(store, DATA.isel(time=slice(5)))


def test_a_file_is_opened_without_unpacking(tmp_path):
    packing = {"t": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}}
    DATA.to_netcdf(file := tmp_path / "packed.nc", encoding=packing)
    packed = xr.load_dataset(file, mask_and_scale=False)
    with refused(store := written(packed.isel(time=slice(4)), abs_error=0), "mask_and_scale=False"):
        append(xr.load_dataset(file).isel(time=slice(4, None)), store)
    append(packed.isel(time=slice(4, None)), store)
    xr.testing.assert_identical(read(store), packed)


def test_a_variable_is_added_first():
    both = DATA.assign(u=DATA.n * 2)
    with refused(store := written(), "add it first with mode='a'"):
        append(both.isel(time=slice(4, None)), store)
    compress(both.isel(time=slice(4)), store, mode="a", abs_error={"u": 0})
    append(both.isel(time=slice(4, None)), store)
    assert_holds(store, both)


def test_other_steps_are_not_taken_for_a_variable_to_be_dropped():
    with refused(store := written(), "'time' has other values"):
        compress(TAIL.assign(u=TAIL.t), store, mode="a", abs_error=0.01)


def test_the_group_is_named():
    compress(HEAD, store := store_of({}), group="a", abs_error=0.01)
    with refused(store, "as in group='a'"):
        append(TAIL, store)
    append(TAIL, store, group="a")
    with refused(store, "Replace the group's steps with region='auto'"):
        compress(OTHER, store, group="a", mode="w", abs_error=0.01)
    compress(OTHER, store, group="a", region="auto", abs_error=0.01)
    with refused(store, "as in group='a'"):
        mgard_dask.verify(store, OTHER)
    mgard_dask.verify(store, OTHER, group="a")
    with pytest.raises(FileExistsError, match="Add a group to it with mode='a'"):
        compress(DATA, store, group="b", abs_error=0.01)
    compress(DATA, store, group="b", abs_error=0.01, mode="a")
    assert_holds(store, OTHER, group="a")
    assert_holds(store, DATA, group="b")


def test_appending_and_replacing_point_to_each_other():
    with refused(store := written(), "replace those steps with region='auto'"):
        append(OTHER.isel(time=slice(4)), store)
    compress(OTHER.isel(time=slice(4)), store, region="auto")
    with refused(store, "New steps are added with append_dim='time'"):
        compress(OTHER.isel(time=[4, 5]), store, region="auto")
    with refused(store, "To add steps, give append_dim"):
        compress(OTHER.isel(time=slice(4)), store, mode="a", abs_error=0.01)
    append(OTHER.isel(time=slice(4, None)), store)
    assert_holds(store, OTHER)


@pytest.mark.parametrize("remedy", ["region", "drop"])
def test_a_variable_is_replaced(remedy):
    with refused(store := written(DATA), "Replace its steps with region='auto', or remove it first"):
        compress(OTHER.t, store, mode="a", abs_error=0.01)
    if remedy == "drop":
        drop(store, "t")
    compress(OTHER.t, store, abs_error=0.01, **{"mode": "a"} if remedy == "drop" else {"region": "auto"})
    assert_holds(store, DATA.assign(t=OTHER.t))


def test_steps_are_found_another_way():
    new = OTHER.isel(time=[1, 2])
    with refused(store := written(), "Try region='auto'"):
        compress(new, store, region={"time": slice(2)})
    compress(new, store, region="auto")
    with refused(store, "Give positions"):
        compress(DATA.isel(time=[1, 2]).drop_vars("time"), store, region="auto")
    compress(DATA.isel(time=[1, 2]).drop_vars("time"), store, region={"time": slice(1, 3)})
    assert_holds(store, HEAD)


def test_the_ends_of_a_slice_are_swapped():
    with refused(store := written(DATA), "swap its ends"):
        drop(store, region={"time": slice("2000-01-02T18", "2000-01-02T00")})
    drop(store, region={"time": slice("2000-01-02T00", "2000-01-02T18")})
    assert_holds(store, HEAD)


def test_a_region_takes_whole_tiles_under_a_norm():
    store = written(rms_error=0.002)
    with refused(store, r"the steps 2 to 3 of 't'.*Give all of them, which are \[2:4\]"):
        compress(OTHER.isel(time=[3]), store, region="auto")
    compress(OTHER.isel(time=[2, 3]), store, region="auto")
    assert_holds(store, xr.concat([DATA.isel(time=[0, 1]), OTHER.isel(time=[2, 3])], "time"))


@pytest.mark.parametrize("norm", [{"rms_error": 0.05}, {"sobolev_error": (0, 0.05)}])
def test_a_job_is_checked_against_the_tiles_of_one_that_committed_before_it(norm):
    store = created(template=DATA, abs_error=None, tile={"time": 8}, **norm)
    jobs = [compress(data, store, region="auto", compute=False) for data in (DATA, OTHER.isel(time=slice(2, 8)))]
    jobs[0].compute()
    with pytest.raises(ValueError, match="Give all of them"):
        jobs[1].compute()
    mgard_dask.verify(store, DATA)


def test_the_bound_of_new_steps_is_given():
    limits = 0.01 * xr.ones_like(DATA.n) / (1 + DATA.n)
    with refused(store := written(abs_error=limits[:4]), "Give that of the new steps as abs_error"):
        append(TAIL, store)
    append(TAIL, store, abs_error=limits[4:])
    assert (abs(read(store).t.astype(float) - DATA.t) <= limits).all()


def test_a_marker_is_declared_first():
    new = TAIL.assign(n=TAIL.n.where(TAIL.n != TAIL.n[0], -1).assign_attrs(_FillValue=-1))
    with refused(store := written(), "Set its _FillValue with `mgard-dask update-attrs` first"):
        append(new, store)
    mgard_dask.update_attrs(store, {"_FillValue": -9}, "n")
    append(new, store)
    assert np.flatnonzero(xr.decode_cf(read(store)).n.isnull()).tolist() == [4]


def test_a_store_is_written_anew_to_grow_along_a_coarsened_dimension():
    north, south = DATA.t.isel(lat=slice(8)), DATA.t.isel(lat=slice(8, None))
    with refused(store := written(north), "with dims that leave 'lat' out"):
        compress(south, store, append_dim="lat")
    compress(north, store, mode="w", abs_error=0.01, dims=["lon"])
    compress(south, store, append_dim="lat")
    assert_holds(store, DATA[["t"]])


@pytest.mark.parametrize(
    ("new", "words", "names"),
    [
        (xr.Dataset({"u": ("height", np.ones(3))}), "both a scalar and a dimension. Rename", {"height": "z"}),
        (xr.Dataset({"a": ("x", np.ones(3))}), "both a group and a variable. Rename it", {"a": "u"}),
        (xr.Dataset({"u": ("y", np.ones(3))}), "another length in the group 'a'.*Rename it", {"y": "z"}),
    ],
)
def test_what_would_keep_the_store_from_opening_is_renamed(new, words, names):
    tree = xr.DataTree.from_dict({"/": HEAD.assign_coords(height=2.0), "a": xr.Dataset({"v": ("y", [1, 2])})})
    with refused(store := written(tree), words):
        compress(new, store, mode="a", abs_error=0)
    compress(new.rename(names), store, mode="a", abs_error=0)
    assert "u" in xr.open_datatree(store, engine="mgard")


def test_equal_steps_are_appended_without_resume():
    step = HEAD.isel(time=[0]).drop_vars("time")
    with pytest.warns(mgard_dask.MgardWarning, match="append them without resume"):
        append(step, store := written(step), resume=True)
    append(step, store)
    assert read(store).sizes["time"] == 2


CHANGES = {
    "nothing": lambda store: DATA,
    "region": lambda store: compress(DATA.isel(time=[1]), store, region="auto") and DATA,
    "drop": lambda store: drop(store, region={"time": 1}) or DATA.drop_isel(time=1),
    "compact": lambda store: CHANGES["region"](store) and (mgard_dask.compact(store) or DATA),
    "drop_tier": lambda store: mgard_dask.drop_tier(store) and DATA,
}


@pytest.mark.filterwarnings("ignore:The store cannot tell")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("node", ["time", "lat", "n", "t/level_1", "t/records"])
def test_resume_repairs_damage_after_any_change(node, change):
    source = CHANGES[change](store := written(DATA, abs_error=[0.01, 0.001]))
    del store._store_dict[min(each for each in contents(store) if each.startswith(f"{node}/c/"))]
    with pytest.raises(mgard_dask.StoreError, match="Compress the source again with resume=True"):
        mgard_dask.verify(store)
    compress(source, store, resume=True)
    mgard_dask.verify(store, source)
    assert_holds(store, source)


def test_a_store_with_gaps_is_repaired_without_the_variables_that_have_them():
    compress(HEAD, store := created(template=DATA), region="auto")
    del store._store_dict["time/c/0"]
    with pytest.raises(mgard_dask.StoreError, match="Leave out the variables that have gaps"):
        mgard_dask.verify(store)
    with refused(store, "Leave out the variables that have gaps"):
        compress(DATA, store, resume=True)
    compress(DATA.coords.to_dataset(), store, resume=True)
    compress(TAIL, store, region="auto")
    assert_holds(store, DATA)


def test_damaged_weights_are_given_again():
    store = written(DATA, mean_error=("coslat", 1e-4))
    del store._store_dict["t/weights/c/0/0"]
    with refused(store, "Give all bounds as in the first write, with mean_error"):
        compress(DATA, store, resume=True)
    compress(DATA, store, resume=True, abs_error=0.01, mean_error=("coslat", 1e-4))
    mgard_dask.verify(store, DATA)


def test_a_sorted_source_verifies_and_repairs_a_store_that_is_out_of_order():
    with pytest.warns(mgard_dask.MgardWarning, match="out of order"):
        append(HEAD, store := written(TAIL))
    whole = contents(store)
    mgard_dask.verify(store, DATA)
    del store._store_dict["t/level_1/c/0/0/0"]
    with refused(store, "Give the steps that the store has"):
        compress(TAIL, store, resume=True)
    compress(DATA, store, resume=True)
    assert contents(store) == whole


def test_a_repair_does_not_undo_a_correction_without_a_word():
    before = contents(store := written(DATA))
    compress(OTHER.isel(time=[2, 3]), store, region="auto")
    corrected = xr.concat([DATA.isel(time=[0, 1]), OTHER.isel(time=[2, 3]), TAIL], "time")
    del store._store_dict[lost := min(key for key in contents(store).keys() - before.keys() if "/level_" in key)]
    with refused(store, "the source differs in the values of 't'"):
        compress(DATA.t, store, resume=True)
    compress(corrected.t, mended := store_of(contents(store)), resume=True)
    assert_holds(mended, corrected)
    drop(store, region={"time": 3})  # The tile that holds the correction can no longer be told by its checksum.
    assert lost not in contents(store)
    with pytest.warns(mgard_dask.MgardWarning, match=r"cannot tell .* time \[2:3\] unchecked"):
        compress(corrected.t.drop_isel(time=3), store, resume=True)
    assert_holds(store, corrected.drop_isel(time=3))


def test_a_repair_refuses_other_units():
    store = written(DATA.assign(t=DATA.t.assign_attrs(units="K")))
    with refused(store, "units 'degC', not 'K'"):
        compress(DATA.t.assign_attrs(units="degC"), store, resume=True)
    with refused(store, "give both one spelling"):
        compress(DATA.t.assign_attrs(units="kelvin"), store, resume=True)
    mgard_dask.update_attrs(store, {"units": "kelvin"}, "t")
    compress(DATA.t.assign_attrs(units="kelvin"), store, resume=True)


def test_damage_to_a_tile_that_holds_no_step_is_harmless():
    compress(OTHER.isel(time=[1]), store := written(DATA, tile={"time": 1}), region="auto")
    del store._store_dict["t/level_3/c/1/0/0"]
    mgard_dask.verify(
        store, xr.concat([DATA.isel(time=[0]), OTHER.isel(time=[1]), DATA.isel(time=slice(2, 8))], "time")
    )
