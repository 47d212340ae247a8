"""The writer's bytes for a small case of each coder.

A change that is meant to alter them records the new digests here, and says why in its commit.
"""

import hashlib

import numpy as np
import pytest
import xarray as xr
from support.faults import contents
from zarr.storage import MemoryStore

import mgard_dask

DIMS = ("time", "y", "x")


def noise(shape, seed):
    """Whole numbers from the bit generator alone, whose stream NumPy promises to keep."""
    return (np.random.PCG64(seed).random_raw(shape) >> 52).astype(np.int64) - 2048


def smooth(shape, seed=0):
    """About 280 ± 10. Only integer arithmetic goes into it, since sines differ in their last bit between CPUs."""
    values = noise(shape, seed) << 16
    for axis in [0, *range(1, len(shape))] + [*range(1, len(shape))] * 11:
        values = (np.roll(values, 1, axis) + 2 * values + np.roll(values, -1, axis)) >> 2
    return (280 + (values + (noise(shape, seed + 1) << 6)) / 2**21).astype("f4")


def ripples(shape):
    """Waves a few nodes long, which fixed weights cannot interpolate."""
    time, y, x = np.indices(shape)
    wave = np.array([0, 951, 588, -588, -951])
    return smooth(shape) + ((wave[(x + y + time) % 5] + wave[(x - 2 * y) % 5]) / 256).astype("f4")


def grid(values):
    return xr.Dataset({"v": (DIMS, values)})


def masked():
    values = smooth((6, 40, 56))
    return grid(np.where(smooth((6, 40, 56), seed=5)[0] > 283, np.nan, values))


def mesh():
    """The cells of a grid in a shuffled order, so that only their positions tell which are neighbours."""
    order = np.argsort(noise(60 * 80, 3), kind="stable")
    coords = {
        "lon": ("cell", (order % 80 + noise(len(order), 4) / 8192) / 2, {"units": "degrees_east"}),
        "lat": ("cell", (order // 80 + noise(len(order), 6) / 8192) / 2, {"units": "degrees_north"}),
    }
    return xr.Dataset({"v": (("time", "cell"), smooth((4, 60, 80)).reshape(4, -1)[:, order])}, coords)


def rain():
    return grid(np.maximum(smooth((6, 40, 56)) - 282, 0) ** 2)


FIELD = grid(smooth((6, 40, 56)))
VARYING = xr.DataArray(np.where(np.arange(56) < 20, 0.01, 0.2), dims="x")
# By name: the data, the options, the coder that they must reach, and the size and digest of its objects.
CASES = {
    "defaults": (FIELD, {"abs_error": 0.02}, "dg", 6528, "b046c3008e1b"),
    "cg": (FIELD, {"abs_error": 0.02, "projector": "cg"}, "cg", 6624, "ce410ba56a97"),
    "interpolation": (FIELD, {"abs_error": 0.02, "projector": "interpolation"}, "interpolation", 5927, "f1bdf837ffeb"),
    "regression": (
        grid(ripples((3, 130, 135))),
        {"abs_error": 0.02, "projector": "auto"},
        "regression",
        29864,
        "c4c388d5785f",
    ),
    "mesh": (mesh(), {"abs_error": 0.05}, "mesh", 8666, "63cf11e4274d"),
    "exact floats": (FIELD, {"abs_error": 0}, None, 23647, "6e7d9f60fef9"),
    "exact integers": ((FIELD * 50).astype("i2"), {"abs_error": 0}, None, 7901, "498430fd9b7c"),
    "mask and shards": (
        masked(),
        {"abs_error": 0.02, "tile": {"time": 1, "y": 16, "x": 32}},
        "dg",
        20326,
        "20fb18d652cf",
    ),
    "tiers": (FIELD, {"range_rel_error": [1e-2, 1e-3, 0]}, "dg", 24829, "31dc5919dc11"),
    "relative": (rain(), {"point_rel_error": 0.01}, "dg", 8049, "65f5a3870fa2"),
    "totals": (rain(), {"abs_error": 2.0}, "dg", 827, "2ad7a27289e2"),
    "norm": (FIELD, {"rms_error": 0.02}, "dg", 4776, "6c33e3989f73"),
    "means": (FIELD, {"abs_error": 0.2, "mean_error": ("uniform", 1e-4)}, "dg", 1895, "4e8baa05e288"),
    "varying": (FIELD, {"abs_error": VARYING}, "dg", 4696, "54a873577827"),
}


def fingerprint(store):
    """Of the chunks of `v`. Documents are left out, since they change with the version of the format."""
    chunks = {key: data for key, data in contents(store).items() if key.startswith("v/") and "zarr.json" not in key}
    # Blosc's bytes are not ours to pin.
    chunks = {key: data for key, data in chunks.items() if not key.startswith("v/weights/")}
    digest = hashlib.sha256(b"".join(key.encode() + data for key, data in sorted(chunks.items())))
    return sum(map(len, chunks.values())), digest.hexdigest()[:12]


@pytest.mark.parametrize("name", CASES)
def test_a_store(name):
    data, options, coder, *expected = CASES[name]
    mgard_dask.compress(data, store := MemoryStore(), **options)
    assert mgard_dask.info(store).variables["v"].get("projector") == coder
    assert fingerprint(store) == tuple(expected)


def test_joined_tiles():
    mgard_dask.compress(FIELD.isel(time=slice(3)), store := MemoryStore(), abs_error=0.02)
    for step in range(3, 6):
        mgard_dask.compress(FIELD.isel(time=[step]), store, append_dim="time")
    mgard_dask.compact(store)
    assert fingerprint(store) == (6645, "f07a7030711b")


@pytest.mark.parametrize(("bound", "size", "digest"), [(0.02, 5907, "ff78f52b1ae3"), (0, 23659, "3a9f6ae0d7e1")])
def test_a_buffer(bound, size, digest):
    buffer = mgard_dask.encode(FIELD.v.values, abs_error=bound)
    assert (len(buffer), hashlib.sha256(buffer).hexdigest()[:12]) == (size, digest)
