"""Every change, on every storage, stopped at every write and deletion: the store opens as before or as after.

The store is opened before each operation of a job. Recovery after a kill is tried at each operation in memory, and at
a few on the slower storages. With MGARD_EVERY_KILL=1 it is tried at each on all of them.
"""

import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import dask
import pytest
from support.faults import read, weather
from support.storages import KINDS, Stepped, Storage
from zarr.buffer import default_buffer_prototype

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.upstream.zarr import sync

DATA, OTHER = weather(6, shape=(5, 6)), weather(2, seed=1, shape=(5, 6)).rename(n="m")
SETTINGS = {"abs_error": 0.01, "tile": {"time": 2}, "levels": 1}
HEAD, TAIL = DATA.isel(time=slice(3)), DATA.isel(time=slice(3, 5))


class Killed(Exception):
    pass


class Scenario(NamedTuple):
    prepare: Callable
    change: Callable
    recover: Callable  # Called with the store, and whether the change had been committed.
    takes_other_slots: bool = False  # When it is run again.


def write(store, **options):
    mgard_dask.compress(HEAD, store, **SETTINGS | options)


def overwrite(store, **options):
    mgard_dask.compress(OTHER, store, **SETTINGS | options)


def append(store, **options):
    mgard_dask.compress(TAIL, store, append_dim="time", **options)


def write_and_harm(store):
    write(store)
    sync(store.set("zarr.json", default_buffer_prototype().buffer.from_bytes(b'{"zarr_format":3,"node_type":"group"}')))


def create(store, **options):
    mgard_dask.create(HEAD, store, **SETTINGS | options)


def create_and_half_fill(store):
    create(store)
    mgard_dask.compress(HEAD.isel(time=[0]), store, region="auto")


def fill(store):
    mgard_dask.compress(HEAD.isel(time=[1, 2]), store, region="auto")


def patch(store):
    mgard_dask.compress(HEAD.isel(time=[1]) + 1, store, region="auto")


def add(store, **options):
    mgard_dask.compress(HEAD.rename(t="u", n="m"), store, mode="a", abs_error=0.1, **options)


def write_in_disorder(store):
    mgard_dask.compress(DATA.isel(time=[2]), store, **SETTINGS)
    with pytest.warns(mgard_dask.MgardWarning, match="compact"):
        mgard_dask.compress(DATA.isel(time=[0]), store, append_dim="time")


def shared(change):
    """A job that shares the store leaves a dead one's work alone, since it cannot tell it from a live one's."""

    def recover(store, is_done):
        if not is_done:
            change(store)
        mgard_dask.repair(store)

    return change, recover, True


def repeated(change):
    return change, lambda store, is_done: change(store)


SCENARIOS = {
    "write": Scenario(lambda store: None, write, lambda store, is_done: write(store, resume=True)),
    "append": Scenario(write, append, lambda store, is_done: append(store, resume=True)),
    "overwrite": Scenario(
        write,
        lambda store: overwrite(store, mode="w"),
        lambda store, is_done: overwrite(store, mode=None if is_done else "w", resume=True),
    ),
    "drop a tier": Scenario(lambda store: write(store, abs_error=[1, 0.1, 0.01]), *repeated(mgard_dask.drop_tier)),
    "create": Scenario(lambda store: None, create, lambda store, is_done: create(store, resume=True)),
    "fill": Scenario(create_and_half_fill, *shared(fill)),
    "patch": Scenario(write, *shared(patch)),
    "add variables": Scenario(write, add, lambda store, is_done: add(store, resume=True)),
    "update attributes": Scenario(write, *shared(lambda store: mgard_dask.update_attrs(store, {"units": "1"}, "n"))),
    "drop a variable": Scenario(write, *repeated(lambda store: mgard_dask.drop(store, "t"))),
    "drop steps": Scenario(write, *repeated(lambda store: mgard_dask.drop(store, region={"time": slice(2)}))),
    "compact": Scenario(write_in_disorder, *repeated(mgard_dask.compact)),
    "repair": Scenario(write_and_harm, *repeated(mgard_dask.repair)),
}


ON_MOCK = ("write", "append", "overwrite", "drop a tier", "repair", "patch")  # The real server has all.
QUICK = ("append",)


def state_of(store):
    """All that a reader can tell, as something to compare."""
    try:
        return repr(read(store).to_dict("list"))
    except FileNotFoundError:
        return None
    except StoreError as error:
        if "is unfinished" in str(error):
            return None
        if "has not been written" in str(error):
            return repr([each["gaps"] for each in mgard_dask.info(store).variables.values()])
        raise


def killer(steps):
    calls = itertools.count()

    def hook():
        if next(calls) >= steps:
            raise Killed

    return hook


@pytest.mark.filterwarnings("ignore:.* has not been written at:mgard_dask.MgardWarning")
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=[pytest.mark.slow] * (kind != "memory" or name not in QUICK))
        for kind, name in itertools.product(KINDS, SCENARIOS)
        if kind != "mock S3" or name in ON_MOCK or os.environ.get("MGARD_EVERY_KILL")
    ],
)
def test_a_change_is_all_or_nothing(kind, name, request):
    scenario = SCENARIOS[name]

    def prepared():
        storage = Storage(kind, request)
        scenario.prepare(storage.store)
        storage.settle()
        return storage

    whole, states = prepared(), []
    before = state_of(whole.visible)
    with dask.config.set(scheduler="sync"):
        scenario.change(Stepped(whole.store, lambda: states.append(state_of(whole.visible))))
    whole.settle()
    after, expected = state_of(whole.visible), whole.contents()
    assert after is not None and (after != before or name == "repair")
    assert [state for state, _ in itertools.groupby([before, *states, after])] == list(dict.fromkeys([before, after]))
    assert [key for key in expected if key.startswith("manifest.mgard/")] == ["manifest.mgard/zarr.json"]

    kills = range(len(states))
    if kind != "memory" and not os.environ.get("MGARD_EVERY_KILL"):
        kills = {len(states) // 3, len(states) - 3}
    for steps in kills:
        storage = prepared()
        with dask.config.set(scheduler="sync"), pytest.raises(Killed):
            scenario.change(Stepped(storage.store, killer(steps)))
        storage.settle()
        state = state_of(storage.visible)
        assert state in (before, after), steps
        if state is not None and name != "repair":
            mgard_dask.verify(storage.visible)
        scenario.recover(storage.store, state == after)
        storage.settle()
        assert state_of(storage.visible) == after, steps
        if scenario.takes_other_slots:
            mgard_dask.verify(storage.visible)
            assert len(storage.contents()) == len(expected), steps
        else:
            assert storage.contents() == expected, steps
