"""`drop`, which removes variables or steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mgard_dask.coding.bounds.base import as_list
from mgard_dask.dataset.change.rearranging import Moves, moves_along, plan_moves
from mgard_dask.dataset.inputs import label_of
from mgard_dask.dataset.steps import changeable_axes, check_whole_tiles, chosen_steps, only_dim
from mgard_dask.errors import Option, OptionError, StoreError, unknown_name
from mgard_dask.parallel.change import Change, execute
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Manifest, Plain, is_within
from mgard_dask.store.objects import Objects
from mgard_dask.store.target import Target, existing_store


def _without_variables(manifest: Manifest, names: Sequence[Any]) -> Manifest:
    labels = [entry.label for entry in manifest.variables if not entry.owner]
    for name in names or [""]:
        if name not in labels:
            raise unknown_name("variables", name, "variable", labels)
    kept = [each for each in manifest.variables if label_of(each.group, each.owner or each.name) not in names]
    if not kept:
        raise OptionError(Option("variables"), " names all that the store has. Delete the store itself.")
    gone = {each.array.node for each in manifest.variables} - {each.array.node for each in kept}
    users = [each for each in manifest.variables if each.array.node not in gone or isinstance(each.array, Plain)]
    replace(manifest, variables=tuple(users)).refuse_to_change(gone)
    return replace(manifest, variables=tuple(kept))


def _moves(target: Target, region: Any, group: str) -> Moves:
    dim, wanted = only_dim(target.manifest, region)
    axes = changeable_axes(target.objects, target.manifest, dim)
    if not (axes := [axis for axis in axes if is_within(axis.group, group)]):
        raise OptionError(Option("group", group), f" has no steps of {dim!r} that are its own. Leave it out.")
    moves: dict[str, Any] = {}
    for axis, steps in zip(axes, map(np.unique, chosen_steps(axes, wanted)), strict=True):
        if not steps.size:
            continue
        if not (spans := runs.outside(runs.spans_of(steps), axis.length)):
            whole = f" is all of {label_of(axis.group, dim)!r}. Drop the variables, or delete the store."
            raise OptionError(Option("region", region), whole)
        for entry in axis.entries:
            if entry.dims.count(dim) > 1:
                raise OptionError(
                    Option("region"), f" names {dim!r}, which {entry.label!r} has twice. Drop that first."
                )
            check_whole_tiles(entry, entry.dims.index(dim), steps)
        moves |= moves_along(axis, spans)
    return moves


def drop(
    store: Any,
    variables: str | Sequence[str] | None = None,
    region: Mapping[str, Any] | None = None,
    *,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Remove whole variables, or steps of all variables, for good. Every other value stays as it is.

    In `region`, whole numbers and booleans pick what `isel` picks, and anything else what `sel` picks:
    `{"time": slice(24, 48)}` or `{"time": "2020-03"}`. In a tree, each group looks the values up in its own coordinate.
    With `group`, only that group and those below it change.

    Tiles that still hold other steps keep their size until `compact` runs.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": (("time", "y", "x"), np.ones((4, 5, 6)))}, {"time": [10, 11, 12, 13]})
    >>> _ = mgard_dask.compress(ds, store := {}, abs_error=0.1)
    >>> mgard_dask.drop(store, region={"time": slice(1, 3)})
    >>> mgard_dask.open_dataset(store).time.values
    array([10, 13])
    """
    if (variables is None) == (region is None):
        advice = " to remove steps of all variables. One call does one of the two."
        raise OptionError("Give ", Option("variables"), " to remove those, or ", Option("region"), advice)
    target = existing_store(Objects(store, storage_options))
    assert target.found is not None
    manifest, state, path = target.manifest, target.found.checksum, str(group or "").strip("/")
    if path not in (paths := [each.path for each in manifest.groups]):
        raise unknown_name("group", path, "group", paths[1:])
    intent = {"drop": repr(variables if region is None else region), "group": path, "from": state}
    with target.locked():
        # The same call may have been stopped after its commit. Repeating it must not cost more steps.
        for done in (token.intent for token in target.seen.tokens.values()):
            if "drop" not in done or done.get("from") == state:
                continue
            if (done["drop"], done.get("group", "")) == (intent["drop"], path):
                execute(Change(target, manifest, intent=done))
                return
            if "group" not in done and region is not None:  # Earlier releases spelt the same call differently.
                raise StoreError(
                    f"An earlier drop from {target.objects.name} was stopped after it had taken effect. Run "
                    "`mgard-dask repair`, and see which steps are left before you drop more."
                )
        if variables is not None:
            manifest = _without_variables(manifest, [label_of(path, name) for name in as_list(variables)])
        change = plan_moves(target, manifest, {} if region is None else _moves(target, region, path))
        execute(replace(change, intent=intent))
