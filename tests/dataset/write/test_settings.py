"""A store keeps the settings of its first write. A later option is honoured or refused, and never ignored."""

import numpy as np
import pytest
from support.faults import assert_holds, contents, read, store_of, undisturbed, weather
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask.settings.table import KEYWORDS

DATA = weather(8)
HEAD, TAIL = DATA.isel(time=slice(4)), DATA.isel(time=slice(4, None))
LATER = {"append": (TAIL, {"append_dim": "time"}), "region": (HEAD, {"region": "auto"})}
each_later_write = pytest.mark.parametrize("how", LATER)
# Two values of each option, neither of which is met by the other or by the default.
VALUES = {
    "abs_error": (0.02, 0.005),
    "range_rel_error": (1e-4, 2e-4),
    "point_rel_error": (1e-5, 2e-5),
    "rms_error": (0.002, 0.003),
    "sobolev_error": ((0, 0.01), (1, 0.01)),
    "mean_error": (("coslat", 1e-4), ("uniform", 1e-4)),
    "exact": ([280.0], [281.0]),
    "thresholds": ([280.0], [280.0, 281.0]),
    "plain": (["t"], None),
    "projector": ("cg", "interpolation"),
    "order": (2, 4),
    "stencil": ("element", "centered"),
    "dims": (["lon"], ["lat"]),
    "levels": (1, 2),
    "tile": ({"time": 2}, {"time": 3}),
    "access": ("maps", "series"),
    "mesh": (False, None),
}
each_option = pytest.mark.parametrize("option", [name for name, row in KEYWORDS.items() if row.is_setting])


def written(**options):
    return store_of(undisturbed(HEAD, **{"abs_error": 0.01} | options))


def write(how, store, **options):
    data, keywords = LATER[how]
    return mgard_dask.compress(data, store, **keywords, **options)


@pytest.mark.slow
@each_later_write
@each_option
def test_an_option_may_be_repeated_and_not_changed(option, how):
    first, other = VALUES[option]
    before = contents(store := written(**{option: first}))
    if other is not None:
        with pytest.raises(ValueError, match=f"{option}.* differs from the store"):
            write(how, store, **{option: other})
    write(how, store, **{option: first})
    write(how, unasked := store_of(before))
    assert contents(store) == contents(unasked)


@each_later_write
@pytest.mark.parametrize("option", sorted(VALUES.keys() - {"mesh", "stencil"}))
@pytest.mark.slow
def test_an_option_that_the_first_write_did_not_have_is_refused(option, how):
    before = contents(store := written(order=1))
    with pytest.raises(ValueError, match=f"{option}.* differs from the store"):
        write(how, store, **{option: VALUES[option][0]})
    assert contents(store) == before


@pytest.mark.slow
@each_option
def test_a_created_store_is_coded_as_one_write_is(option):
    options = {"abs_error": 0.01, option: VALUES[option][0]}
    mgard_dask.create(DATA.chunk(), store := MemoryStore(), **options)
    mgard_dask.compress(DATA, store, region="auto")
    mgard_dask.compress(DATA, whole := MemoryStore(), **options)
    assert read(store).identical(read(whole))
    assert mgard_dask.info(store).variables["t"] == mgard_dask.info(whole).variables["t"]


@each_later_write
def test_what_info_shows_may_be_repeated(how):
    described = mgard_dask.info(store := written(abs_error=None, range_rel_error=1e-4))
    own = described.variables["t"]
    shown = {option: own[option] for option in ("projector", "order", "stencil", "tile")} | own["tiers"][0]["bounds"]
    write(how, store, dims=described.dims, levels=described.levels, **shown)
    mgard_dask.verify(store, DATA if how == "append" else HEAD)


def test_the_default_projector_counts_when_it_is_spelt_out():
    with pytest.raises(ValueError, match="projector='dg' differs"):
        write("append", written(projector="cg"), projector="dg")


@each_later_write
@pytest.mark.parametrize("option", ["abs_error", "range_rel_error"])
def test_a_dropped_tier_cannot_be_asked_for(option, how):
    mgard_dask.drop_tier(store := written(**{"abs_error": None, option: [0.1, 0.001]}))
    with pytest.raises(ValueError, match="differs from the store"):
        write(how, store, **{option: [0.1, 0.001]})
    write(how, store, **{option: 0.1})


@each_later_write
def test_an_added_variable_has_settings_of_its_own(how):
    mgard_dask.compress(HEAD.t.rename("u"), store := written(), mode="a", abs_error=0.5, thresholds=[280.0])
    data, keywords = LATER[how]
    with pytest.raises(ValueError, match="where 'u' has abs_error"):
        mgard_dask.compress(data.assign(u=data.t), store, abs_error=0.01, **keywords)
    mgard_dask.compress(data.assign(u=data.t), store, abs_error={"t": 0.01, "u": 0.5}, **keywords)
    assert ((read(store).u > 280) == (data.t > 280)).all()


def test_the_first_of_a_series_of_appends_begins_the_store(tmp_path):
    with pytest.raises((ValueError, OSError), match=r"no .*store"):
        mgard_dask.compress(HEAD, tmp_path / "s", append_dim="time")
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        mgard_dask.compress(HEAD, tmp_path / "s", append_dim="tim", abs_error=0.01)
    assert not (tmp_path / "s").exists()
    for part in (HEAD, TAIL):
        mgard_dask.compress(part, tmp_path / "s", append_dim="time", abs_error=0.01, resume=True)
    assert_holds(tmp_path / "s", DATA)


@each_later_write
def test_a_range_that_was_taken_from_a_constant_is_reported(how):
    store = store_of(undisturbed(HEAD.assign(t=HEAD.t * 0), range_rel_error=1e-3))
    with pytest.warns(mgard_dask.MgardWarning, match="which was constant. The variable stays lossless"):
        assert write(how, store)["t"].max_error == 0


@pytest.mark.parametrize("change", ["region", "drop"])
@pytest.mark.parametrize("length", [1, 4])
def test_steps_that_are_gone_do_not_count_in_the_mean(change, length):
    spoilt = HEAD.assign(t=HEAD.t + 1000 * (HEAD.time == HEAD.time[1]).astype("f4"))
    store = store_of(undisturbed(spoilt, abs_error=0.01, tile={"time": length}))
    if change == "region":
        mgard_dask.compress(HEAD.isel(time=[1]), store, region="auto")
    else:
        mgard_dask.drop(store, region={"time": 1})
    mean = mgard_dask.verify(store)["t"].mean
    assert abs(mean - 280) < 2 if length == 1 else np.isnan(mean)
