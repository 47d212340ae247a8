"""Matches data to a store that it is appended to, written into, added to, or compared with."""

import contextlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound
from mgard_dask.conventions.attributes import decode_attributes
from mgard_dask.conventions.cf import static_grid_names
from mgard_dask.conventions.dtypes import Storage, describe
from mgard_dask.conventions.models import GRIB_LABELS, is_period
from mgard_dask.conventions.packing import is_packed
from mgard_dask.conventions.rounding import rounding_difference
from mgard_dask.dataset.aux_inputs import sources_beside, stored_limits, with_limits
from mgard_dask.dataset.inputs import Inputs, is_ascending, source_of
from mgard_dask.dataset.steps import Gaps, coordinate_of, gap_text, in_stored_order, values_of
from mgard_dask.dataset.write.naming import with_stored_names
from mgard_dask.dataset.write.origins import as_stored
from mgard_dask.dataset.write.plan import blanket_labels
from mgard_dask.dataset.write.weights import with_weights
from mgard_dask.errors import Message, Option, warn
from mgard_dask.parallel.execute import compute_all
from mgard_dask.parallel.progress import Stage
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import Work
from mgard_dask.parallel.verify import check_chunks, compare_tiles, merge_findings
from mgard_dask.settings.options import Asked, Options
from mgard_dask.settings.tolerance_field import ToleranceField
from mgard_dask.settings.variable import BOUND_OPTIONS, EXACT, THRESHOLDS, Difference, compare
from mgard_dask.store.chunks import read_plain, stored_cells
from mgard_dask.store.fetching import Damage
from mgard_dask.store.format.manifest import Compressed, Manifest, Plain, Variable
from mgard_dask.store.format.runs import gaps_of, open_along
from mgard_dask.store.objects import Objects

WITH_GAPS = Message("Leave out the variables that have gaps, and write their steps with ", Option("region", "auto"))
_KEEPS_SETTINGS = "A store keeps its settings: leave it out"
_MEANING = ("units", "calendar", *GRIB_LABELS)
_PACKING = {"scale_factor": 1, "add_offset": 0}


def _in_use(manifest: Manifest, entry: Variable) -> dict[Any, Collection]:
    """Return, for `compare`, the values of options that planning and tuning have arrived at."""
    array = entry.array
    found: dict[Any, Collection] = {
        "levels": manifest.accepted_levels,
        "dims": [tuple(dim for dim in entry.dims if dim in manifest.dims)],
    }
    if isinstance(array, Plain):
        lengths = dict(zip(entry.dims, array.chunks, strict=True))
        found["plain"] = [not array.exact]
    else:
        lengths = {entry.dims[axis]: n for axis, n in zip(array.tiling.axes, array.tiling.tile, strict=True)}
        tiers, scheme = list(array.bounds.absolute_tiers), array.scheme
        found[AbsoluteBound.option] = [] if array.bounds.varies else [tiers, tiers[-1:]]
        found |= {"mesh": [array.mesh is not None], EXACT: [None], THRESHOLDS: [None]}
        if array.is_tuned:
            found |= {"projector": [scheme.projector], "order": [scheme.order], "stencil": [scheme.stencil]}
    for dim, size in entry.sizes.items():
        is_whole = dim in manifest.dims and lengths[dim] >= size
        found["tile", dim] = range(size, 1 << 62) if is_whole else {lengths[dim], min(lengths[dim], size)}
    return found


@dataclass(frozen=True)
class Matched:
    objects: Objects
    manifest: Manifest
    inputs: Inputs
    action: str  # As in "Cannot append to".
    error: type[ValueError] = ValueError

    @classmethod
    def of(cls, objects: Objects, manifest: Manifest, inputs: Inputs, *details: Any) -> Self:
        inputs, labels = with_stored_names(inputs, manifest), manifest.by_label()
        unused = [label for label, each in inputs.variables.items() if label not in labels and is_period(each.attrs)]
        return cls(objects, manifest, inputs.changed({inputs.places[label]: None for label in unused}), *details)

    @property
    def entries(self) -> list[Variable]:
        """The stored variables that the data has."""
        return [entry for entry in self.manifest.variables if entry.label in self.inputs.variables]

    def refusal(self, *reason: str | Option) -> ValueError:
        return self.error(Message(f"Cannot {self.action} {self.objects.name}: ", *reason, "."))

    def check_known(self, *advice: str | Option) -> None:
        advice = advice or (
            "Drop that from the new data, or, for the steps that the store has, add it first with ",
            Option("mode", "a"),
        )
        labels = self.manifest.by_label()
        if unknown := [label for label in self.inputs.variables if label not in labels]:
            if groups := [entry.group for entry in self.manifest.variables if entry.name == unknown[0]]:
                advice = "If the data belongs in a group, name that, as in ", Option("group", groups[0])
            raise self.refusal(f"it has no variable {unknown[0]!r}. ", *advice)

    def marked(self, along: str | None = None) -> Self:
        return replace(self, inputs=as_stored(self.inputs, self.manifest, along))

    def sorted_like_store(self) -> Self:
        """Return a whole source with its steps in the order of the store, which appends may have left unsorted."""
        changed: dict[tuple[str, str], xr.Variable] = {}
        indexes = (each for each in self.entries if each.is_index and isinstance(each.array, Plain))
        for index in (each for each in indexes if not each.is_ascending):
            given = self.inputs.variables[index.label]
            if index.name in self.manifest.dims or given.shape != index.array.shape or not is_ascending(given):
                continue
            with contextlib.suppress(Damage):  # The source must then be in the store's order.
                stored = xr.IndexVariable(index.name, values_of(self.objects, index)).to_index()
                if stored.is_unique and (order := given.to_index().get_indexer(stored)).min(initial=0) >= 0:
                    for label, place in self.inputs.places.items():
                        variable = changed.get(place, self.inputs.variables[label])
                        is_along = variable.sizes.get(index.name) == len(order)
                        if is_along and coordinate_of(self.manifest, index.name, place[0]) in (index, None):
                            changed[place] = variable.isel({index.name: order})
        return replace(self, inputs=self.inputs.changed(changed))

    def asked(self, options: Options) -> dict[str, Asked]:
        """Return the options that have a bearing on each stored variable."""
        entries = {entry.label: entry for entry in self.manifest.variables if not entry.owner}
        has_lossy = any(isinstance(entry.array, Compressed) for entry in self.entries)
        # A variable that the first write left without a bound stays so, as long as the bound has another to go to.
        exempt = {label for label, entry in entries.items() if has_lossy and not entry.array.settings.bounds.kinds}
        blanket = [label for label in blanket_labels(self.inputs, options) if label not in exempt]
        dealt = options.by_variable(self.inputs.dims, blanket, {label: each.dims for label, each in entries.items()})
        asked = {}
        for label, entry in entries.items():
            own, array = dealt[label], entry.array
            if label not in self.inputs.variables:
                own = {option: own[option] for option in BOUND_OPTIONS if option in own and option != MeanBound.option}
            elif own.get(MeanBound.option) and array.settings.weights_digest:
                own = with_weights(self.inputs, label, own, self.manifest.dims)
            if isinstance(array, Plain):  # It keeps every bit, which is all that most options ask for.
                layout = () if has_lossy or len(entry.dims) < 2 else ("tile", "access")
                lossy = [option for option in BOUND_OPTIONS if own.get(option) and own[option].tolerance(0)]
                own = {option: own[option] for option in (*lossy, *layout, "dims", "levels", "plain") if option in own}
                if options.get("plain") is True and label in self.inputs.variables:
                    own["plain"] = True
            asked[label] = own
        return asked

    def differences(self, entry: Variable, asked: Asked) -> list[Difference]:
        return list(compare(asked, entry.array.settings, _in_use(self.manifest, entry)))

    def with_options(self, asked: dict[str, Asked]) -> Self:
        """Refuse what the store would not honour. The bounds that vary join the inputs as hidden variables."""
        fields, names = {}, {}
        for entry in (entry for entry in self.manifest.variables if entry.label in asked):
            if found := self.differences(entry, asked[entry.label]):
                option, value, stored = found[0]
                if option == AbsoluteBound.option and entry.array.settings.range_shares:
                    stored = list(entry.array.settings.bounds.absolute_tiers)
                was = "has none" if stored in (None, {}) else Message("has ", Option(option, stored))
                given = Option(option) if value is None else Option(option, value)
                raise self.refusal(
                    given, f" differs from the store, where {entry.label!r} ", was, f". {_KEEPS_SETTINGS}"
                )
            field, hidden = asked[entry.label].get(AbsoluteBound.option), self.manifest.limits_of(entry)
            if isinstance(field, ToleranceField) and hidden and entry.label in self.inputs.variables:
                if set(field.array.dims) != set(hidden.dims):
                    raise self._other_limits(hidden)
                fields[entry.label], names[entry.label] = field, hidden.name
        return replace(self, inputs=with_limits(self.inputs, fields, names)[0])

    def _other_limits(self, hidden: Variable) -> ValueError:
        kept = f" differs from the one that {hidden.limits_of!r} has, over {', '.join(hidden.dims)}. "
        return self.refusal(Option(AbsoluteBound.option), kept, _KEEPS_SETTINGS)

    def variable(self, entry: Variable, dim: str | None = None) -> xr.Variable:
        """Return the input with the stored order of dims. Only along `dim` may it have another length."""
        variable, label, stored = self.inputs.variables[entry.label], entry.label, entry.sizes
        if dim in entry.dims and dim not in variable.dims and len(variable.dims) + 1 == len(entry.dims):
            raise self.refusal(f"{label!r} lacks the dimension {dim!r}. Add it with expand_dims")
        if set(variable.dims) != set(stored) or any(variable.sizes[d] != n for d, n in stored.items() if d != dim):
            raise self.refusal(f"the grids differ: {label!r} has shape {dict(variable.sizes)}, not {stored}")
        return variable if variable.dims == entry.dims else variable.transpose(*entry.dims)

    def converted(self, along: str | None = None) -> Self:
        """Return the data `marked`, once its numbers are known to stand for what the stored ones do."""
        for entry in self.entries:
            label, stored = entry.label, decode_attributes(entry.attributes)
            variable = self.inputs.variables[label]
            for key in (*_MEANING, *_PACKING):
                if key in variable.attrs and key in stored and str(variable.attrs[key]) != str(stored[key]):
                    advice = ". If these mean the same, give both one spelling" if key == "units" else ""
                    raise self.refusal(f"{label!r} has {key} {variable.attrs[key]!r}, not {stored[key]!r}{advice}")
            for key, neutral in _PACKING.items():
                is_applied = np.any(stored.get(key, neutral) != neutral)
                if key not in stored and np.any(variable.attrs.get(key, neutral) != neutral):
                    raise self.refusal(f"{label!r} is packed, and the store's is not. Decode it with xarray.decode_cf")
                if is_applied and is_packed(variable.encoding):
                    advice = "Open it with mask_and_scale=False"
                    raise self.refusal(f"{label!r} has been unpacked, and the store's has not. {advice}")
                if is_applied and key not in variable.attrs and is_packed(variable.attrs):
                    raise self.refusal(f"{label!r} has no {key}, and the store's has {stored[key]!r}")
        marked = self.marked(along)
        for entry in (entry for entry in self.entries if isinstance(entry.array, Compressed)):
            if (dtype := marked.inputs.variables[entry.label].dtype).name != entry.array.data_type:
                advice = "Convert it with astype"
                raise self.refusal(f"{entry.label!r} holds {dtype}, not {entry.array.data_type}. {advice}")
        return marked

    def source(
        self,
        entry: Variable,
        dim: str | None = None,
        steps: NDArray | None = None,
        picks: NDArray | None = None,
        **details: Any,
    ) -> Source:
        """Return the values in the order of the entry's tiles. Without `dim`, they stand for the whole variable.

        Otherwise they are new steps along `dim`. For a replacement, those at `picks` go to the stored `steps`.
        """
        variable, hidden = self.variable(entry, dim), self.manifest.limits_of(entry)
        taken = {} if picks is None else {dim: picks}
        if hidden and hidden.label in self.inputs.variables:
            limits: xr.Variable | None = self.inputs.variables[hidden.label].isel(taken, missing_dims="ignore")
        elif (limits := stored_limits(self.objects, self.manifest, entry)) is not None and steps is not None:
            limits = limits.isel({dim: steps}, missing_dims="ignore")
        axis = None if dim is None else entry.dims.index(dim)
        if axis is None and (gaps := Gaps.of(self.objects, self.manifest, entry)):
            gaps.refuse([slice(None)] * variable.ndim)
        if axis is not None:
            entry = replace(entry, array=entry.array if steps is None else open_along(entry.array, axis))
            if gaps_of(entry.array).keys() - {axis} and (gaps := Gaps.of(self.objects, self.manifest, entry)):
                where = gap_text(gaps.described()[0])  # The new steps would lie across these.
                raise self.refusal(f"{entry.label!r} has not been written at {where}. Fill its gaps first")
        array = entry.array
        if isinstance(array, Compressed) and array.mesh and (array.sorted_by or not array.is_tuned):
            details["cells"] = details.get("cells") or stored_cells(self.objects, array)
        storage = Storage.from_json(entry.storage).widened(describe(entry.label, variable))
        beside = sources_beside(self.inputs, entry, None if limits is None else in_stored_order(entry, limits, axis))
        values = in_stored_order(entry, variable.isel(taken) if taken else variable, axis)
        return source_of(values, to_stored=storage.to_stored, beside=beside, **details)

    def differing(self, entries: Iterable[Variable]) -> list[Variable]:
        """Return those for which the store does not hold the input's values, within its bounds."""
        entries, stage, work = list(entries), Stage("Checking the source"), dict[str, Work]()
        for entry in entries:
            if isinstance(entry.array, Plain):
                work[entry.label] = check_chunks(self.objects, entry.array, self.source(entry))
            else:
                work[entry.label] = compare_tiles(self.objects, entry.array, self.source(entry), stage)
        found = compute_all(work, stage, merge_findings)
        different = (entry for entry in entries if merge_findings(found[entry.label]).differs)
        return [entry for entry in different if not self._differs_by_rounding(entry)]

    def _differs_by_rounding(self, entry: Variable) -> bool:
        """That is accepted, with a warning, of a variable that describes the grid."""
        grid = static_grid_names(self.inputs.with_inherited[entry.group], ())
        if not isinstance(entry.array, Plain) or entry.name not in grid:
            return False
        stored = read_plain(self.objects, entry.array, [slice(None)] * len(entry.dims))
        if (difference := rounding_difference(stored, self.variable(entry).values)) is not None:
            warn(
                f"{entry.label!r} differs from the store's by up to {difference:.2g}. That is taken for rounding, and "
                "the store's values are kept."
            )
        return difference is not None

    def check_static(self, dim: str) -> None:
        """Refuse inputs that do not run along `dim`, and differ from what is stored."""
        if different := self.differing(entry for entry in self.entries if dim not in entry.dims):
            if different[0].limits_of:
                raise self._other_limits(different[0])
            reason = f"the grids differ: {different[0].label!r} has other values than in the store"
            # Data that has lost a dimension coordinate would be stored in the wrong places.
            advice = "Put the data on the store's, as with reindex" if different[0].is_index else "Drop it, or regrid"
            raise self.refusal(f"{reason}. {advice}")
