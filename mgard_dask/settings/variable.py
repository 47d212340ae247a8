"""The settings that a store keeps for each variable, and the one comparison of what is asked with them."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from mgard_dask.coding.bounds.base import Bound
from mgard_dask.coding.bounds.combined import KINDS, Bounds
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RangeBound
from mgard_dask.coding.settings import MAX_ORDER, PROJECTORS, Choices

EXACT, THRESHOLDS = "exact", "thresholds"
BOUND_OPTIONS = tuple(kind.option for kind in KINDS)
STENCILS = ("auto", "element", "centered")
ACCESS = ("auto", "maps", "series")
VARIES = "a bound that varies"


class VaryingBound(AbsoluteBound):
    """An absolute bound that differs from value to value. Its one tier is the largest."""

    def describe(self) -> Any:
        return VARIES


@dataclass(frozen=True)
class VariableSettings:
    """All that was asked for one variable. The fields from `projector` on are the options of the same names.

    The tiling and the tuned scheme follow from these and from the data.
    """

    bounds: Bounds = field(default_factory=Bounds)  # What every write keeps. Shares of the range are absolute here.
    range_shares: tuple[float, ...] = ()  # The range_rel_error that the absolute tiers were taken from,
    ceiling: float | None = None  # and the abs_error that was given beside it.
    weights_digest: str | None = None  # Of the weights of a bound on means.
    projector: str = "dg"
    order: int | str = "auto"
    stencil: str = "auto"
    dims: tuple[str, ...] | None = None
    levels: int | None = None
    tile: dict[str, int] = field(default_factory=dict, hash=False)
    access: str = "auto"
    mesh: bool = True
    plain: bool = False

    @classmethod
    def of(cls, asked: Mapping[str, Any]) -> Self:
        """Resolve the checked options of one variable. A share of the range stays open until the range is known."""
        kinds = {option: asked[option] for option in BOUND_OPTIONS if asked.get(option)}
        absolute = kinds.pop(AbsoluteBound.option, None)
        shares = kinds.pop(RangeBound.option, None)
        mean = kinds.pop(MeanBound.option, None)
        ceiling = absolute.tiers[0] if absolute and shares else None
        bounds = Bounds(
            kinds=tuple(kinds.values()),
            exact=asked.get(EXACT) or (),
            thresholds=asked.get(THRESHOLDS) or (),
            varies=isinstance(absolute, VaryingBound),
        )
        if shares:
            bounds = bounds.with_bound(shares.placeholder(ceiling))
        elif absolute:
            bounds = bounds.with_bound(AbsoluteBound(absolute.tiers))
        if mean:
            bounds = bounds.with_bound(MeanBound(mean.mean))
        others = {name: asked[name] for name in _OTHER_OPTIONS if name in asked}
        return cls(bounds, shares.tiers if shares else (), ceiling, mean.describe()[0] if mean else None, **others)

    @property
    def choices(self) -> Choices:
        return Choices(self.projector, self.order, self.stencil)

    def options(self) -> dict[str, Any]:
        """Return the options that ask for these settings, as plain values. A bound that is not set is None."""
        bounds = self.bounds
        options: dict[str, Any] = dict.fromkeys(BOUND_OPTIONS)
        options |= {bound.option: bound.describe() for bound in bounds.kinds}
        if self.range_shares:
            options[RangeBound.option] = list(self.range_shares)
            options[AbsoluteBound.option] = None if self.ceiling is None else [self.ceiling]
        if bounds.varies:
            options[AbsoluteBound.option] = VARIES
        if mean := bounds.get(MeanBound):
            options[MeanBound.option] = [self.weights_digest, mean.mean]
        options |= {EXACT: bounds.exact or None, THRESHOLDS: bounds.thresholds or None}
        return options | {name: getattr(self, name) for name in _OTHER_OPTIONS}

    def without_finest_tier(self) -> Self:
        bounds = self.bounds.with_bound(AbsoluteBound(self.bounds.absolute_tiers[:-1]))
        return replace(self, bounds=bounds, range_shares=self.range_shares[:-1])

    def check(self) -> None:
        """Raise ValueError if tuning cannot run with these settings, which may come from an untrusted store."""
        is_order = self.order == "auto" or self.order in range(1, MAX_ORDER + 1)
        if self.projector not in (*PROJECTORS, "auto") or self.stencil not in STENCILS or not is_order:
            raise ValueError("the projector, order or stencil of its settings is unknown")
        if self.range_shares and len(self.range_shares) != len(self.bounds.absolute_tiers):
            raise ValueError("its shares of the range do not fit its tiers")


_FIELDS = [each.name for each in dataclasses.fields(VariableSettings)]
_OTHER_OPTIONS = _FIELDS[_FIELDS.index("projector") :]


class Difference(NamedTuple):
    option: str
    asked: Any
    stored: Any


def compare(
    asked: Mapping[str, Any], stored: VariableSettings, in_use: Mapping[Any, Collection] | None = None
) -> Iterator[Difference]:
    """Yield each option in `asked` that a variable with the `stored` settings would not honour.

    `in_use` has further values that are honoured, since planning or tuning has arrived at them. Its keys are options,
    or pairs such as ("tile", "lat").
    """
    options, in_use = stored.options(), in_use or {}

    def has_length(option: str, dim: str, length: int) -> bool:
        return length == options[option].get(dim) or length in in_use.get((option, dim), ())

    for option, value in asked.items():
        if isinstance(value, Bound):
            value = value.describe()
        if value == options[option] or value in in_use.get(option, ()):
            continue
        if not (isinstance(value, Mapping) and in_use and all(has_length(option, *each) for each in value.items())):
            yield Difference(option, value, options[option])
