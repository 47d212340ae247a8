"""Checks the keywords of a write against the table, and deals them out to the variables."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RangeBound, RelativeBound
from mgard_dask.coding.settings import Choices
from mgard_dask.errors import Message, Option, OptionError, unknown_name
from mgard_dask.settings.keywords import Default
from mgard_dask.settings.table import KEYWORDS, Form, Keyword
from mgard_dask.settings.variable import BOUND_OPTIONS, VaryingBound

OTHERS = "*"  # In a mapping by name, the variables that it does not name. The key None always means that.
Asked = dict[str, Any]  # The checked options for one variable. None asks that it has no bound of that kind.


def named_by(name: Any, labels: Collection[str]) -> list[str]:
    """Return the variable whose path is `name`, or else all that have it as their name or whose paths match it."""
    if name in labels:
        return [name]
    if not isinstance(name, str):
        return []
    pattern = name.removeprefix("/")
    parts = ((label, label if "/" in name else label.rpartition("/")[2]) for label in labels)
    return [label for label, part in parts if part == pattern or fnmatch.fnmatchcase(part, pattern)]


def _precedence(name: str, label: str) -> tuple[bool, bool, bool]:
    """A path goes before a pattern that spells the variable's name out, and that before the bare name."""
    return name.removeprefix("/") == label, name.rpartition("/")[2] == label.rpartition("/")[2], "/" in name


def by_label(
    option: str, named: Mapping[Any, Any], labels: Collection[str], blanket: Collection[str], others: Collection[str]
) -> dict[str, Any]:
    """Deal values by name out to `labels`. Wildcards reach only `blanket`, and `others` count if no label fits."""
    rest = None if OTHERS in labels or None in named else OTHERS
    values = dict.fromkeys(blanket, named[rest]) if rest in named else {}
    claims: dict[str, list[str]] = {}
    for name in named:
        if name == rest:
            continue
        found = named_by(name, labels) or named_by(name, others)
        if not found and named[name] is not None:
            raise unknown_name(option, name, "variable", labels)
        for label in found:
            is_wildcard = not any(_precedence(name, label)[:2]) and re.search(r"[*?[]", name)
            if label in blanket or not is_wildcard:
                claims.setdefault(label, []).append(name)
    for label, names in claims.items():
        highest = max(_precedence(name, label) for name in names)
        first, *rivals = (name for name in names if _precedence(name, label) == highest)
        if any(named[rival] != named[first] for rival in rivals):
            raise OptionError(Option(option), f" has {first!r} and {rivals[0]!r} for {label!r}. Give it by its path.")
        values[label] = named[first]
    return values


def _checked(row: Keyword, value: Any) -> Any:
    if row.form is not Form.BY_VARIABLE:
        return row.check(Option(row.name, value))
    if not isinstance(value, Mapping):
        value = {None: value}
    return {name: None if each is None else row.check(Option(row.name, each, name)) for name, each in value.items()}


@dataclass(frozen=True)
class Options:
    given: dict[str, Any]  # The checked values of the options that ask for something. "auto" asks for nothing.

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> Self:
        """Keywords that are not in the table are passed over."""
        given = {}
        for name, row in KEYWORDS.items():
            value = keywords.get(name)
            if value is not None and not isinstance(value, Default) and (value := _checked(row, value)) is not None:
                given[name] = value
        choices = Choices(**{name: given[name] for name in ("projector", "order", "stencil") if name in given})
        if isinstance(choices.order, int) and choices.stencil == "centered" and choices.order % 2 == 0:
            advice = f", which needs an odd one. Try {choices.order + 1}."
            raise OptionError(
                Option("order", choices.order), " does not go with ", Option("stencil", "centered"), advice
            )
        if given.get("mesh", False) is not False and not choices.allow_mesh:
            others = Option("projector"), ", ", Option("order"), " and ", Option("stencil")
            raise OptionError(Option("mesh"), " has a predictor of its own. Leave out ", *others, ".")
        return cls(given)

    def get(self, name: str, default: Any = None) -> Any:
        return self.given.get(name, default)

    @property
    def has_a_bound(self) -> bool:
        return any(any(self.get(option, {}).values()) for option in BOUND_OPTIONS)

    def require_a_bound(self) -> None:
        if not self.has_a_bound:
            *others, last = map(Option, BOUND_OPTIONS)
            listed = [part for option in others for part in (option, ", ")][:-1]
            lossless = Option(AbsoluteBound.option, 0)
            raise OptionError("No error bound was given. Give ", *listed, " or ", last, "; ", lossless, " is lossless.")

    def by_variable(
        self, dims: Mapping[str, Sequence], blanket: Collection[str], stored: Mapping[str, Sequence] | None = None
    ) -> dict[str, Asked]:
        """Return what is asked for each variable of the data, and of the store that it goes to.

        `dims` and `stored` have the dimensions of these variables. A value without a name, or with a wildcard for a
        name, applies to those in `blanket`. `plain=True` is left to the caller, who knows which are lossless.
        """
        all_dims = {**(stored or {}), **dims}
        known = dict.fromkeys(dim for own in all_dims.values() for dim in own)
        asked = {label: self.for_any_variable(own) for label, own in all_dims.items()}
        for name, value in self.given.items():
            form = KEYWORDS[name].form
            if form in (Form.NAMES, Form.BY_DIM) and (unknown := [dim for dim in value if dim not in known]):
                raise unknown_name(name, unknown[0], "dimension", known)
            if form is Form.BY_VARIABLE or (form is Form.ALL_OR_NAMES and value is not True):
                named = value if form is Form.BY_VARIABLE else dict.fromkeys(value, True)
                for label, own in by_label(name, named, dims, blanket, all_dims).items():
                    asked[label][name] = own
        return asked

    def for_any_variable(self, dims: Sequence[str]) -> Asked:
        """Return the settings that name no variable, as they apply to one with these dimensions."""
        asked: Asked = {}
        for name, value in self.given.items():
            row = KEYWORDS[name]
            if row.form is Form.BY_DIM:
                asked[name] = {dim: value[dim] for dim in dims if dim in value}
            elif row.form is Form.NAMES:
                asked[name] = tuple(dim for dim in dims if dim in value)
            elif row.form is Form.VALUE and row.is_setting:
                asked[name] = value is not False if name == "mesh" else value
        return asked


def check_combination(label: str, asked: Asked) -> None:
    """Refuse bounds that do not go together on one variable."""
    bounds = {option: asked[option] for option in BOUND_OPTIONS if asked.get(option)}
    tiered = [bound for bound in bounds.values() if isinstance(bound, AbsoluteBound | RangeBound) and bound.tiers[1:]]
    absolute = Option(AbsoluteBound.option)
    if tiered and len(bounds) > 1:
        advice = Message("Give it tiers of ", absolute, " or of ", Option(RangeBound.option), " alone")
        raise OptionError(f"{label!r} has tiers together with another bound. ", advice, ", or a single value of each.")
    if isinstance(bounds.get(AbsoluteBound.option), VaryingBound) and RelativeBound.option in bounds:
        both = absolute, " that varies, which does not go with ", Option(RelativeBound.option)
        raise OptionError(f"{label!r} has an ", *both, ". Give it one of the two.")
