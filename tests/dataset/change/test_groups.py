"""The groups of a tree have their own steps and bounds, and change one by one."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.cli import as_json, succeed
from support.faults import assert_holds, contents, read, store_of, undisturbed, weather

import mgard_dask

DATA, OTHER = weather(12), weather(12, seed=1)
EARLY, LATE = DATA.isel(time=slice(6)), DATA.isel(time=slice(4, None))


def tree(**groups):
    return xr.DataTree.from_dict(groups)


def written(data=None, **options):
    return store_of(undisturbed(tree(a=EARLY, b=LATE) if data is None else data, **{"abs_error": 0.01} | options))


@pytest.mark.parametrize(("day", "left"), [("2000-01-01", (2, 8)), ("2000-01-02", (4, 4)), ("2000-01-03", (6, 4))])
def test_each_group_looks_a_date_up_in_its_own_coordinate(day, left):
    mgard_dask.drop(store := written(), region={"time": day})
    for group, data, count in zip("ab", (EARLY, LATE), left, strict=True):
        assert_holds(store, data.isel(time=data.time.dt.strftime("%F") != day), group=group)
        assert read(store, group=group).sizes["time"] == count


def test_a_list_of_dates_may_be_spread_over_the_groups():
    mgard_dask.drop(store := written(), region={"time": DATA.time.values[[0, 5, 11]]})
    assert_holds(store, DATA.isel(time=[1, 2, 3, 4]), group="a")
    assert_holds(store, DATA.isel(time=[4, 6, 7, 8, 9, 10]), group="b")
    with pytest.raises(ValueError, match="does not have"):
        mgard_dask.drop(store, region={"time": DATA.time.values[[1, 5]]})


@pytest.mark.parametrize("as_tree", [False, True])
def test_one_group_is_extended_corrected_and_cut_by_itself(as_tree):
    def write(data, **how):
        mgard_dask.compress(tree(a=data) if as_tree else data, store, group=None if as_tree else "a", **how)

    store = written()
    others = {key: data for key, data in contents(store).items() if key.startswith("b/")}
    write(DATA.isel(time=slice(6, None)), append_dim="time")
    write(OTHER.isel(time=[4, 5]), region="auto")
    mgard_dask.drop(store, region={"time": slice(4)}, group="a")
    assert_holds(store, xr.concat([OTHER.isel(time=[4, 5]), DATA.isel(time=slice(6, None))], "time"), group="a")
    assert others.items() <= contents(store).items()


def test_groups_that_share_time_gain_steps_together():
    def shared(data):
        return xr.DataTree.from_dict({"/": data.coords.to_dataset(), "a": data, "b": data})

    store, new = written(shared(EARLY)), DATA.isel(time=slice(6, None))
    with pytest.raises(ValueError, match="lacks 'b/t', which runs along 'time' too"):
        mgard_dask.compress(new, store, append_dim="time", group="a")
    with pytest.raises(ValueError, match="no steps of 'time' that are its own"):
        mgard_dask.drop(store, region={"time": 0}, group="a")
    mgard_dask.compress(tree(a=new, b=new), store, append_dim="time")
    mgard_dask.compress(OTHER, store, region="auto", group="b")
    assert_holds(store, DATA, group="a")
    assert_holds(store, OTHER, group="b")


def test_a_new_group_is_added():
    mgard_dask.compress(OTHER, store := written(), mode="a", group="c/d", abs_error={"t": 0.1})
    assert_holds(store, OTHER, 0.1, group="c/d")
    mgard_dask.verify(store, tree(a=EARLY, b=LATE))


def test_the_first_append_to_a_group_begins_it():
    with pytest.raises(ValueError, match="no steps of 'time' that are its own"):
        mgard_dask.compress(EARLY, written(EARLY), append_dim="time", group="c", abs_error=0.01)
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        mgard_dask.compress(EARLY, store := written(), append_dim="tiem", group="c", abs_error=0.01)
    for part in (EARLY, DATA.isel(time=slice(6, None))):
        mgard_dask.compress(part, store, append_dim="time", group="c", abs_error=0.01)
    assert_holds(store, DATA, group="c")


def siblings(data):
    """As where a file defines a dimension at its root, and one group holds the coordinate."""
    return tree(a=data, b=data.drop_vars("time"))


def test_a_sibling_without_a_coordinate_is_not_left_out_of_step():
    mgard_dask.compress(siblings(OTHER.isel(time=[7, 2])), store := written(siblings(DATA)), region="auto")
    assert read(store, group="b").n[[7, 2]].values.tolist() == OTHER.n[[7, 2]].values.tolist()
    with pytest.raises(ValueError, match=r"the group 'b' has no coordinate. Give positions, or group='a'"):
        mgard_dask.drop(store, region={"time": "2000-01-01"})
    mgard_dask.drop(store, region={"time": slice(4)})
    assert read(store, group="a").drop_vars("time").identical(read(store, group="b"))
    mgard_dask.drop(store, region={"time": "2000-01-02"}, group="a")
    assert [read(store, group=group).sizes["time"] for group in "ab"] == [4, 8]


def test_a_sibling_without_a_coordinate_needs_one_to_be_sorted():
    with pytest.warns(mgard_dask.MgardWarning, match="out of order"):
        mgard_dask.compress(
            siblings(EARLY), store := written(siblings(DATA.isel(time=slice(6, None)))), append_dim="time"
        )
    mgard_dask.verify(store, siblings(DATA))
    with pytest.warns(mgard_dask.MgardWarning, match="Add that group's own with mode='a', and compact again"):
        mgard_dask.compact(store)
    mgard_dask.compress(read(store, group="a").time.coords.to_dataset(), store, mode="a", group="b")
    mgard_dask.compact(store)
    for group in "ab":
        assert_holds(store, DATA, group=group)


def test_readers_and_drop_tier_take_names_and_patterns_too():
    store = written(abs_error=[1, 0.1, 0.01])
    assert read(store, group="b", abs_error={"*/t": 1}).identical(read(store, group="b", abs_error=1))
    assert mgard_dask.drop_tier(store, variables="t") == {"a/t": 0.1, "b/t": 0.1}


def bounds(described):
    return {label: each["tiers"][0]["bounds"]["abs_error"] for label, each in described.items() if "tiers" in each}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"t": 0.1}, {"t": 0.1}),  # A path names one variable.
        ({"u": 0.1}, {"a/u": 0.1, "b/c/u": 0.1}),
        ({"*/t": 0.1}, {"a/t": 0.1, "b/c/t": 0.1}),
        ({"b/*": 0.1}, {"b/c/t": 0.1, "b/c/u": 0.1}),
        ({"u": 0.1, "/a/u": 0.2}, {"a/u": 0.2, "b/c/u": 0.1}),
        ({"u": 0.1, "b/*/u": 0.2, "a/*": 0.3}, {"a/u": 0.1, "b/c/u": 0.2, "a/t": 0.3}),
        ({"*": 0.3, "u": None}, {"t": 0.3, "a/t": 0.3, "b/c/t": 0.3}),
    ],
)
def test_bounds_go_by_path_name_or_pattern(given, expected):
    both = EARLY.assign(u=EARLY.t)
    store = written(xr.DataTree.from_dict({"/": EARLY, "a": both, "b/c": both}), abs_error=given)
    assert bounds(mgard_dask.info(store).variables) == expected


def test_patterns_that_match_nothing_or_disagree_are_refused():
    with pytest.raises(ValueError, match=r"names '\*/tas', which is not a variable"):
        written(abs_error={"*/tas": 0.1})
    with pytest.raises(ValueError, match="Give it by its path"):
        written(abs_error={"*/t": 0.1, "?/t": 0.2})


@pytest.mark.slow
def test_the_commands_take_a_group_and_patterns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree(a=EARLY, b=LATE).to_netcdf("tree.nc")
    DATA.isel(time=slice(6, None)).to_netcdf("new.nc")
    Path("job.yaml").write_text("output: s.zarr\ngroup: a\nappend_dim: time\nabs_error: {t: 0.01, b/t: 0.1}\n")
    succeed("compress", "tree.nc", "s.zarr", "--abs-error", "*/t=0.01,b/t=0.1")
    assert bounds(as_json("info", "s.zarr")["variables"]) == {"a/t": 0.01, "b/t": 0.1}
    succeed("compress", "new.nc", "--config", "job.yaml")
    succeed("drop", "s.zarr", "--region", "time=2000-01-02", "--group", "b")
    assert np.abs(read("s.zarr", group="a").t - DATA.t).max() <= 0.01
    assert [read("s.zarr", group=group).sizes["time"] for group in "ab"] == [12, 4]
    assert "'b'" in succeed("decompress", "s.zarr", "day.nc", "--region", "time=2000-01-01").stderr
    with xr.open_datatree("day.nc") as day:
        assert "t" not in day["b"] and day["a"].sizes["time"] == 4
