"""No value crosses a threshold."""

import numpy as np
import pytest
from support.faults import read, weather

import mgard_dask

THRESHOLDS = [279.85, 280.0, 280.01]


def field(dtype):
    data = weather(6, shape=(33, 40))[["t"]].astype(dtype)
    data.t[:, :9] = data.t[:, :9].clip(280)
    data.t[:, 20:24, :7], data.t[2, 30, ::9] = np.nan, 279.85
    return data


def sides(values):
    return [np.sign(each) for limit in THRESHOLDS for each in (values - limit, values.astype(float) - limit)]


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"abs_error": [2, 0.3], "tile": {"lon": 16}}),
        ("f8", {"abs_error": 0.3, "projector": "interpolation"}),
        ("f4", {"point_rel_error": 1e-3}),
        ("f4", {"rms_error": 0.2}),
        ("f4", {"abs_error": 0.3, "mean_error": ("coslat", 1e-3)}),
    ],
)
def test_values_stay_on_their_sides_through_appends_and_compacting(dtype, options):
    data, store = field(dtype), {}
    report = mgard_dask.compress(data.isel(time=slice(4)), store, thresholds={"t": THRESHOLDS}, **options)
    mgard_dask.compress(data.isel(time=slice(4, 6)), store, append_dim="time")
    mgard_dask.compact(store)
    for tier in [None, 2] if options.get("abs_error") == [2, 0.3] else [None]:
        np.testing.assert_array_equal(sides(read(store, abs_error=tier).t.values), sides(data.t.values))
    assert mgard_dask.verify(store, data)["t"].max_error > 0
    assert 0 < report["t"].threshold_bytes < report["t"].stored_bytes and "thresholds take" in repr(report)


def test_wet_days_stay_wet_and_dry_ones_dry():
    data = (weather(4).t - 280).clip(0) ** 4
    mgard_dask.compress(data, store := {}, range_rel_error=0.01, thresholds=0)
    assert np.array_equal(read(store).t > 0, data > 0)


def test_verify_notices_a_value_on_the_other_side():
    data = field("f4")
    mgard_dask.compress(data, store := {}, abs_error=0.3, thresholds=[280])
    nudged = read(store)
    nudged.t[0, 0] = nudged.t[0, 0].where(nudged.t[0, 0] != 280, 279.99)
    with pytest.raises(mgard_dask.StoreError, match="which breaks thresholds"):
        mgard_dask.verify(store, nudged)
