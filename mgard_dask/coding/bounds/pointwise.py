"""Bounds that hold for each value: absolute, relative to the variable's range, and relative to the value."""

import math
import sys
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.base import Bound, Errors, as_list, parse_fraction, parse_tolerance
from mgard_dask.errors import Example, Option, OptionError

if TYPE_CHECKING:
    from mgard_dask.coding.bounds.measure import Comparison

MAX_TIERS = 8
# A user may test a relative error as a product or as a quotient, and the two round differently.
_RELATIVE_MARGIN = 1 - 2.0**-50


class PointwiseBound(Bound):
    """A bound on each value's error.

    The encoder enforces it with integer corrections, and stores exactly any value that still violates it.
    """

    @abstractmethod
    def limit(self, tier: int, dtype: np.dtype, magnitude: float) -> float:
        """Return the error allowed in the transform's input, leaving room for the final rounding to `dtype`.

        That input is the values or their logarithms, and `magnitude` is its largest absolute value.
        """

    @abstractmethod
    def misses(self, comparison: "Comparison", errors: Errors, tier: int) -> NDArray | None:
        """Return a boolean array of where the bound is violated, or None if it holds everywhere."""


def half_an_ulp(dtype: np.dtype, magnitude: float) -> float:
    return math.ldexp(float(np.finfo(dtype).eps), math.frexp(magnitude)[1] - 2)


def _before_cast(bound: float, rounding: float) -> float:
    # The source value is representable in the type that is cast to, so the cast at most doubles an error.
    return max(bound - rounding, bound / 2)


def _parse_tiers(given: Option) -> tuple[float, ...]:
    tiers = [parse_tolerance(replace(given, value=each)) for each in as_list(given.value)]
    if not 0 < len(tiers) <= MAX_TIERS or tiers != sorted(set(tiers), reverse=True):
        advice = f" is not a list of tiers: give 1 to {MAX_TIERS} bounds, each smaller than the one before, such as "
        raise OptionError(given, advice, Example([1.0, 0.1, 0.01]), ".")
    return tuple(tiers)


@dataclass(frozen=True)
class AbsoluteBound(PointwiseBound):
    """|decoded - source| <= tiers[t], for a reader of tiers 0 to t."""

    option = "abs_error"
    tiers: tuple[float, ...]  # Loosest first.

    @classmethod
    def parse(cls, given: Option) -> Self:
        return cls(_parse_tiers(given))

    def describe(self) -> list[float]:
        return list(self.tiers)

    def tolerance(self, tier: int = -1) -> float:
        return self.tiers[tier]

    def is_valid(self) -> bool:
        return 0 < len(self.tiers) <= MAX_TIERS and all(0 <= each < math.inf for each in self.tiers)

    def measure(self, comparison: "Comparison") -> float:
        return comparison.largest

    def limit(self, tier: int, dtype: np.dtype, magnitude: float) -> float:
        return _before_cast(self.tiers[tier], half_an_ulp(dtype, magnitude))

    def misses(self, comparison: "Comparison", errors: Errors, tier: int) -> NDArray | None:
        if comparison.limits is not None:
            return np.abs(comparison.difference) > np.minimum(comparison.limits, self.tiers[tier], dtype=np.float64)
        return None if errors.of(self) <= self.tiers[tier] else np.abs(comparison.difference) > self.tiers[tier]


@dataclass(frozen=True)
class RangeBound(Bound):
    """A bound given as fractions of the variable's range. It becomes an AbsoluteBound once the range is known."""

    option = "range_rel_error"
    tiers: tuple[float, ...]

    @classmethod
    def parse(cls, given: Option) -> Self:
        tiers = _parse_tiers(given)
        parse_fraction(replace(given, value=max(as_list(given.value))))
        return cls(tiers)

    def describe(self) -> list[float]:
        return list(self.tiers)

    def tolerance(self, tier: int = -1) -> float:
        return self.tiers[tier]

    def measure(self, comparison: "Comparison") -> float:
        raise TypeError("A tile does not know the variable's range. Measure the absolute bound from `resolve`.")

    def placeholder(self, ceiling: float | None) -> AbsoluteBound:
        """Return the loosest absolute bound that this one can become. It stands in until the range is known."""
        most = sys.float_info.max if ceiling is None else ceiling
        return AbsoluteBound(tuple(most if share else 0.0 for share in self.tiers))

    def resolve(self, low: float, high: float, ceiling: AbsoluteBound) -> AbsoluteBound:
        """Return the absolute bound for data that range from `low` to `high`, capped at `ceiling`."""
        span = high - low
        tiers = [share * span if span < math.inf else share * high - share * low for share in self.tiers]
        pairs = zip(tiers, ceiling.tiers, strict=True)
        return AbsoluteBound(tuple(float(min(each, most)) if low < high else 0.0 for each, most in pairs))


@dataclass(frozen=True)
class RelativeBound(PointwiseBound):
    """|decoded - source| <= fraction |source|. The transform then runs on base-2 logarithms."""

    option = "point_rel_error"
    fraction: float

    @classmethod
    def parse(cls, given: Option) -> Self:
        return cls(parse_fraction(given))

    def describe(self) -> float:
        return self.fraction

    def tolerance(self, tier: int = -1) -> float:
        return self.fraction

    @staticmethod
    def _relative_errors(comparison: "Comparison") -> NDArray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.abs(comparison.difference / comparison.source)

    def measure(self, comparison: "Comparison") -> float:
        return float(np.fmax.reduce(self._relative_errors(comparison), axis=None, initial=0))

    def limit(self, tier: int, dtype: np.dtype, magnitude: float) -> float:
        rounding = 1.5 * float(np.finfo(dtype).eps) + 4e-16 * magnitude
        return _before_cast(math.log1p(self.fraction) / math.log(2), rounding)

    def misses(self, comparison: "Comparison", errors: Errors, tier: int) -> NDArray | None:
        most = self.fraction * _RELATIVE_MARGIN
        return None if errors.of(self) < most else self._relative_errors(comparison) >= most
