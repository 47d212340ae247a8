"""A NumPy model of a store, and the check of every promise that the store makes about it."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import xarray as xr

import mgard_dask

LAT, LON = np.linspace(60, -60, 9), np.arange(12.0)
LEVELS = 2
# Each step has a number, which these turn into the value of its coordinate.
COORDINATES = {
    "dates": lambda numbers: np.datetime64("2000-01-01", "ns") + numbers * np.timedelta64(6, "h"),
    "360 days": lambda numbers: xr.date_range("0850", periods=600, calendar="360_day", use_cftime=True)[numbers],
    "pressure": lambda numbers: 1000.0 - 1.5 * numbers,
}


@dataclass(frozen=True)
class Scenario:
    options: dict  # Of the first write. abs_error="varies" stands for a bound that differs by step and latitude.
    coordinate: str = "dates"
    groups: tuple = ("",)
    begins_with: str = "compress"  # Or "create", or "append".
    markers: tuple = (np.nan,)  # Of missing values. The store has the first, and later data has any.

    @property
    def dim(self):
        return "level" if self.coordinate == "pressure" else "time"


@dataclass
class Step:
    t: np.ndarray  # With NaN where it is missing.
    n: np.ndarray
    is_written: bool = True
    keeps_nan: bool = False  # NaN is missing for any reader, so it is not turned into the store's marker.
    seen: dict = field(default_factory=dict)  # The bytes that were first read, by level and tier.


class Model:
    def __init__(self, scenario, store, seed):
        self.scenario, self.store, self.rng = scenario, store, np.random.default_rng(seed)
        self.dim, self.options = scenario.dim, {"levels": LEVELS} | scenario.options
        self.steps = {}  # By group, and then by number in the order of the store.
        self.attrs = {path: {} for path in scenario.groups}
        self.with_m = set()  # The groups that have the added variable m, which is twice n.
        self.ranges = {}  # Of the first write.
        for path in scenario.groups:
            start = 100 + self.rng.integers(4)
            self.steps[path] = self.new_steps(range(start, start + self.rng.integers(2, 14)))
            values = np.array([step.t for step in self.steps[path].values()], float)
            self.ranges[path] = np.ptp(values[np.isfinite(values)])

    def pick(self, choices):
        choices = list(choices)
        return choices[self.rng.integers(len(choices))]

    def new_steps(self, numbers):
        """Smooth from step to step, so that tuning may transform along them, with masks and constant maps."""
        rng, (y, x) = self.rng, np.indices((len(LAT), len(LON)))
        base, amplitude, steps = rng.normal(size=y.shape) * 3, rng.choice([1, 8]), {}
        for number in numbers:
            t = (280 + base + np.sin(x / 3 + y / 4 + number / 9) * amplitude).astype("f4")
            if (kind := rng.integers(12)) < 3:
                t[rng.integers(1, 9) :, : rng.integers(12)] = (np.nan, np.inf, 280)[kind]
            elif kind < 5 and steps:
                t[:] = (np.nan, 3.5)[kind - 3]
            steps[int(number)] = Step(t, rng.integers(99, size=len(LAT)))
        return steps

    def labels(self, numbers):
        return np.asarray(COORDINATES[self.scenario.coordinate](np.array(list(numbers), int)))

    def dataset(self, path, steps=None, marker=None):
        """By default with all steps, and marked as the store has them."""
        steps = self.steps[path] if steps is None else steps
        t, n = np.array([each.t for each in steps.values()]), np.array([each.n for each in steps.values()]).T
        is_marked = np.isnan(t)
        if marker is None:
            marker = self.scenario.markers[0]
            is_marked[[each.keeps_nan for each in steps.values()]] = False
        attrs = self.attrs[path] | ({} if np.isnan(marker) else {"_FillValue": np.float32(marker)})
        variables = {
            "t": ((self.dim, "lat", "lon"), np.where(is_marked, np.float32(marker), t), attrs),
            "n": (("lat", self.dim), n),
        }
        variables |= {"m": (("lat", self.dim), 2 * n)} if path in self.with_m else {}
        return xr.Dataset(variables, {self.dim: self.labels(steps), "lat": LAT, "lon": LON})

    def tree(self, datasets=None):
        datasets = {path: self.dataset(path) for path in self.steps} if datasets is None else datasets
        return datasets[""] if "" in datasets else xr.DataTree.from_dict(datasets)

    @property
    def varies(self):
        return self.options.get("abs_error") == "varies"

    @property
    def has_gaps(self):
        return not all(step.is_written for steps in self.steps.values() for step in steps.values())

    def limits(self, numbers):
        values = 0.01 * (1 + np.array(list(numbers))[:, None] % 3) * (1 + np.arange(len(LAT)) % 4)
        return xr.DataArray(values, {self.dim: self.labels(numbers), "lat": LAT}, (self.dim, "lat"))

    def keywords(self, numbers):
        """The options that the store has now, for a write of these steps."""
        return self.options | ({"abs_error": self.limits(numbers)} if self.varies else {})

    def bound(self, option):
        value = self.options.get(option)
        return next(iter(value.values())) if isinstance(value, dict) else value

    def tiers(self):
        """The values of `abs_error` for reading, of which None gives the finest tier."""
        tiers = self.bound("abs_error")
        return tiers if isinstance(tiers, list) else [None]

    def check(self):
        for path in self.steps:
            self._check_group(path)
        if self.has_gaps:
            with pytest.warns(mgard_dask.MgardWarning, match="not been written"):
                mgard_dask.verify(self.store)
        else:
            mgard_dask.verify(self.store, self.tree())

    def _check_group(self, path):
        steps, expected = self.steps[path], self.dataset(path)
        opened = mgard_dask.open_dataset(self.store, group=path)
        xr.testing.assert_identical(opened.coords.to_dataset(), expected.coords.to_dataset())
        assert set(opened) == set(expected)
        assert opened.t.attrs == expected.t.attrs
        described = mgard_dask.info(self.store).variables[f"{path}/t".lstrip("/")]
        gaps = [place for place, step in enumerate(steps.values()) if not step.is_written]
        assert [place for gap in described.get("gaps", ()) for place in range(gap["start"], gap["stop"])] == gaps
        for name in "tn" if gaps else "":
            with pytest.raises(mgard_dask.StoreError, match="has not been written"):
                opened[name].isel({self.dim: self.pick(gaps)}).load()
        if not (written := {number: step for number, step in steps.items() if step.is_written}):
            return
        places = {self.dim: [place for place in range(len(steps)) if place not in gaps]}
        xr.testing.assert_identical(opened.drop_vars("t").isel(places), expected.drop_vars("t").isel(places))
        for tier, reported in zip(self.tiers(), described["tiers"], strict=True):
            for level in range(LEVELS + 1):
                view = mgard_dask.open_dataset(self.store, group=path, level=level, abs_error=tier)
                values = view.t.isel(places).values
                for step, own in zip(written.values(), values, strict=True):
                    assert step.seen.setdefault((level, tier), own.tobytes()) == own.tobytes()
            assert self._check_bounds(path, written, values, tier) <= reported["measured"]["abs_error"]

    def _check_bounds(self, path, steps, restored, tier):
        """Returns the largest error."""
        source = self.dataset(path, steps).t.values
        is_data = np.isfinite([step.t for step in steps.values()])
        np.testing.assert_array_equal(restored[~is_data], source[~is_data])
        source, restored = (np.where(is_data, each, 0).astype(float) for each in (source, restored))
        error = restored - source
        absolute = self.limits(steps).values[..., None] if self.varies else self.bound("abs_error")
        if (absolute := absolute if tier is None else tier) is not None:
            assert (np.abs(error) <= absolute).all()
        if share := self.bound("range_rel_error"):
            assert (np.abs(error) <= share * self.ranges[path]).all()
        if share := self.bound("point_rel_error"):
            assert (np.abs(error) <= share * np.abs(source)).all()
        if tolerance := self.bound("rms_error"):
            assert np.sum(error**2) <= tolerance**2 * is_data.sum()
        if mean := self.bound("mean_error"):
            weights = np.cos(np.deg2rad(LAT))[:, None] * is_data
            assert (np.abs((weights * error).sum((1, 2))) <= mean[1] * weights.sum((1, 2))).all()
        for value in self.bound("exact") or ():
            assert (restored[source == value] == value).all()
        for value in self.bound("thresholds") or ():
            np.testing.assert_array_equal(np.sign(restored - value), np.sign(source - value))
        return np.abs(error).max()
