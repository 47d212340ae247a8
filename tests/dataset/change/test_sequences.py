"""Random sequences of changes, after each of which a store must keep every promise of its NumPy model.

A new kind of change is a function under `@operation` that changes the store and then the model. A new option is a line
in `SCENARIOS` and one in `OTHER_VALUES`.
"""

import contextlib
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr
from support import plain_reader
from support.faults import contents, read
from support.model import Model, Scenario
from zarr.storage import MemoryStore

import mgard_dask
from mgard_dask.settings.table import KEYWORDS

SCENARIOS = {
    "absolute": Scenario({"abs_error": 0.05, "tile": {"time": 4}}),
    "long tiles": Scenario({"abs_error": 0.05, "access": "series", "plain": True}, begins_with="append"),
    "tiers": Scenario({"abs_error": [2, 0.5, 0.02], "tile": {"time": 5, "lon": 8}}),
    "every bit after previews": Scenario({"abs_error": [0.5, 0], "tile": {"time": 6}}),
    "closed loop": Scenario({"abs_error": 0.02, "projector": "interpolation", "tile": {"time": 7}}, "360 days"),
    "relative": Scenario({"point_rel_error": 1e-3, "exact": [280.0], "tile": {"time": 3}}),
    "share of the range": Scenario({"range_rel_error": 1e-3, "order": 3, "stencil": "centered", "mesh": False}),
    "means": Scenario({"abs_error": 0.3, "mean_error": ("coslat", 1e-3), "tile": {"time": 8}}),
    "thresholds": Scenario({"abs_error": 0.5, "thresholds": [278.0, 281.5], "tile": {"time": 4}}, begins_with="create"),
    "root mean square": Scenario({"rms_error": 0.1, "tile": {"time": 2}}),
    "Sobolev": Scenario({"abs_error": 0.5, "sobolev_error": (0, 0.1), "tile": {"time": 2}}, begins_with="create"),
    "varying": Scenario({"abs_error": "varies", "tile": {"time": 4}}),
    "descending": Scenario({"abs_error": 0.05, "dims": ["lat", "lon"], "tile": {"level": 3}}, "pressure"),
    "fill values": Scenario({"abs_error": 0.05, "tile": {"time": 4}}, markers=(-999, 1e20, 0, np.nan)),
    "created tiers": Scenario({"abs_error": [2, 0.5, 0.02]}, begins_with="create", markers=(np.nan, -999)),
    "groups": Scenario({"abs_error": {"*/t": [0.5, 0.05]}, "tile": {"time": 4}}, groups=("a", "b/c")),
    "created groups": Scenario({"abs_error": {"t": 0.1}}, "360 days", ("a", "b"), begins_with="create"),
}
# No scenario has these, and no tuning arrives at them.
OTHER_VALUES = {
    "abs_error": 0.007,
    "range_rel_error": 0.007,
    "point_rel_error": 0.007,
    "rms_error": 0.007,
    "sobolev_error": (1, 0.007),
    "mean_error": ("uniform", 0.007),
    "exact": [7.0],
    "thresholds": [279.0],
    "plain": ["t"],
    "projector": "cg",
    "order": 8,
    "stencil": None,  # Tuning may arrive at either.
    "dims": ["lon"],
    "levels": 1,
    "tile": {"lat": 4},
    "access": "maps",
    "mesh": None,  # A grid has no use for one.
}
OPERATIONS = {}
# A constant map far from the others makes the range grow.
pytestmark = pytest.mark.filterwarnings("ignore:.* was fixed by the first write")


def operation(weight=1, when=lambda model: True):
    def register(function):
        OPERATIONS[function] = weight, when
        return function

    return register


def begin(model):
    how, keywords = model.scenario.begins_with, model.keywords(model.steps[model.scenario.groups[0]])
    if how == "create":
        mgard_dask.create(model.tree(), model.store, **keywords)
        for step in itertools.chain(*(steps.values() for steps in model.steps.values())):
            step.is_written = False
    else:
        mgard_dask.compress(model.tree(), model.store, append_dim=model.dim if how == "append" else None, **keywords)


def some_steps(model, path):
    """Return the numbers of some steps of a group, and one of the ways in which xarray would choose them."""
    numbers, rng = list(model.steps[path]), model.rng
    labels, start = model.labels(numbers), int(rng.integers(len(numbers)))
    stop = int(rng.integers(start, min(start + 6, len(numbers)))) + 1
    scattered = rng.permutation(len(numbers))[: stop - start]
    choices = [
        ("isel", slice(start, stop)),
        ("isel", scattered.tolist()),
        ("isel", np.isin(np.arange(len(numbers)), scattered)),
        ("sel", list(labels[scattered])),
    ]
    if numbers == sorted(numbers):
        first, last = labels[start], labels[stop - 1]
        choices += [("sel", slice(first, last)), ("sel", model.pick([slice(first, None), slice(None, last)]))]
    method, wanted = model.pick(choices)
    chosen = getattr(xr.DataArray(numbers, {model.dim: labels}, model.dim), method)({model.dim: wanted})
    return chosen.values.tolist(), wanted


@contextlib.contextmanager
def unless_it_cuts_a_tile(model):
    """A bound on a norm holds for whole tiles. The model does not know where those begin."""
    try:
        yield
    except ValueError as error:
        if not model.options.keys() & {"rms_error", "sobolev_error"} or "only for them together" not in str(error):
            raise


class Job(NamedTuple):
    model: Model
    path: str
    steps: dict
    keywords: dict

    def start(self, **more):
        model, keywords = self.model, self.keywords
        if model.rng.integers(2) or (model.varies and "append_dim" in keywords):
            keywords = model.keywords(self.steps) | keywords  # What the store has may be repeated.
        data = model.dataset(self.path, self.steps, marker := model.pick(model.scenario.markers))
        for step in self.steps.values():
            step.keeps_nan = np.isnan(marker)
        if model.rng.integers(2):
            data = model.tree({self.path: data})
        else:
            keywords = keywords | {"group": self.path}
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".* out of order")
            result = mgard_dask.compress(data, model.store, **keywords | more)
        is_early = "append_dim" in keywords and min(self.steps) < list(model.steps[self.path])[-1]
        assert len(caught) == (is_early and model.dim == "time")
        return result

    def record(self):
        self.model.steps[self.path] |= self.steps


def append_job(model):
    path = model.pick(model.steps)
    held = model.steps[path]
    free = [number for number in range(90, max(held) + 12) if number not in held]
    start = model.rng.integers(len(free)) if model.rng.integers(3) == 0 else free.index(max(held) + 1)
    numbers = free[start : start + model.pick([1, 1, 2, 5, 9])]
    return Job(model, path, model.new_steps(numbers), {"append_dim": model.dim})


def region_job(model):
    numbers, wanted = some_steps(model, path := model.pick(model.steps))
    return Job(model, path, model.new_steps(numbers), {"region": model.pick(["auto", {model.dim: wanted}])})


@operation(weight=3)
def append(model):
    (job := append_job(model)).start()
    job.record()


@operation(weight=3)
def write_region(model):
    with unless_it_cuts_a_tile(model):
        (job := region_job(model)).start()
        job.record()


@operation(weight=2, when=lambda model: model.has_gaps)
def fill_gaps(model):
    for path, steps in model.steps.items():
        if gaps := [number for number, step in steps.items() if not step.is_written]:
            (job := Job(model, path, model.new_steps(gaps), {"region": "auto"})).start()
            job.record()


@operation(weight=2)
def commit_two_regions_in_either_order(model):
    planned = []
    for job in (region_job(model), region_job(model)):
        with unless_it_cuts_a_tile(model):
            planned.append((job, job.start(compute=False)))
    if model.rng.integers(2):
        set_attribute(model)
    for job, delayed in planned[:: model.pick([1, -1])]:
        with unless_it_cuts_a_tile(model):
            delayed.compute()
            job.record()


@operation(weight=2)
def commit_after_any_other_change(model):
    """The job that was planned first may be refused. It must then have changed nothing."""
    job = model.pick([append_job, region_job])(model)
    with unless_it_cuts_a_tile(model):
        delayed = job.start(compute=False)
        waiting = [drop_tier] if "append_dim" in job.keywords else []  # It is refused until the append is done.
        pick_operation(model, but=[commit_after_any_other_change, *waiting])(model)
        with contextlib.suppress(mgard_dask.StoreError):
            delayed.compute()
            job.record()


@operation()
def ask_for_other_settings(model):
    option = model.pick(option for option, value in OTHER_VALUES.items() if value)
    before = contents(model.store)
    with pytest.raises(ValueError, match=option):
        model.pick([append_job, region_job])(model).start(**{option: OTHER_VALUES[option]})
    assert contents(model.store) == before


@operation(weight=2)
def drop_steps(model):
    numbers, wanted = some_steps(model, path := model.pick(model.steps))
    if len(numbers) < len(model.steps[path]):
        with unless_it_cuts_a_tile(model):
            mgard_dask.drop(model.store, region={model.dim: wanted}, group=path)
            model.steps[path] = {number: step for number, step in model.steps[path].items() if number not in numbers}


@operation(when=lambda model: len(model.steps) > 1 and min(map(len, model.steps.values())) > 1)
def drop_a_date_from_all_groups(model):
    number = model.pick(model.pick(model.steps.values()))
    mgard_dask.drop(model.store, region={model.dim: model.labels([number])[0]})
    for steps in model.steps.values():
        steps.pop(number, None)


@operation(when=lambda model: len(model.tiers()) > 1)
def drop_tier(model):
    old, left = model.options["abs_error"], model.tiers()[:-1]
    assert set(mgard_dask.drop_tier(model.store).values()) == {left[-1]}
    model.options["abs_error"] = left
    with pytest.raises(ValueError, match="abs_error"):
        append_job(model).start(abs_error=old)


@operation(when=lambda model: not model.has_gaps)
def add_or_drop_a_variable(model):
    model.with_m ^= {path := model.pick(model.steps)}
    if path in model.with_m:
        mgard_dask.compress(model.dataset(path), model.store, mode="a", abs_error={"m": 0}, group=path)
    else:
        mgard_dask.drop(model.store, "m", group=path)


@operation()
def set_attribute(model):
    attrs = model.attrs[path := model.pick(model.steps)] = {"comment": str(model.rng.integers(99))}
    mgard_dask.update_attrs(model.store, attrs, "t", group=path)


@operation(weight=2)
def compact(model):
    mgard_dask.compact(model.store)
    if model.dim == "time":
        model.steps = {path: dict(sorted(steps.items())) for path, steps in model.steps.items()}


@operation()
def lose_a_manifest_and_repair(model):
    del model.store._store_dict[key := model.pick(["zarr.json", "manifest.mgard/zarr.json"])]
    assert key in mgard_dask.repair(model.store)


@operation(when=lambda model: not model.has_gaps)
def lose_a_chunk_and_resume(model):
    mgard_dask.repair(model.store)  # A job that was refused may have left chunks, whose loss would not matter.
    keys = [key for key in contents(model.store) if not key.endswith("zarr.json") and "t" in key.split("/")]
    del model.store._store_dict[model.pick(sorted(keys))]
    options = model.options if "mean_error" in model.options else {}  # The weights may be what was lost.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The store cannot tell")
        mgard_dask.compress(model.tree(), model.store, resume=True, **options)
    for step in itertools.chain(*(steps.values() for steps in model.steps.values())):
        step.seen.clear()  # Damaged steps may have got new tiles.


def pick_operation(model, but=()):
    possible = ([each] * weight for each, (weight, when) in OPERATIONS.items() if each not in but and when(model))
    return model.pick(itertools.chain(*possible))


def run_sequence(scenario, seed, length):
    begin(model := Model(scenario, MemoryStore(), seed))
    model.check()
    for _ in range(length):
        change = pick_operation(model)
        print(change.__name__)  # pytest shows the sequence if it fails.
        change(model)
        model.check()
    return model


@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.slow] * (each != "absolute")) for each in SCENARIOS]
)
def test_a_store_follows_its_model_through_any_changes(name):
    model = run_sequence(SCENARIOS[name], list(SCENARIOS).index(name), length=20)
    for _ in range(2):
        compact(model)
    before = contents(model.store)
    compact(model)
    model.check()
    assert contents(model.store) == before


def test_every_setting_takes_part():
    settings = {name for name, row in KEYWORDS.items() if row.is_setting}
    assert {"levels"}.union(*(scenario.options for scenario in SCENARIOS.values())) == settings == set(OTHER_VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiers", "every bit after previews", "relative", "means"])
def test_the_plain_reader_follows_runs_and_parts(name, tmp_path):
    begin(model := Model(Scenario(SCENARIOS[name].options | {"tile": {"time": 12, "lon": 8}}), tmp_path / "s", 0))
    for change in (append, append, append, write_region, write_region, compact, write_region):
        change(model)
    plain = plain_reader.Store(model.store)
    assert any(tile.tiers[0].streams["parts"] for tile in plain.compressed["t"].tiles.values())
    for level, (tier, bound), upsample in itertools.product((0, 2), enumerate(model.tiers()), (False, True)):
        ours = read(model.store, level=level, abs_error=bound, upsample=upsample).t.values
        assert plain.read("t", level, tier, upsample).tobytes() == ours.tobytes()
    assert np.array_equal(plain.stored_values("n"), model.dataset("").n)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_changes_along_two_dimensions_keep_every_other_value(seed):
    rng, dims, store = np.random.default_rng(seed), ("time", "member", "y", "x"), MemoryStore()
    base = rng.normal(size=(9, 12)) * 5

    def field(sizes):
        """Alike along both dimensions, so that tuning transforms along them."""
        return xr.DataArray(base + rng.normal(size=[sizes[dim] for dim in dims]) / 20, dims=dims, name="t")

    source = field({"time": 6, "member": 3, "y": 9, "x": 12})
    mgard_dask.compress(source, store, abs_error=0.01, tile=[None, {"time": 4, "member": 2}][seed % 2])
    for _ in range(25):
        before, dim = read(store).t, dims[rng.integers(2)]
        steps = {dim: np.unique(rng.integers(source.sizes[dim], size=2))}
        new, change = field(source[steps].sizes), rng.choice(["append", "region", "drop", "compact", "compact"])
        if change == "append":
            mgard_dask.compress(new, store, append_dim=dim)
            source, kept = xr.concat([source, new], dim), read(store).t[{dim: slice(source.sizes[dim])}]
        elif change == "region":
            mgard_dask.compress(new, store, region=steps)
            source[steps], before, kept = new, before.drop_isel(steps), read(store).t.drop_isel(steps)
        elif change == "drop" and source.sizes[dim] > 2:
            mgard_dask.drop(store, region=steps)
            source, before, kept = source.drop_isel(steps), before.drop_isel(steps), read(store).t
        else:
            mgard_dask.compact(store)
            kept = read(store).t
        xr.testing.assert_identical(kept, before)
        assert abs(read(store).t - source).max() <= 0.01
    mgard_dask.verify(store, source)
