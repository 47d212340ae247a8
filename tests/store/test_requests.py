"""How many requests a job or a read makes, and what it does when they fail."""

import asyncio
import errno
import os
import pickle

import dask
import pytest
import xarray as xr
from support.faults import SETTINGS, Watched, assert_holds, contents, undisturbed, weather
from support.servers import static_host
from zarr.storage import MemoryStore, WrapperStore

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.store.backends import retries

DATA = weather(64, shape=(33, 48))


class Rounds(WrapperStore):
    """Counts requests, and round trips in turn. It answers all that wait once no further request comes."""

    def __init__(self):
        super().__init__(MemoryStore())
        self.requests, self.rounds, self._round = [], 0, None

    def with_read_only(self, read_only=False):
        return self

    async def _answer(self):
        count = None
        while count != len(self.requests):
            count = len(self.requests)
            for _ in range(50):
                await asyncio.sleep(0)
        self.rounds, self._round = self.rounds + 1, None

    async def _trip(self, key):
        self.requests.append(key)
        self._round = self._round or asyncio.ensure_future(self._answer())
        await self._round

    async def get(self, key, prototype, byte_range=None):
        await self._trip(key)
        return await self._store.get(key, prototype, byte_range)

    async def set(self, key, value):
        await self._trip(key)
        await self._store.set(key, value)

    async def delete(self, key):
        await self._trip(key)
        await self._store.delete(key)

    async def set_if_not_exists(self, key, value):
        await self._trip(key)
        await self._store.set_if_not_exists(key, value)

    async def list_dir(self, prefix):
        await self._trip(prefix)
        async for name in self._store.list_dir(prefix):
            yield name

    def cost(self, action):
        self.requests, self.rounds = [], 0
        with dask.config.set(scheduler="sync"):
            action()
        return self.rounds, len(self.requests)


def written(steps, **options):
    ours, plain, data = Rounds(), Rounds(), DATA.isel(time=slice(steps))
    costs = (
        ours.cost(lambda: mgard_dask.compress(data, ours, **SETTINGS | options)),
        plain.cost(lambda: data.assign(t=data.t.chunk(time=1)).to_zarr(plain, consolidated=False)),
    )
    return ours, plain, costs


@pytest.mark.parametrize("steps", [4, 16, 64])
def test_compressing_and_a_point_series_take_at_most_twice_the_round_trips_of_zarr(steps):
    ours, plain, (own, peer) = written(steps)
    assert own[0] <= 2 * peer[0]
    assert own[1] <= (peer[1] if steps >= 64 else 2.5 * peer[1])  # Few tiles make small shards.
    series = mgard_dask.open_dataset(ours).t[:, 3, 4], xr.open_zarr(plain, chunks=None, consolidated=False).t[:, 3, 4]
    assert ours.cost(series[0].load)[0] <= 2 * plain.cost(series[1].load)[0]


@pytest.mark.parametrize(
    "options", [{}, {"abs_error": [1, 0.1, 0.01]}, {"tile": {"time": 2, "lat": 16, "lon": 16}}], ids=str
)
def test_opening_and_then_a_map_or_a_preview_take_two_round_trips_each(options):
    store = Rounds()
    mgard_dask.compress(DATA.isel(time=slice(16)).where(DATA.lat < 60), store, **SETTINGS | options)
    for level in (-1, 0, 1):
        assert store.cost(lambda level=level: mgard_dask.open_dataset(store, level=level))[0] == 2
        assert store.cost(mgard_dask.open_dataset(store, level=level).t[3].load)[0] == 2


def test_the_token_is_not_looked_at_for_every_write(monkeypatch):
    monkeypatch.setattr("mgard_dask.store.transaction.LEASE_SECONDS", 1e6)
    mgard_dask.compress(DATA, store := Watched(), **SETTINGS)
    assert sum("/job-" in key for key in store.reads) <= 4


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(retries, "PATIENT", (0, 0, 0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("hosted")
    mgard_dask.compress(weather(32).where(weather().lat < 60), path / "a.zarr", **SETTINGS)
    return path


@pytest.mark.parametrize("absent", [404, 403])
def test_a_host_without_ranges_or_listings_gives_the_same_values_and_figures(folder, absent):
    with static_host(folder, lambda self: None if os.path.exists(self.translate_path(self.path)) else absent) as url:
        remote, local = f"{url}/a.zarr", folder / "a.zarr"
        for step in (0, 1, 31):
            assert mgard_dask.open_dataset(remote).t[step].equals(mgard_dask.open_dataset(local).t[step])
        assert mgard_dask.info(remote).variables == mgard_dask.info(local).variables
        assert mgard_dask.verify(remote).stored_bytes == mgard_dask.verify(local).stored_bytes


@pytest.mark.parametrize("status", [429, 500, 503])
def test_a_busy_host_is_tried_again_and_then_named(folder, impatient, status):
    asked = []

    def twice_busy(self):
        asked.append(self.path)
        return status if asked.count(self.path) <= 2 else None

    with static_host(folder, twice_busy) as url:
        assert mgard_dask.open_dataset(f"{url}/a.zarr").t[3].equals(mgard_dask.open_dataset(folder / "a.zarr").t[3])
    with static_host(folder, lambda self: status if "level_2/c" in self.path else None) as url:
        for use in (mgard_dask.verify, lambda store: mgard_dask.open_dataset(store).load()):
            with pytest.raises(StoreError, match=r"Could not read t/level_2/c/\S+ of http.* in 5 attempts") as raised:
                use(f"{url}/a.zarr")
            assert isinstance(raised.value, OSError) and "damaged" not in str(raised.value)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


@pytest.mark.parametrize("error", [ConnectionResetError(), TimeoutError(), OSError(errno.EBUSY, "Slow down")], ids=repr)
def test_a_job_outlives_a_failure_of_each_of_its_writes(impatient, error):
    asked = []

    def hook(key):
        asked.append(key)
        if asked.count(key) % 2:
            raise error

    mgard_dask.compress(weather(4), store := Watched(hook=hook), **SETTINGS)
    assert contents(store) == undisturbed(weather(4), **SETTINGS)


def twice(graph, wanted, **options):
    """A scheduler that runs each task twice in a row."""

    def early(key, graph, state):
        graph[key]({each: state["cache"][each] for each in graph[key].dependencies})

    return dask.get(graph, wanted, callbacks=[(None, None, early, None, None)])


@pytest.mark.parametrize("kind", ["new", "overwrite", "append"])
@pytest.mark.parametrize("is_folder", [True, False])
@pytest.mark.slow
def test_every_task_can_run_twice_and_so_can_the_whole_graph(tmp_path, kind, is_folder):
    data, settings = weather(8), {"range_rel_error": 1e-3, "mean_error": ("coslat", 1e-3), "tile": {"time": 2}}
    store, once = tmp_path / "a.zarr" if is_folder else MemoryStore(), MemoryStore()
    options = {"new": settings, "overwrite": settings | {"mode": "w"}, "append": {"append_dim": "time"}}[kind]
    for each in (store, once) if kind != "new" else ():
        mgard_dask.compress(data.isel(time=slice(3)), each, **settings)
    mgard_dask.compress(data.isel(time=slice(3, 8)), once, **options)
    job = mgard_dask.compress(data.isel(time=slice(3, 8)), store, compute=False, **options)
    reports = [
        job.compute(scheduler=twice),
        job.compute(),
        (pickle.loads(pickle.dumps(job)) if is_folder else job).compute(),
    ]
    assert contents(store) == contents(once)
    assert len({report.stored_bytes for report in reports}) == 1
    assert_holds(store, data.isel(time=slice(0 if kind == "append" else 3, 8)), 0.1)
