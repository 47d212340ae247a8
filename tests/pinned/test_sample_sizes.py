"""The sizes of real fields from iris-sample-data, which installs with the tests.

A change that makes the stores smaller records the new sizes here. One that makes them larger needs a reason.
"""

import pytest
import xarray as xr

import mgard_dask

FIELDS = {
    "A1B_north_america.nc": "air_temperature",
    "ostia_monthly.nc": "surface_temperature",
    "toa_brightness_stereographic.nc": "data",
    "hybrid_height.nc": "air_potential_temperature",
}
OPTIONS = {
    "defaults at 1e-2": {"range_rel_error": 1e-2},
    "defaults at 1e-3": {"range_rel_error": 1e-3},
    "defaults at 1e-4": {"range_rel_error": 1e-4},
    "interpolation": {"range_rel_error": 1e-3, "projector": "interpolation"},
    "auto": {"range_rel_error": 1e-3, "projector": "auto"},
    "every bit": {"abs_error": 0},
}
# In bytes, for each of FIELDS.
SIZES = {
    "defaults at 1e-2": [21198, 29162, 15291, 12442],
    "defaults at 1e-3": [141970, 141905, 31333, 52604],
    "defaults at 1e-4": [321257, 293074, 31333, 106285],
    "interpolation": [134342, 131263, 29301, 42535],
    "auto": [130172, 119871, 28258, 40127],
    "every bit": [755825, 545072, 31299, 160263],
}


def stored_size(file, options):
    folder = pytest.importorskip("iris_sample_data").path
    with xr.open_dataset(f"{folder}/{file}", decode_times=False) as dataset:
        return mgard_dask.compress(dataset[FIELDS[file]], {}, **options)[FIELDS[file]].stored_bytes


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_sizes_stay_as_recorded(name):
    # The writer's cosines and least squares may differ in their last bits between CPUs.
    assert [stored_size(file, OPTIONS[name]) for file in FIELDS] == pytest.approx(SIZES[name], rel=0.002)
