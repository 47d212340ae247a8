"""The interface of an error bound, and the parsers of option values that all kinds of bound share."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from mgard_dask.errors import Option, OptionError

if TYPE_CHECKING:
    from mgard_dask.coding.bounds.measure import Comparison

# A user may check a norm by summing in another order, or in float32, and must still find that it holds.
NORM_MARGIN = 1 - 1e-5


class Bias(NamedTuple):
    """Means over the values that are data, weighted by the areas of their cells."""

    error: float
    source: float
    area: float


@dataclass(frozen=True)
class Errors:
    """The measured errors of one or more tiles, keyed by the option that bounds each, such as "abs_error"."""

    count: int = 0  # The number of values that are data, and not NaN, infinite or a fill value.
    measured: dict[str, float] = field(default_factory=dict)
    bias: Bias | None = None  # None where it was not measured, as in tiles of format version 1.

    def of(self, kind: "Bound | type[Bound]") -> float:
        return self.measured.get(kind.option, 0.0)

    def of_part(self, in_use: np.ndarray) -> "Errors":
        """Return what is known of the slices that are still in use. The means of the whole say nothing of a part."""
        return self if in_use.all() else replace(self, bias=None)


class Bound(ABC):
    """One kind of error bound on one variable. Subclasses are frozen dataclasses."""

    option: ClassVar[str]  # The keyword that sets it, and its name in reports.

    @classmethod
    @abstractmethod
    def parse(cls, given: Option) -> Self:
        """Check the value that a user gave. Raises OptionError."""

    @abstractmethod
    def describe(self) -> Any:
        """Return the bound's value in a form that JSON can hold."""

    @abstractmethod
    def tolerance(self, tier: int = -1) -> float:
        """Return the largest error, as `measure` defines it, that the bound allows at this tier."""

    @abstractmethod
    def measure(self, comparison: "Comparison") -> float:
        """The error of one tile, in the sense of this bound."""

    @staticmethod
    def merge(errors: Sequence[float], counts: Sequence[int]) -> float:
        """Combine the errors of several tiles into one, given the number of data values in each tile."""
        return max(errors, default=0.0)

    def is_valid(self) -> bool:
        """Whether the coder can run with this bound. One that comes from a store is untrusted."""
        return 0 < self.tolerance() < math.inf


def as_real(value: Any) -> float | None:
    """The value as a float if it is a number or an array without axes, and otherwise None."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def as_list(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple | set) or np.ndim(value) == 1 else [value]


def parse_tolerance(given: Option) -> float:
    number = as_real(given.value)
    if number is None or not 0 <= number < math.inf:
        raise OptionError(given, " is not a bound: it must be a finite number, 0 or more. 0 is lossless.")
    return number


def parse_fraction(given: Option) -> float:
    """Parse a fraction under 1. A larger one would keep nothing of the field, and is usually meant as a percentage."""
    if (number := parse_tolerance(given)) >= 1:
        raise OptionError(given, " is out of range: it is a fraction under 1. Use 0.01 for 1%.")
    return number


def parse_pair(given: Option, example: str) -> tuple[Any, float]:
    """Parse a (parameter, tolerance) pair. The caller must check the parameter."""
    if not isinstance(given.value, list | tuple) or len(given.value) != 2:
        raise OptionError(given, f" is not a pair. Give {example}.")
    return given.value[0], parse_tolerance(replace(given, value=given.value[1]))
