"""All the bounds of one variable, and the list of the kinds that exist."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from mgard_dask.coding.bounds.base import Bias, Bound, Errors, as_list, as_real
from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.coding.bounds.norms import NormBound, RmsBound, SobolevBound
from mgard_dask.coding.bounds.pointwise import MAX_TIERS, AbsoluteBound, PointwiseBound, RangeBound, RelativeBound
from mgard_dask.errors import Example, Option, OptionError

KINDS: tuple[type[Bound], ...] = (AbsoluteBound, RangeBound, RelativeBound, RmsBound, SobolevBound, MeanBound)
MAX_EXACT = 16
_Kind = TypeVar("_Kind", bound=Bound)


@dataclass(frozen=True)
class Bounds:
    """All the conditions that the decompressed values of one variable must meet."""

    kinds: tuple[Bound, ...] = ()  # At most one of each, in the order of KINDS.
    exact: tuple[float, ...] = ()  # Data values that come back as they are.
    fill: tuple[float, ...] = ()  # Declared markers of missing data, which come back as they are too.
    valid: tuple[float, float] = (-math.inf, math.inf)  # Values outside are missing, and come back as they are too.
    thresholds: tuple[float, ...] = ()  # Every value stays on its side of each.
    varies: bool = False  # Whether each value has an absolute bound of its own. `kinds` then has the largest.

    def get(self, kind: type[_Kind]) -> _Kind | None:
        return next((each for each in self.kinds if isinstance(each, kind)), None)

    def without(self, kind: type[Bound]) -> Self:
        return replace(self, kinds=tuple(each for each in self.kinds if not isinstance(each, kind)))

    def with_bound(self, bound: Bound) -> Self:
        """These bounds with one more, which replaces any other of its kind."""
        kinds = sorted([*self.without(type(bound)).kinds, bound], key=lambda each: KINDS.index(type(each)))
        return replace(self, kinds=tuple(kinds))

    @property
    def absolute_tiers(self) -> tuple[float, ...]:
        """The absolute bound of each tier, or an empty tuple if there is no absolute bound."""
        return absolute.tiers if (absolute := self.get(AbsoluteBound)) else ()

    @property
    def tiers(self) -> int:
        return max(len(self.absolute_tiers), 1)

    @property
    def is_lossless(self) -> bool:
        return any(each.tolerance(0) == 0 for each in self.kinds)

    @property
    def is_logarithmic(self) -> bool:
        return self.get(RelativeBound) is not None

    @property
    def knee(self) -> float | None:
        """The magnitude above which the absolute bound is tighter than the relative one."""
        relative = self.get(RelativeBound)
        return self.absolute_tiers[0] / relative.fraction if relative and self.absolute_tiers else None

    @property
    def pointwise(self) -> list[PointwiseBound]:
        """The bounds that hold for each value.

        The last one sets the quantisation step. If there are two, that is the relative bound, whose logarithmic scale
        turns linear above the knee and so enforces the absolute bound too.
        """
        return [each for each in self.kinds if isinstance(each, PointwiseBound)]

    @property
    def norms(self) -> list[NormBound]:
        """The bounds on norms. A mean bound alone would allow any field, so it then also limits the RMS error."""
        if len(self.kinds) == 1 and (mean := self.get(MeanBound)):
            return [RmsBound(mean.tolerance())]
        return [each for each in self.kinds if isinstance(each, NormBound)]

    @property
    def needs_search(self) -> bool:
        """Whether a tile may have to be quantised several times before all bounds hold."""
        return len(self.pointwise) < len(self.kinds)

    def for_tuning(self) -> Self:
        """Return bounds that compress to about the same size, but faster.

        They have one tier, and no bound on means if there is a pointwise bound.
        """
        bounds = self.without(MeanBound) if self.pointwise else self
        if tiers := self.absolute_tiers:
            bounds = bounds.with_bound(AbsoluteBound(tuple(filter(None, tiers))[-1:] or tiers[-1:]))
        return bounds

    def implies(self, other: "Bounds") -> bool:
        """Whether values that meet these bounds meet the others, which may mark fewer values as missing."""
        is_narrower = other.valid[0] <= self.valid[0] and self.valid[1] <= other.valid[1]
        is_alike = replace(other, fill=self.fill, valid=self.valid) == self
        return is_alike and is_narrower and set(other.fill) <= set(self.fill)

    def tolerances(self, tier: int = -1) -> dict[str, float]:
        return {each.option: each.tolerance(tier) for each in self.kinds}

    def describe(self, errors: Errors) -> dict[str, float]:
        """Return the errors that a report shows, keyed by option name."""
        always = {kind.option: errors.of(kind) for kind in (AbsoluteBound, RmsBound)}
        return always | {each.option: errors.of(each) for each in self.kinds}

    def exceeded(self, errors: Errors, tier: int) -> list[str]:
        """Return the option names of the bounds that these errors violate."""
        failed = [each.option for each in self.kinds if not errors.of(each) <= each.tolerance(tier)]
        return failed or (["exact values"] if errors.of(AbsoluteBound) == math.inf else [])

    def check(self) -> None:
        """Raise ValueError if the coder cannot safely run with these bounds, which may come from an untrusted store."""
        if self.tiers > MAX_TIERS:
            raise ValueError(f"it has more than {MAX_TIERS} tiers")
        for each in self.kinds:
            if not each.is_valid():
                raise ValueError(f"its {each.option} is negative, not finite or out of range")
        if any(len(each) > MAX_EXACT or not all(map(math.isfinite, each)) for each in (self.exact, self.fill)):
            raise ValueError(f"it has more than {MAX_EXACT} exact or fill values, or one that is not finite")
        if len(self.thresholds) > MAX_EXACT or not all(map(math.isfinite, self.thresholds)):
            raise ValueError(f"it has more than {MAX_EXACT} thresholds, or one that is not finite")
        if self.varies and (len(self.absolute_tiers) != 1 or self.is_logarithmic):
            raise ValueError("its bound varies, but it has tiers, a relative bound or no absolute one")
        if not self.valid[0] <= self.valid[1]:
            raise ValueError("its valid range is backwards")


def parse_values(given: Option) -> tuple[float, ...]:
    values = [as_real(each) for each in as_list(given.value)]
    if None in values or len(values) > MAX_EXACT:
        raise OptionError(given, f" is not a list of at most {MAX_EXACT} numbers. Try ", Example([0.0]), ".")
    # NaN and the infinities are always exact, and nothing crosses them.
    return tuple(sorted({each for each in values if each is not None and math.isfinite(each)}))


def merge_errors(parts: Sequence[Errors]) -> Errors:
    counts, options = [part.count for part in parts], {option for part in parts for option in part.measured}
    kinds = (kind for kind in KINDS if kind.option in options)
    measured = {kind.option: kind.merge([part.of(kind) for part in parts], counts) for kind in kinds}
    return Errors(sum(counts), measured, _merge_biases([part.bias for part in parts if part.count]))


def _merge_biases(biases: Sequence[Bias | None]) -> Bias | None:
    known = [each for each in biases if each is not None]
    if not known or len(known) < len(biases):
        return None
    area = sum(each.area for each in known)
    shares = [(each, each.area / area) for each in known if each.area]
    return Bias(sum(e.error * share for e, share in shares), sum(e.source * share for e, share in shares), area)
