"""Frees space by dropping a store's finest precision tier."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mgard_dask.coding.settings import MAX_TIERS
from mgard_dask.errors import StoreError, suggest
from mgard_dask.store.checking import check_shard
from mgard_dask.store.claim import read_pending
from mgard_dask.store.manifest import with_settings
from mgard_dask.store.objects import Objects
from mgard_dask.store.records import array_key
from mgard_dask.store.target import find_target


def drop_tier(
    store: Any,
    variables: str | Sequence[str] | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, float]:
    """Delete the finest tier, for good, of the variables named or of all that have several.

    Nothing is recompressed. Returns the absolute bound that each of them has from now on.
    """
    objects = Objects(store, storage_options)
    target = find_target(objects, overwrite=False, resume=False, is_append=True)
    assert target.committed is not None
    tiered = {entry.label: array for entry, array in target.committed.compressed() if array.bounds.tiers > 1}
    if not tiered:
        raise ValueError(f"{objects.name} has no variable with more than one tier, and the last tier is the data.")
    names = list(tiered) if variables is None else [variables] if isinstance(variables, str) else variables
    shorter = {}
    for name in names:
        if name not in tiered:
            raise ValueError(f"variables names {name!r}, which has no tier to spare. {suggest(name, tiered)}")
        bounds = dataclasses.replace(tiered[name].bounds, absolute=tiered[name].bounds.absolute[:-1])
        shorter[name] = dataclasses.replace(tiered[name], bounds=bounds)
    with contextlib.ExitStack() as locks:
        locks.enter_context(target.locked())
        if read_pending(objects) is not None:
            raise ValueError(f"{objects.name} has an unfinished append or repair. Finish it with resume first.")
        for name, array in shorter.items():
            # The coarser tier's corrections have not been read while the finer one was there.
            for shard in array.tiling.shards():
                for fault in check_shard(objects, array, shard).faults.values():
                    raise StoreError(
                        f"What would remain of {name!r} is damaged ({fault}). Repair it with resume first."
                    )
        claim = target.claim(locks)
        claim.publish(with_settings(target.committed, list(shorter.values())))
        for array in shorter.values():
            for tier in range(array.bounds.tiers, MAX_TIERS):  # Also what an earlier drop left when it was stopped.
                objects.delete_folder(array_key(array, tier, "").rstrip("/"))
        claim.release()
    return {name: array.bounds.absolute[-1] for name, array in shorter.items()}
