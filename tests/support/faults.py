"""Sources that count their reads, stores that fail on demand, and ways to compare stores."""

import errno
import os
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, WrapperStore

import mgard_dask

COPY, PLAN = "manifest.mgard/zarr.json", "manifest.mgard/plan/zarr.json"

# One tile a step, in shards of two.
SETTINGS = {"abs_error": 0.01, "tile": {"time": 1}}
GUARD = 300  # Seconds after which a test is taken to hang.


def weather(steps=16, seed=0, shape=(17, 24)):
    rng = np.random.default_rng(seed)
    values = 280 + rng.normal(size=(steps, *shape)).cumsum(1).cumsum(2) / 4
    coords = {
        "time": np.datetime64("2000-01-01", "ns") + np.arange(steps) * np.timedelta64(6, "h"),
        "lat": np.linspace(-80, 80, shape[0]),
        "lon": np.linspace(0, 360, shape[1], endpoint=False),
    }
    return xr.Dataset(
        {"t": (("time", "lat", "lon"), values.astype("f4")), "n": ("time", rng.permutation(steps))}, coords
    )


def contents(store):
    """Every object of a folder or of a store in memory, by key."""
    if isinstance(store, Path):
        return {file.relative_to(store).as_posix(): file.read_bytes() for file in store.rglob("*") if file.is_file()}
    while isinstance(store, WrapperStore):
        store = store._store
    return {key: value.to_bytes() for key, value in store._store_dict.items()}


def store_of(objects):
    as_buffer = default_buffer_prototype().buffer.from_bytes
    return MemoryStore({key: as_buffer(data) for key, data in objects.items() if data is not None})


def undisturbed(data, replacing=False, **settings):
    """The objects of a job that nothing gets in the way of. A replacement spells its chunks' keys the other way."""
    store = MemoryStore()
    with dask.config.set(scheduler="threads"):  # A client may be open.
        if replacing:
            mgard_dask.compress(xr.Dataset({"gone": 1}), store, abs_error=1)
        mgard_dask.compress(data, store, mode="w", **settings)
    return contents(store)


def read(store, **options):
    return mgard_dask.open_dataset(store, **options).load()


def assert_holds(store, data, bound=0.01, **options):
    stored = read(store, **options)
    xr.testing.assert_identical(stored.drop_vars("t"), data.drop_vars("t"))
    assert np.array_equal(np.isnan(stored.t), np.isnan(data.t))
    assert np.nanmax(np.abs(stored.t.values.astype(float) - data.t.values)) <= bound


class Watched(WrapperStore):
    """Logs requests, and calls `hook(key)` before each write or deletion."""

    def __init__(self, store=None, hook=lambda key: None):
        super().__init__(MemoryStore() if store is None else store)
        self.hook, self.reads, self.writes = hook, [], []

    async def get(self, key, prototype, byte_range=None):
        self.reads.append(key)
        return await self._store.get(key, prototype, byte_range)

    async def set(self, key, value):
        self.hook(key)
        self.writes.append(key)
        await self._store.set(key, value)

    async def delete(self, key):
        self.hook(key)
        await self._store.delete(key)

    async def delete_dir(self, prefix):
        raise AssertionError("Only exact keys may be deleted.")


def failing(when, code=errno.ENOSPC, spared=0):
    """A hook that fails from its `when`-th call on, or once more than `spared` keys have contained `when`."""
    calls = []

    def hook(key):
        calls.append(key)
        if len(calls) > when if isinstance(when, int) else sum(when in each for each in calls) > spared:
            raise OSError(code, os.strerror(code))

    return hook


class Counted:
    """A Dask-backed copy of a dataset. `hook(index)` is called before a chunk of `t` is read."""

    def __init__(self, data, chunks=(1, -1, -1), hook=lambda index: None):
        self.reads, lock, values = Counter(), threading.Lock(), data.t.values
        chunks = da.core.normalize_chunks(chunks, values.shape)
        edges = [np.cumsum((0, *each)) for each in chunks]

        def load(block_id=None):
            hook(block_id)
            with lock:
                self.reads[block_id] += 1
            return values[tuple(slice(*each[i : i + 2]) for each, i in zip(edges, block_id, strict=True))].copy()

        # The name is the same whatever the values, as for a file that was changed in place.
        lazy = da.map_blocks(load, chunks=chunks, meta=values[:0, :0, :0], name=f"counted-{hash(chunks)}")
        self.data = data.assign(t=data.t.copy(data=lazy))


def python(code, *arguments, **options):
    """Start a script that can import this module."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], env=environment, text=True, **options)
