"""Random sequences of changes, against a NumPy model of what each step must hold at every level and tier."""

import itertools
import warnings

import numpy as np
import pytest
import xarray as xr
from support import plain_reader
from support.faults import contents, read
from zarr.storage import MemoryStore

import mgard_dask

SHAPE = (9, 12)
SETTINGS = {
    "plain": {"abs_error": 0.05, "tile": {"time": 4}},
    "long tiles": {"abs_error": 0.05},
    "tiers": {"abs_error": [0.5, 0.02], "tile": {"time": 5, "lon": 8}},
    "every bit after previews": {"abs_error": [0.5, 0], "tile": {"time": 6}},
    "closed loop": {"abs_error": 0.02, "projector": "interpolation", "tile": {"time": 7}},
    "relative": {"point_rel_error": 1e-3, "exact": [280.0], "tile": {"time": 3}},
    "means": {"abs_error": 0.3, "mean_error": ("coslat", 1e-3), "tile": {"time": 8}},
}


def steps(rng, hours):
    """Smooth in time, so that tuning may transform along it, with masks and constant maps here and there."""
    hours, (y, x) = np.asarray(hours), np.meshgrid(*map(np.arange, SHAPE), indexing="ij")
    base = rng.normal(size=SHAPE) * 3
    t = (280 + base + np.sin(x / 3 + y / 4 + hours[:, None, None] / 9) * rng.choice([1, 8])).astype("f4")
    for i in range(len(hours)):
        kind = rng.integers(12)
        if kind < 3:
            t[i, rng.integers(9) :, : rng.integers(12)] = (np.nan, np.inf, 280)[kind]
        elif kind < 5:
            t[i] = (np.nan, 3.5)[kind - 3]
    time = np.datetime64("2000-01-01", "ns") + hours * np.timedelta64(1, "h")
    variables = {"t": (("time", "lat", "lon"), t), "n": (("lat", "time"), rng.integers(99, size=(9, len(hours))))}
    return xr.Dataset(variables, {"time": time, "lat": np.linspace(-60, 60, 9), "lon": np.arange(12.0)})


class Model:
    def __init__(self, seed, settings, store):
        self.rng, self.store = np.random.default_rng(seed), store
        self.tiers = settings.get("abs_error") if isinstance(settings.get("abs_error"), list) else [None]
        self.hours = list(range(100, 100 + self.rng.integers(1, 14)))
        self.source, self.seen, self.names = steps(self.rng, self.hours), {}, []
        mgard_dask.compress(self.source, self.store, levels=2, **settings)
        self.check()

    def some(self):
        count = len(self.hours)
        start = self.rng.integers(count)
        if self.rng.integers(3):
            return list(range(start, self.rng.integers(start, count) + 1))
        return self.rng.permutation(count)[: start + 1].tolist()

    def new_steps(self, hours):
        data = steps(self.rng, hours)
        for hour in hours:
            self.seen.pop(hour, None)
        return data.assign(dict.fromkeys(self.names, data.n * 2))

    def append(self):
        free = [hour for hour in range(90, max(self.hours) + 12) if hour not in self.hours]
        start = self.rng.integers(len(free)) if self.rng.integers(3) == 0 else free.index(max(self.hours) + 1)
        hours = free[start : start + self.rng.choice([1, 1, 2, 5, 9])]
        data = self.new_steps(hours)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mgard_dask.compress(data, self.store, append_dim="time")
        assert len(caught) == (hours[0] < self.hours[-1])
        self.hours, self.source = self.hours + hours, xr.concat([self.source, data], "time", data_vars="all")

    def patch(self):
        places = self.some()
        data = self.new_steps([self.hours[i] for i in places])
        mgard_dask.compress(data, self.store, region="auto" if self.rng.integers(2) else {"time": places})
        for name in data:
            self.source[name][{"time": places}] = data[name].variable

    def drop(self):
        if kept := [i for i in range(len(self.hours)) if i not in self.dropped]:
            mgard_dask.drop(self.store, region={"time": self.dropped})
            self.hours, self.source = [self.hours[i] for i in kept], self.source.isel(time=kept)

    def toggle_variable(self):
        if self.names:
            mgard_dask.drop(self.store, self.names)
            self.names, self.source = [], self.source.drop_vars(self.names)
        else:
            self.names, self.source = ["m"], self.source.assign(m=self.source.n * 2)
            mgard_dask.compress(self.source, self.store, mode="a", abs_error={"m": 0})

    def label(self):
        self.source.t.attrs["comment"] = comment = str(self.rng.integers(99))
        mgard_dask.update_attrs(self.store, {"comment": comment}, "t")

    def compact(self):
        mgard_dask.compact(self.store)
        self.hours, self.source = sorted(self.hours), self.source.sortby("time")

    def check(self):
        xr.testing.assert_identical(read(self.store).drop_vars("t"), self.source.drop_vars("t"))
        assert mgard_dask.open_dataset(self.store).t.attrs == self.source.t.attrs
        mgard_dask.verify(self.store, self.source)
        views = [read(self.store, level=level, abs_error=tier).t.values for level in range(3) for tier in self.tiers]
        for i, hour in enumerate(self.hours):
            bits = [view[i].tobytes() for view in views]
            assert self.seen.setdefault(hour, bits) == bits

    def step(self):
        self.dropped = self.some()
        changes = [self.append] * 3 + [self.patch] * 3 + [self.compact] * 2
        self.rng.choice([*changes, self.drop, self.drop, self.toggle_variable, self.label])()
        self.check()


@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.slow] * (each != "plain")) for each in SETTINGS]
)
def test_a_store_follows_its_model_through_any_changes(name):
    model = Model(list(SETTINGS).index(name), SETTINGS[name], MemoryStore())
    for _ in range(20):
        model.step()
    for _ in range(2):
        model.compact()
    before = contents(model.store)
    model.compact()
    model.check()
    assert contents(model.store) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiers", "every bit after previews", "relative", "means"])
def test_the_plain_reader_follows_runs_and_parts(name, tmp_path):
    model = Model(0, SETTINGS[name] | {"tile": {"time": 12, "lon": 8}}, tmp_path / "s")
    for change in (model.append, model.append, model.append, model.patch, model.patch, model.compact, model.patch):
        change()
    plain = plain_reader.Store(model.store)
    assert any(tile.tiers[0].streams["parts"] for tile in plain.compressed["t"].tiles.values())
    for level, (tier, bound), upsample in itertools.product((0, 2), enumerate(model.tiers), (False, True)):
        ours = read(model.store, level=level, abs_error=bound, upsample=upsample).t.values
        assert plain.read("t", level, tier, upsample).tobytes() == ours.tobytes()
    assert np.array_equal(plain.stored_values("n"), model.source.n)
