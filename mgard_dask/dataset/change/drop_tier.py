"""`drop_tier`, which frees space by deleting a store's finest precision tier."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mgard_dask.errors import RESUME, Message, Option, OptionError, StoreError, suggest
from mgard_dask.parallel.change import Change, execute
from mgard_dask.settings.options import named_by
from mgard_dask.store.checking import check_shard
from mgard_dask.store.format.manifest import Compressed, Manifest, with_arrays
from mgard_dask.store.format.records import array_key
from mgard_dask.store.format.runs import shards_in_use
from mgard_dask.store.objects import Objects
from mgard_dask.store.target import Target, existing_store


def _shortened(objects: Objects, manifest: Manifest, names: Sequence[str] | None) -> dict[str, Compressed]:
    tiered = {entry.label: array for entry, array in manifest.compressed() if array.bounds.tiers > 1}
    if not tiered:
        raise ValueError(f"{objects.name} has no variable with more than one tier, and the last tier is the data.")
    shorter, known = {}, manifest.by_label()
    for name in tiered if names is None else names:
        if not (labels := [label for label in named_by(name, known) if label in tiered]):
            raise OptionError(
                Option("variables"), f" names {name!r}, which has no tier to spare. {suggest(name, tiered)}"
            )
        for label in labels:
            shorter[label] = dataclasses.replace(tiered[label], settings=tiered[label].settings.without_finest_tier())
    for name, array in shorter.items():
        # The coarser tier's corrections have not been read while the finer one was there.
        for shard in shards_in_use(array):
            if faults := list(check_shard(objects, array, shard).faults.values()):
                advice = "Compress the source again with ", RESUME, " to repair it first."
                raise StoreError(Message(f"What would remain of {name!r} is damaged ({faults[0]}). ", *advice))
    return shorter


def _half_dropped(target: Target, names: Sequence[str] | None) -> dict[str, Compressed]:
    """What the same call had published when it was stopped. Repeating it must not cost a second tier."""
    arrays = {entry.label: array for entry, array in target.manifest.compressed()}
    for intent in (token.intent for token in target.seen.tokens.values()):
        if intent.get("asked", False) == names and isinstance(left := intent.get("tiers"), dict):
            done = {label: array for label, array in arrays.items() if array.bounds.tiers == left.get(label)}
            if done.keys() == left.keys():
                return done
    return {}


def drop_tier(
    store: Any,
    *,
    variables: str | Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, float]:
    """Delete the finest tier, for good, of the variables named or of all that have several.

    Nothing is recompressed. Returns the absolute bound that each of them has from now on.
    """
    target = existing_store(Objects(store, storage_options))
    objects, before = target.objects, target.manifest
    names = None if variables is None else sorted([variables] if isinstance(variables, str) else variables)
    with target.locked():
        if (pending := target.unfinished()) and not pending.is_replacement:
            raise ValueError(f"{objects.name} has an unfinished append. Finish it with resume first.")
        shorter = _half_dropped(target, names) or _shortened(objects, before, names)
        unused = [array_key(array, array.bounds.tiers, "").rstrip("/") for array in shorter.values()]
        intent = {"asked": names, "tiers": {label: array.bounds.tiers for label, array in shorter.items()}}
        execute(Change(target, with_arrays(before, shorter.values()), unused=unused, intent=intent))
    return {name: array.bounds.absolute_tiers[-1] for name, array in shorter.items()}
