"""Gives the variables of a store of version 1 or 2 their settings, from the `request` that such a store has."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mgard_dask.coding.bounds.combined import KINDS
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.settings import PROJECTORS
from mgard_dask.errors import Option
from mgard_dask.settings.variable import VARIES, VariableSettings, VaryingBound
from mgard_dask.store.format.manifest import Compressed, Variable


def _requested(entry: Variable, request: Mapping[str, Any]) -> VariableSettings:
    asked = {name: str(request[name]) for name in ("projector", "stencil", "access") if name in request}
    bounds = {kind: request[kind.option][entry.label] for kind in KINDS if entry.label in request.get(kind.option, ())}
    parsed = {
        kind.option: VaryingBound((0.0,)) if value == VARIES else kind.parse(Option(kind.option, value))
        for kind, value in bounds.items()
    }
    plain = request.get("plain", ())
    settings = replace(
        VariableSettings.of(asked | parsed),
        order=int(request["order"]) if "order" in request else "auto",
        dims=tuple(dim for dim in entry.dims if dim in request["dims"]) if "dims" in request else None,
        levels=int(request["levels"]) if "levels" in request else None,
        tile={dim: int(request["tile"][dim]) for dim in entry.dims if dim in request.get("tile", ())},
        mesh="mesh" not in request,
        plain=not isinstance(entry.array, Compressed) and (plain is True or entry.label in plain),
        weights_digest=str(bounds[MeanBound][0]) if MeanBound in bounds and bounds[MeanBound][0] else None,
    )
    settings.check()
    return settings


def _as_used(settings: VariableSettings, array: Compressed) -> VariableSettings:
    """Where the request and the array differ, the array is right.

    The request was not updated by `drop_tier`, by the job that tuned a created store, or for an added variable.
    """
    shares = settings.range_shares[: array.bounds.tiers]
    ceiling = None if array.bounds.varies else settings.ceiling
    settings = replace(settings, bounds=array.bounds, range_shares=shares, ceiling=ceiling)
    if not array.is_tuned:
        return settings
    scheme = array.scheme
    if scheme.projector not in PROJECTORS:
        projector = "auto" if scheme.is_fitted or settings.projector == "auto" else "dg"
        return replace(settings, projector=projector, order="auto", stencil="auto")
    return replace(
        settings,
        projector="auto" if settings.projector == "auto" else scheme.projector,
        order="auto" if settings.order == "auto" else scheme.order,
        stencil="auto" if settings.stencil == "auto" else scheme.stencil,
    )


def with_request(entry: Variable, request: Mapping[str, Any]) -> Variable:
    settings = VariableSettings()
    # These versions put no demands on the request, and reading the values does not need it.
    with contextlib.suppress(ValueError, TypeError, LookupError, OverflowError):
        settings = _requested(entry, request)
    if isinstance(entry.array, Compressed):
        settings = _as_used(settings, entry.array)
    return replace(entry, array=replace(entry.array, settings=settings))
