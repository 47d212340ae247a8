"""What a store holds, from its metadata and records."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mgard_dask.coding.bounds.base import Errors
from mgard_dask.coding.streams import level_name
from mgard_dask.conventions.lineage import added_up
from mgard_dask.dataset.inputs import label_of
from mgard_dask.dataset.read.lazy import OpenStore, storage_of
from mgard_dask.dataset.steps import Gaps, gap_text
from mgard_dask.dataset.tables import Tabular, format_bound, format_bytes, total_text
from mgard_dask.store.chunks import stored_bytes
from mgard_dask.store.fetching import Fetcher
from mgard_dask.store.format.manifest import Compressed, Variable
from mgard_dask.store.objects import Objects
from mgard_dask.store.reading import TileReader
from mgard_dask.store.stats import recorded_stats


def _compressed(objects: Objects, entry: Variable, array: Compressed) -> dict[str, Any]:
    tiling, scheme, fetcher = array.tiling, array.scheme, Fetcher(objects, array)
    tally, places = recorded_stats(objects, array), [tiling.axes.index(axis) for axis in range(len(entry.dims))]
    tiers = []
    for tier, errors in enumerate(tally.errors or [Errors()] * array.bounds.tiers):
        levels = [
            {
                "level": level,
                "shape": [TileReader(fetcher, level, tier).shape[place] for place in places],
                "bytes": tally.stored[tier, level_name(level)],
            }
            for level in range(tiling.levels + 1)
        ]
        tiers.append(
            {
                "tier": tier,
                "bytes": sum(size for (each, _), size in tally.stored.items() if each == tier),
                "bounds": array.bounds.tolerances(tier),
                "measured": array.bounds.describe(errors),
                "levels": levels,
            }
        )
    return {
        "stored_bytes": tally.stored.total(),
        "projector": scheme.projector,
        "order": scheme.order,
        "stencil": scheme.stencil,
        "tile": {
            dim: min(tiling.tile[place], n) for dim, place, n in zip(entry.dims, places, array.shape, strict=True)
        },
        "tile_count": math.prod(tiling.counts),
        "tiers": tiers,
    } | ({"bound_varies": True} if array.bounds.varies else {})


def _shape(lengths: Sequence[int]) -> str:
    return " x ".join(map(str, lengths)) or "scalar"


@dataclass(frozen=True, repr=False)
class Info(Tabular):
    """A description of a store. `to_dict` gives it as plain JSON values."""

    store: str
    format_version: int
    dims: list[str]
    levels: int
    variables: dict[str, dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _table(self) -> tuple[str, Sequence[Sequence[str]]]:
        rows = [["variable", "tier", "level", "shape", "bytes", "guaranteed error"]]
        for name, each in self.variables.items():
            kind = "lossless"
            if not each["lossless"]:
                kind = each["projector"]
                kind += "" if each["gaps"] else f", ratio {each['raw_bytes'] / each['stored_bytes']:.1f}"
            size = format_bytes(each["stored_bytes"])
            rows.append([f"{name} ({each['dtype']})", "", "", _shape(each["shape"]), size, kind])
            rows += [["", "", "", "", "", f"not written: {gap_text(gap)}"] for gap in each["gaps"]]
            if each["earlier_error"] != 0:
                own = each["tiers"][-1]["bounds"].get("abs_error", math.inf) if "tiers" in each else 0
                rows.append(["", "", "", "", "", total_text(added_up(each["earlier_error"] or math.inf, own))])
            for tier in each.get("tiers", ()):
                for level in tier["levels"]:
                    size = format_bytes(level["bytes"])
                    rows.append(["", str(tier["tier"]), str(level["level"]), _shape(level["shape"]), size, ""])
                rest = tier["bytes"] - sum(level["bytes"] for level in tier["levels"])
                bounds = ", ".join(f"{key} {format_bound(bound)}" for key, bound in tier["bounds"].items())
                bounds += ", and less in places" * each.get("bound_varies", False)
                rows.append(["", str(tier["tier"]), "full", _shape(each["shape"]), format_bytes(rest), bounds])
        total = format_bytes(sum(each["stored_bytes"] for each in self.variables.values()))
        levels = f"levels 0 to {self.levels} over {', '.join(self.dims)}" if self.levels else "one level"
        return f"{self.store}: {total}, {levels}, format {self.format_version}", rows


def info(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Info:
    """Shapes, bytes and guaranteed errors for each variable, level and tier. No coefficients are fetched.

    The row "full" counts what a read at full resolution adds to the levels: corrections, masks and records.
    """
    opened = OpenStore(store, storage_options)
    variables: dict[str, dict[str, Any]] = {}
    for entry in opened.manifest.variables:
        array, dtype = entry.array, storage_of(entry).dtype
        variables[entry.label] = {
            "dims": list(entry.dims),
            "shape": list(array.shape),
            "dtype": str(dtype),
            "coordinate": entry.is_coordinate,
            "lossless": not isinstance(array, Compressed),
            "raw_bytes": math.prod(array.shape) * dtype.itemsize,
            "earlier_error": entry.earlier_error if entry.earlier_error < math.inf else None,
            "gaps": gaps.described() if (gaps := Gaps.of(opened.objects, opened.manifest, entry)) else [],
        } | (
            _compressed(opened.objects, entry, array)
            if isinstance(array, Compressed)
            else {"stored_bytes": stored_bytes(opened.objects, array)}
        )
    manifest = opened.manifest
    for entry in manifest.variables:
        if entry.owner and (owner := variables.get(label_of(entry.group, entry.owner))):
            owner["stored_bytes"] += variables.pop(entry.label)["stored_bytes"]
    return Info(opened.objects.name, manifest.version, list(manifest.dims), manifest.levels, variables)
