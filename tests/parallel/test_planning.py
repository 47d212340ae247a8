"""Tasks, objects, requests and memory, as the job grows and whatever the source's chunks."""

import math
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from support.api import waves
from support.faults import Counted, Watched, assert_holds, contents, weather
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask.coding.streams import level_name
from mgard_dask.dataset.write.estimate import plan
from mgard_dask.parallel import edits, planning
from mgard_dask.store.format.records import RECORDS, is_sharded
from mgard_dask.store.stats import Stats

DIMS, TERABYTE = ("time", "lat", "lon"), (350_000, 721, 1440)


def lazy(shape, chunks):
    """Each chunk is copied, since Dask's ones take no memory."""
    return xr.Dataset({"t": (DIMS, da.ones(shape, chunks=chunks, dtype="f4").map_blocks(np.copy))})


def planned(data, **settings):
    ((_, array),) = plan(data, {"abs_error": 0.01} | settings).job.draft.compressed()
    return array


def refuse_to_compute(*_, **__):
    raise AssertionError("Something was computed.")


def test_a_terabyte_has_few_objects_and_a_preview_few_requests():
    with dask.config.set(scheduler=refuse_to_compute):
        array = planned(lazy(TERABYTE, (40, -1, -1)))
    tiling = array.tiling
    tiles, shards = math.prod(tiling.counts), math.prod(tiling.shard_counts)
    assert tiling.tile[1:] == TERABYTE[1:] and 40 % tiling.tile[0] == 0
    names = [*map(level_name, range(tiling.levels + 1)), "corrections", "mask", RECORDS]
    assert sum(shards if is_sharded(array, name) else tiles for name in names) <= 4 * tiles
    eighth = [*map(level_name, range(tiling.levels - 2)), "mask", RECORDS]
    assert sum(shards if is_sharded(array, name) else tiles for name in eighth) <= tiles / 8


def test_a_real_store_has_as_few_objects_and_requests():
    data = weather(128, shape=(9, 12))
    mgard_dask.compress(data, store := Watched(), abs_error=0.01, tile={"time": 1})
    assert sum(key.startswith("t/") and "/c/" in key for key in contents(store)) <= 4 * 128
    store.reads.clear()
    assert mgard_dask.open_dataset(store, level=0, chunks={}).t.values.shape[0] == 128
    assert sum(key.startswith("t/") for key in store.reads) <= 128 / 8


@pytest.mark.parametrize("bound", ["abs_error", "range_rel_error"])
@pytest.mark.parametrize("tiles_in_chunk", [1, 2])
def test_the_graph_has_at_most_five_tasks_for_each_tile(bound, tiles_in_chunk):
    steps = planned(lazy((1000, *TERABYTE[1:]), (1, -1, -1))).tiling.tile[0]
    data = lazy((600 * steps, *TERABYTE[1:]), (tiles_in_chunk * steps, -1, -1))
    with dask.config.set(scheduler=refuse_to_compute):
        job = mgard_dask.compress(data, MemoryStore(), compute=False, **{bound: 0.01})
    assert 600 < len(job.dask) <= 5 * 600


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((20_000, 721, 1440), (1, -1, -1)),
        ((20_000, 721, 1440), (-1, 16, 16)),
        ((20_000, 721, 1440), (-1, 10, 10)),
        ((350_000, 721, 1440), (8760, 32, 32)),
        ((1000, 3600, 7200), (1, 900, 1800)),
    ],
)
def test_a_task_stays_under_a_gigabyte_whatever_the_chunks(shape, chunks):
    array = planned(data := lazy(shape, chunks))
    source = planning.Shape(DIMS, shape, 4, data.t.data.chunksize)
    assert planning.task_bytes(source, array.tiling, array.bounds) < 1e9


def most_held(data, monkeypatch, **settings):
    """The most bytes of source values in Dask's hands at once. Coding is left out, for speed."""
    monkeypatch.setattr(edits, "write_tile", lambda claim, array, tile, values, beside: array.tiling.shard_of(tile))
    monkeypatch.setattr(edits, "write_shard", lambda claim, array, shards: Stats(checksums={shards[0]: 0}))
    peaks = []

    def count(key, result, graph, state, worker):
        blocks = [each for each in state["cache"].values() if isinstance(each, np.ndarray) and each.dtype == "f4"]
        owners = [block if block.base is None else block.base for block in blocks]
        peaks.append(sum({id(each): each.nbytes for each in owners}.values()))

    with Callback(posttask=count), dask.config.set(scheduler="sync"):
        mgard_dask.compress(data, MemoryStore(), abs_error=0.1, **settings)
    return max(peaks)


@pytest.mark.parametrize(
    ("steps", "chunks", "tile", "most_steps"),
    [
        (1024, (1, -1, -1), {"time": 8}, 16),
        (256, (1, -1, -1), {"time": 8, "lat": 16, "lon": 16}, 24),
        (256, (8, 16, 16), {"time": 8, "lat": 16, "lon": 16}, 24),
        (31 * 300, (31, -1, -1), {"time": 8}, 160),
    ],
    ids=["one file a step", "halos", "halos between chunks", "months"],
)
@pytest.mark.slow
def test_only_a_few_steps_of_the_source_are_held_at_once(monkeypatch, steps, chunks, tile, most_steps):
    assert 0 < most_held(lazy((steps, 32, 48), chunks), monkeypatch, tile=tile) <= most_steps * 32 * 48 * 4


def test_chunks_that_run_along_time_are_held_a_few_at_once(monkeypatch):
    monkeypatch.setattr(planning, "_SOURCE_BYTES", chunk_bytes := 400 * 8 * 8 * 4)  # Scales the problem down.
    assert 0 < most_held(lazy((400, 64, 96), (-1, 8, 8)), monkeypatch, tile={"time": 100}) <= 3 * chunk_bytes


@pytest.mark.parametrize("chunks", [(1, -1, -1), (-1, 8, 8), (5, 7, 9)], ids=["steps", "series", "askew"])
@pytest.mark.parametrize(("bound", "passes"), [("abs_error", 1), ("range_rel_error", 2)])
def test_each_chunk_is_read_once_in_a_pass(monkeypatch, chunks, bound, passes):
    monkeypatch.setattr(planning, "_SOURCE_BYTES", 40 * 8 * 8 * 4)
    source = Counted(data := weather(40), chunks)
    report = mgard_dask.compress(source.data, store := MemoryStore(), tile={"time": 16}, **{bound: 0.01})
    assert len(source.reads) == source.data.t.data.npartitions
    assert max(source.reads.values()) <= passes + 1  # The sample for tuning comes on top.
    assert_holds(store, data, report["t"].bounds["abs_error"])


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        ("f4", {"abs_error": 1e-2}),
        ("f4", {"abs_error": 1e-2, "projector": "interpolation"}),
        ("f8", {"abs_error": 1e-10}),
        ("f4", {"abs_error": [0.1, 1e-2, 1e-3]}),
        ("f4", {"point_rel_error": 1e-3}),
        ("f4", {"rms_error": 1e-2}),
        ("f4", {"abs_error": 1e-2, "mean_error": ("uniform", 1e-6)}),
        ("f4", {"sobolev_error": (0.5, 1e-2)}),
        ("f8", {"abs_error": [1e-1, 1e-2, 0]}),
    ],
    ids=str,
)
@pytest.mark.parametrize("scheduler", ["sync", "threads"])  # Threads keep their work arrays.
@pytest.mark.slow
def test_the_estimate_of_memory_lies_above_the_measured_peak(dtype, settings, scheduler):
    values = waves((8, 181, 360), dtype=dtype)
    values[:, :40, :90] = np.nan
    data = xr.Dataset({"t": (DIMS, values)})
    with dask.config.set(scheduler=scheduler):
        mgard_dask.compress(data, MemoryStore(), **settings)  # Loading kernels must not count.
        tracemalloc.start()
        try:
            mgard_dask.compress(data, MemoryStore(), **settings)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    estimated = planning.bytes_per_value(values.itemsize, planned(data, **{"abs_error": None} | settings).bounds)
    assert estimated / 4 < peak / values.size < estimated


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["i2", "f4", "f8"])
def test_exact_coding_needs_the_memory_of_one_chunk(dtype):
    values = (1000 * waves((24, 181, 360), dtype="f8")).astype(dtype)
    values[:, :40, :90] = -32767
    data, options = xr.Dataset({"t": (DIMS, values)}), {"abs_error": 0, "tile": {DIMS[0]: 6}}
    with dask.config.set(scheduler="threads", num_workers=1):
        mgard_dask.compress(data, MemoryStore(), **options)
        tracemalloc.start()
        try:
            report = mgard_dask.compress(data, MemoryStore(), **options)
            peak = tracemalloc.get_traced_memory()[1] - report.stored_bytes
        finally:
            tracemalloc.stop()
    estimated = planning.bytes_per_exact_value(values.itemsize)
    assert estimated / 4 < peak / values[:6].size < estimated
