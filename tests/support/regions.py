"""Small stores for regions to be written to."""

from zarr.storage import MemoryStore

import mgard_dask
from support.faults import weather

DATA, OTHER = weather(12), weather(12, seed=1)
SETTINGS = {"abs_error": 0.01, "tile": {"time": 5}}


def written(data=DATA, **options):
    mgard_dask.compress(data, store := MemoryStore(), **SETTINGS | options)
    return store


def created(store=None, template=DATA, **options):
    mgard_dask.create(template, store := MemoryStore() if store is None else store, **SETTINGS | options)
    return store
