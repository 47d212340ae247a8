"""Whether planning, memory and time hold up as a job grows. Linux only, for its count of peak memory.

python benchmarks/scale.py start --terabytes 10 100     what each call costs before its first tile, and one append
python benchmarks/scale.py run --sizes 4 40             compress and verify that many GB on two workers of 1.5 GB
python benchmarks/scale.py workers --sizes 4            two workers against one
python benchmarks/scale.py compact                      single appends of a real field, before and after compacting
python benchmarks/scale.py all --folder /scratch        the first three; stores take about a tenth of the largest size

The workers generate the data, hourly global fields at a quarter of a degree, which is part of the times.
"""

import argparse
import contextlib
import functools
import io
import math
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import get_client
from real_files import need
from zarr.storage import LocalStore, WrapperStore

import mgard_dask
from mgard_dask.cli.main import main as command
from mgard_dask.files.open import open_sources
from mgard_dask.parallel.change import Change, execute
from mgard_dask.parallel.clusters import Cluster
from mgard_dask.store.format.manifest import with_arrays
from mgard_dask.store.objects import Objects
from mgard_dask.store.target import existing_store

GRID = (721, 1440)
STEP_BYTES = 4 * GRID[0] * GRID[1]
CALLS = ["compress", "verify", "verify against", "decompress", "append"]
BOUND = 0.05  # About a thousandth of the range.


@functools.cache
def patterns():
    """Three fields with a red spectrum: one stays in place, and two drift past each other."""
    rng = np.random.default_rng(0)
    waves = np.hypot(np.fft.fftfreq(GRID[0])[:, None], np.fft.rfftfreq(GRID[1])) + 0.002
    fields = [np.fft.irfft2(np.fft.rfft2(rng.normal(size=GRID)) / waves**2, GRID) for _ in range(3)]
    return [(4 * field / field.std()).astype("float32") for field in fields]


class Fields:
    """Generates whole maps when they are read."""

    dtype, ndim = np.dtype("float32"), 3

    def __init__(self, steps):
        self.shape = (steps, *GRID)

    def __getitem__(self, key):
        (fixed, east, west), steps = patterns(), range(self.shape[0])[key[0]]
        block = np.empty((len(steps), *GRID), "float32")
        for field, step in zip(block, steps, strict=True):
            np.multiply(np.roll(east, step, 1), np.float32(np.cos(step / 37)), out=field)
            field += np.roll(west, -2 * step, 1)
            field += fixed
            field += 280
        return block[(slice(None), *key[1:])]


def dataset(steps, chunk_steps):
    meta = np.empty((0, 0, 0), "float32")
    values = da.from_array(Fields(steps), (chunk_steps, *GRID), name=f"fields-{steps}", meta=meta)
    coords = {
        "time": np.datetime64("1980-01-01", "s") + np.arange(steps) * np.timedelta64(1, "h"),
        "lat": np.linspace(90, -90, GRID[0]),
        "lon": np.arange(GRID[1]) / 4,
    }
    return xr.Dataset({"t": (("time", "lat", "lon"), values)}, coords)


def peak_bytes():
    """Of this process alone: `getrusage` would count the parent's peak from before the fork."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


class FirstTile(BaseException):
    pass


class UpToFirstTile(WrapperStore):
    """Stops a job when it first reads or writes a tile."""

    async def get(self, key, prototype, byte_range=None):
        if re.match(r"t/.*/c/", key):
            raise FirstTile
        return await self._store.get(key, prototype, byte_range)

    async def set(self, key, value):
        if re.match(r"t/.*/c/", key):
            raise FirstTile
        await self._store.set(key, value)


def write_outline(data, path):
    """A store with its coordinates, whose manifest lists every tile although none has been written."""
    mgard_dask.create(data, path, abs_error=BOUND)
    target = existing_store(Objects(path))
    ((_, array),) = target.manifest.compressed()
    tiling = array.tiling.with_segments(0, [(0, data.sizes["time"])])
    checksums = np.random.default_rng(0).bytes(4 * math.prod(tiling.shard_counts)).hex()
    whole = replace(array, tiling=tiling, runs=(), checksums=checksums, is_tuned=True)
    execute(Change(target, with_arrays(target.manifest, [whole])))


def start_of(call, terabytes, arguments, folder):
    """Seconds and peak bytes beyond the source's, in a process of its own."""
    data = dataset(round(terabytes * 1e12 / STEP_BYTES), arguments.chunk_steps)
    new, outline = dataset(8, 8).compute(), Path(folder, "outline.zarr")
    new["time"] = new.time + np.timedelta64(data.sizes["time"], "h")
    if call == "outline":
        return write_outline(data, outline)
    mgard_dask.compress(new, {}, abs_error=BOUND)  # Loads the kernels.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, started = peak_bytes(), time.perf_counter()
    with contextlib.suppress(FirstTile):
        if call == "compress":
            mgard_dask.compress(data, UpToFirstTile(LocalStore(Path(folder, "new.zarr"))), abs_error=BOUND)
        elif call == "verify":
            mgard_dask.verify(UpToFirstTile(LocalStore(outline)))
        elif call == "verify against":
            mgard_dask.verify(UpToFirstTile(LocalStore(outline)), data)
        elif call == "decompress":
            with contextlib.redirect_stderr(io.StringIO()) as errors, contextlib.suppress(SystemExit):
                command(["decompress", str(outline), str(Path(folder, "back.zarr"))])
            assert "t/records/c/" in errors.getvalue(), errors.getvalue()  # It has come to a tile, which is missing.
        else:
            mgard_dask.compress(new, outline, append_dim="time")
    return time.perf_counter() - started, peak_bytes() - before


def start(arguments):
    def fresh(*given):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            return process.submit(start_of, *given).result()

    for terabytes in arguments.terabytes:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            fresh("outline", terabytes, arguments, folder)
            for call in arguments.calls:
                seconds, peak = fresh(call, terabytes, arguments, folder)
                print(f"{terabytes:g} TB, {call}: {seconds:.2f} s, {peak / 1e6:.0f} MB", flush=True)


def compact(path):
    with open_sources([path]) as opened:
        data = opened.isel(time=slice(48)).load()

    def size(store):
        return np.array([sum(map(len, store.values())), len(store)])

    for bound in (0.1, 0.01, 0.001):
        mgard_dask.compress(data, whole := {}, abs_error=bound)
        mgard_dask.compress(data.isel(time=[0]), parts := {}, abs_error=bound)
        for step in range(1, data.sizes["time"]):
            mgard_dask.compress(data.isel(time=[step]), parts, append_dim="time")
        before = size(parts) / size(whole)
        mgard_dask.compact(parts)
        for name, *ratios in zip(("bytes", "objects"), before, size(parts) / size(whole), strict=True):
            print(f"Bound {bound}, {name} over those of one write: {ratios[0]:.2f} before, {ratios[1]:.2f} after")


def worker_state(dask_worker):
    return os.getpid(), peak_bytes(), int(dask_worker.data.cumulative_metrics["disk-write", "count"])


@dataclass(frozen=True)
class Run:
    compress: float  # Seconds for each GB.
    verify: float
    peak: int  # Of the worker that needed most.


def measure(arguments, gigabytes, workers):
    data = dataset(round(gigabytes * 1e9 / STEP_BYTES), arguments.chunk_steps)
    cluster = Cluster(workers=workers, threads=1, memory_limit=arguments.memory_limit)  # As for --workers.
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, cluster.started(verbose=True):
        client = get_client()
        # Imports and kernels are loaded once in a worker's life, so they are kept out of the times.
        mgard_dask.compress(small := dataset(32 * workers, 8), Path(folder, "warm.zarr"), abs_error=BOUND)
        mgard_dask.verify(Path(folder, "warm.zarr"), against=small)
        before = client.run(worker_state)
        written = mgard_dask.compress(data, Path(folder, "t.zarr"), abs_error=BOUND)
        checked = mgard_dask.verify(Path(folder, "t.zarr"), against=data)
        pids, peaks, spills = zip(*client.run(worker_state).values(), strict=True)
    restarts, size = len({pid for pid, _, _ in before.values()} - set(pids)), data.t.nbytes / 1e9
    run = Run(written.seconds / size, checked.seconds / size, max(peaks))
    print(
        f"{size:.1f} GB on {workers} worker{'s' * (workers > 1)}: compress {run.compress:.2f} s/GB, verify "
        f"{run.verify:.2f} s/GB, peak {run.peak / 1e6:.0f} MB in a worker and {peak_bytes() / 1e6:.0f} MB in the "
        f"client with its scheduler, {sum(spills)} spills, {restarts} restarts, ratio {written.ratio:.1f}, "
        f"largest error {checked['t'].max_error:.6f} of {BOUND}",
        flush=True,
    )
    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["start", "compact", "run", "workers", "all"])
    parser.add_argument("--sizes", type=float, nargs="+", default=[4, 40], help="in GB; workers takes the first")
    parser.add_argument("--terabytes", type=float, nargs="+", default=[10, 100], help="for start")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS, help="for start")
    parser.add_argument("--file", help="for compact; by default a month of hourly ERA5")
    parser.add_argument("--memory-limit", default="1.5GB", help="of each worker")
    parser.add_argument("--chunk-steps", type=int, default=8, help="time steps in a chunk of the source")
    parser.add_argument("--folder", help="where the stores go; by default the temporary folder")
    arguments = parser.parse_args()
    run, first = functools.cache(functools.partial(measure, arguments)), arguments.sizes[0]
    if arguments.what in ("start", "all"):
        start(arguments)
    if arguments.what == "compact":
        compact(arguments.file or str(need("era5_t2m_uk_hourly.grib")))
    if arguments.what in ("workers", "all"):
        one, two = run(first, 1), run(first, 2)
        print(f"Speed of two workers to one: compress {one.compress / two.compress:.2f}, ", end="")
        print(f"verify {one.verify / two.verify:.2f}")
    if arguments.what in ("run", "all"):
        small = run(first, 2)
        for size in arguments.sizes[1:]:
            large = run(size, 2)
            changes = [f"{name} {value / vars(small)[name] - 1:+.0%}" for name, value in vars(large).items()]
            print(f"{size:g} GB against {first:g} GB: {', '.join(changes)}")


if __name__ == "__main__":
    main()
