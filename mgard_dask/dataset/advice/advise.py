"""`advise`, which suggests a bound for each variable."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mgard_dask.coding.bounds.base import as_real
from mgard_dask.coding.bounds.combined import Bounds
from mgard_dask.coding.streams import EXACT, LEVEL_SHIFTS, SHIFTS
from mgard_dask.dataset.advice.character import Character, round_down
from mgard_dask.dataset.inputs import Data
from mgard_dask.dataset.tables import Tabular, format_bytes
from mgard_dask.dataset.write.estimate import estimated_bytes, plan, read_sample
from mgard_dask.dataset.write.plan import asked_for
from mgard_dask.errors import Option, OptionError, warn
from mgard_dask.settings.options import Options
from mgard_dask.store.documents import document_bytes
from mgard_dask.store.format.manifest import Compressed, with_arrays

CAVEAT = "This is a starting point from a sample, and no judgement of what a study needs."
_SAMPLE_VALUES = 1 << 22
_ABOUT_THE_SAME = 1.15  # Exactness is suggested if it takes no more than this many times the bytes.
_LOOSEST, _LOOSEST_FRACTION = 0.08, 0.5  # Under a tenth of the spread, since that of the sample may be the larger.
_CLOSE, _MOST_TRIES, _MISSED = 0.03, 10, 0.15
_Choices = dict[str, dict[str, Any]]  # By label, the keywords for that variable.


def _keywords(choices: _Choices) -> dict[str, Any]:
    options = dict.fromkeys(option for each in choices.values() for option in each)
    named: dict[str, Any] = {
        option: {label: each[option] for label, each in choices.items() if option in each} for option in options
    }
    return named or {"abs_error": 0}


@dataclass(frozen=True, repr=False)
class Advice(Tabular):
    """`options` are keywords for `compress`. The totals count coordinates and metadata too."""

    variables: dict[str, dict[str, Any]]
    options: dict[str, Any]
    raw_bytes: int
    estimated_bytes: int

    @property
    def ratio(self) -> float:
        return self.raw_bytes / self.estimated_bytes

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"note": CAVEAT}

    def _table(self) -> tuple[str, Sequence[Sequence[str]]]:
        def shown(number: float | None, digits: int = 2) -> str:
            return "-" if number is None else f"{number:.{digits}g}"

        rows = [["variable", "units", "range", "spread", "packing step", "noise", "suggested", "size", "reason"]]
        for name, each in self.variables.items():
            bounds = ", ".join(f"{key} {value}" for key, value in each["options"].items())
            extent = "-" if each["low"] is None else f"{shown(each['low'], 4)} to {shown(each['high'], 4)}"
            measures = [shown(each[key]) for key in ("spread", "packing_step", "noise")]
            suggested = bounds if each["options"]["abs_error"] else "exact"
            size = format_bytes(each["estimated_bytes"])
            rows.append([name, each["units"], extent, *measures, suggested, size, each["reason"]])
        sizes = f"{format_bytes(self.raw_bytes)} would take about {format_bytes(self.estimated_bytes)}"
        return f"{sizes}, ratio {self.ratio:.1f}. {CAVEAT}", rows


class _Sample:
    def __init__(self, data: Data) -> None:
        self._planned = plan(data, {"abs_error": 1})
        self._samples, draft = read_sample(self._planned, _SAMPLE_VALUES), self._planned.job.draft
        self.variables, sources = self._planned.inputs.variables, self._planned.job.sources
        self.raw_bytes = sum(source.nbytes for source in sources.values())
        self.characters: dict[str, Character] = {}
        for entry in draft.variables:
            is_data = not entry.is_coordinate and entry.label in self.variables and entry.label in self._samples
            is_float = isinstance(entry.array, Compressed)
            if is_data and (is_float or (self.variables[entry.label].dtype.kind in "iu" and len(entry.dims) > 1)):
                marks = entry.array.bounds if isinstance(entry.array, Compressed) else Bounds()
                self.characters[entry.label] = Character.of(
                    self.variables[entry.label], self._samples[entry.label], marks
                )
        exactly = plan(data, {"abs_error": 0})
        # Lossless chunks keep the variable's order of axes, where tiles have their own.
        self.exact_bytes = estimated_bytes(exactly, read_sample(exactly, _SAMPLE_VALUES), {})
        self._exact_draft = exactly.job.draft

    def sizes(self, choices: _Choices) -> dict[str, int]:
        lossy = {label: each for label, each in choices.items() if each["abs_error"]}
        asked = asked_for(self._planned.inputs, Options.parse(_keywords(lossy)))
        return self.exact_bytes | estimated_bytes(self._planned, {k: self._samples[k] for k in lossy}, asked)

    def total(self, choices: _Choices, sizes: Mapping[str, int]) -> int:
        draft = self._planned.job.draft
        lossy = [array for entry, array in draft.compressed() if choices.get(entry.label, {}).get("abs_error")]
        arrays = [dataclasses.replace(array, absent=(SHIFTS, LEVEL_SHIFTS, EXACT)) for array in lossy]
        return sum(sizes.values()) + document_bytes(with_arrays(self._exact_draft, arrays))


def _scaled(sample: _Sample, choices: _Choices, factor: float) -> _Choices:
    scaled = {}
    for label, each in choices.items():
        most = {"abs_error": _LOOSEST * (sample.characters[label].spread or 0), "point_rel_error": _LOOSEST_FRACTION}
        bounds = {key: round_down(min(each[key] * factor, most[key]), 3) for key in most if each.get(key)}
        scaled[label] = each | bounds
    return scaled


def _for_budget(sample: _Sample, suggested: _Choices, ratio: float) -> tuple[_Choices, dict[str, int]]:
    """Scales all bounds by one factor. Bytes fall about evenly with its logarithm, so a secant search is quick."""
    budget, tried = sample.raw_bytes / ratio, dict[float, tuple[float, _Choices, dict[str, int]]]()
    if sample.total({}, sample.exact_bytes) <= budget:
        return {label: {"abs_error": 0} for label in suggested}, sample.exact_bytes
    power = 0.0
    for _ in range(_MOST_TRIES):
        choices = _scaled(sample, suggested, 2.0**power)
        if any(choices == earlier for _, earlier, _ in tried.values()):
            break
        excess = sample.total(choices, sizes := sample.sizes(choices)) / budget - 1
        tried[power] = excess, choices, sizes
        if abs(excess) < _CLOSE:
            break
        tight = max((each for each in tried if tried[each][0] > 0), default=None)
        loose = min((each for each in tried if tried[each][0] < 0), default=None)
        if tight is None or loose is None:
            power += math.copysign(3, excess)
        else:
            power = tight + (loose - tight) * tried[tight][0] / (tried[tight][0] - tried[loose][0])
    excess, choices, sizes = min(tried.values(), key=lambda each: abs(each[0]))
    if excess > _MISSED:
        warn(
            Option("target_ratio", ratio),
            f" is out of reach. These bounds give {ratio / (1 + excess):.3g}, and none is suggested above a tenth of a "
            "field's spread.",
        )
    return choices, sizes


def advise(data: Data, target_ratio: float | None = None) -> Advice:
    """Suggest a bound for each variable, from a sample whose size does not depend on the length of `data`.

    This is a starting point, and no judgement of what a study needs. With `target_ratio`, the bounds are scaled
    together until the store would be about that many times smaller than the values in memory.

    The result prints as a table, and its `options` are keywords for `compress`.

    Examples
    --------
    >>> import mgard_dask, numpy as np, xarray as xr
    >>> ds = xr.Dataset({"t": (("y", "x"), np.random.default_rng(0).normal(size=(60, 80)).cumsum(0).cumsum(1))})
    >>> advice = mgard_dask.advise(ds)
    >>> mgard_dask.compress(ds, {}, **advice.options)["t"].max_error < ds.t.values.std() / 10
    True
    """
    ratio = None if target_ratio is None else as_real(target_ratio)
    if target_ratio is not None and (ratio is None or not 1 <= ratio < math.inf):
        raise OptionError(Option("target_ratio", target_ratio), " is not a ratio of 1 or more. Try 10.")
    sample = _Sample(data)
    suggestions = {label: each.suggestion() for label, each in sample.characters.items()}
    choices = {label: options for label, (options, _) in suggestions.items()}
    reasons = {label: reason for label, (_, reason) in suggestions.items()}
    if ratio is None:
        sizes = sample.sizes(choices)
    else:
        choices, sizes = _for_budget(sample, choices, ratio)
        reasons |= {label: "for the target ratio" for label, each in choices.items() if each != suggestions[label][0]}
    for label, each in choices.items():
        if each["abs_error"] and sample.exact_bytes[label] <= (1 if ratio else _ABOUT_THE_SAME) * sizes[label]:
            choices[label], reasons[label] = {"abs_error": 0}, "every bit costs about the same"
            sizes = sizes | {label: sample.exact_bytes[label]}
    rows = {
        label: {"units": str(sample.variables[label].attrs.get("units", ""))}
        | {key: value for key, value in dataclasses.asdict(character).items() if key != "limits"}
        | {"options": choices[label], "reason": reasons[label], "estimated_bytes": sizes[label]}
        for label, character in sample.characters.items()
    }
    return Advice(rows, _keywords(choices), sample.raw_bytes, sample.total(choices, sizes))
