"""`repair`, which writes a store's metadata again."""

from collections.abc import Mapping
from typing import Any

from mgard_dask.parallel.change import Change, execute
from mgard_dask.store.documents import survey
from mgard_dask.store.format.manifest import FORMAT_VERSION
from mgard_dask.store.format.zarr_json import COPY, ROOT
from mgard_dask.store.objects import Objects
from mgard_dask.store.target import existing_store


def repair(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """Write a store's lost, overwritten or edited metadata again. It needs no source, and touches no data.

    A store of an earlier format version is upgraded. What an unfinished job has left is deleted. Returns the keys of
    the documents that were missing or different.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> store = {}
    >>> _ = mgard_dask.compress(xr.Dataset({"t": ("x", np.arange(9.0))}), store, abs_error=0.1)
    >>> del store["zarr.json"]
    >>> mgard_dask.repair(store)
    ['zarr.json']
    """
    target = existing_store(Objects(store, storage_options))
    with target.locked():
        found = survey(target.objects, target.manifest)
        execute(Change(target, target.manifest, mends_documents=True))
    upgraded = [COPY, ROOT] if target.manifest.version < FORMAT_VERSION else []
    return sorted({*found.faults, *found.edited, *upgraded})
