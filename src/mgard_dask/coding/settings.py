"""What the tile coder is told. Tiles have their other axes first and their coarsened axes last."""

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

PROJECTORS = ("dg", "cg", "interpolation")
MAX_ORDER = 9
MAX_LEVELS = 16
MAX_TIERS = 8
MAX_EXACT = 16
MAX_SMOOTHNESS = 1.5  # The multilevel norm is equivalent to the Sobolev norm below this index only.
MAX_TILE_VALUES = 1 << 27
ACROSS_ORDERS = (0, 1, 3)  # Along another axis: no transform, a linear one or a cubic one.


@dataclass(frozen=True)
class Bounds:
    """What must hold for the values read back."""

    absolute: tuple[float, ...] = ()  # One for each tier, loosest first.
    relative: float | None = None
    rms: float | None = None
    sobolev: tuple[float, float] | None = None  # s, tolerance
    mean: float | None = None
    exact: tuple[float, ...] = ()  # Data values that come back as they are.
    fill: tuple[float, ...] = ()  # Declared markers of missing data, which come back as they are too.

    @property
    def tiers(self) -> int:
        return max(len(self.absolute), 1)

    @property
    def knee(self) -> float | None:
        """The magnitude above which the absolute bound is tighter than the relative one."""
        return self.absolute[0] / self.relative if self.relative and self.absolute else None


@dataclass(frozen=True)
class Scheme:
    """The transform of one variable, as tuning chose it."""

    projector: str = "dg"
    order: int = 3
    centered: bool = True
    last_axis_first: bool = False
    across: tuple[tuple[int, ...], ...] = ()  # For each level, the order along each other axis.
    offset: float = 0.0
    # Only writers use these two: the finest step of an open loop, in bounds, and by how much each
    # coarser level is quantised more finely.
    step: float = 3.0
    growth: float = 1.0

    @property
    def closed_loop(self) -> bool:
        return self.projector == "interpolation"


@dataclass(frozen=True)
class Geometry:
    """One tile's place in the hierarchy of grids."""

    owned: tuple[int, ...]
    depths: tuple[int, ...]  # How often each coarsened axis is halved.
    inner_start: tuple[bool, ...]  # For each coarsened axis: whether the first node is another tile's halo,
    halo: tuple[bool, ...]  # and whether a halo node follows the owned ones.

    @classmethod
    def alone(cls, shape: tuple[int, ...], depths: tuple[int, ...]) -> "Geometry":
        return cls(shape, depths, (False,) * len(depths), (False,) * len(depths))

    @property
    def others(self) -> int:
        return len(self.owned) - len(self.depths)

    @property
    def levels(self) -> int:
        """The number of the finest level."""
        return max(self.depths, default=0)

    def strides(self, level: int) -> tuple[int, ...]:
        return (1,) * self.others + tuple(1 << min(self.levels - level, depth) for depth in self.depths)

    def shape(self, level: int) -> tuple[int, ...]:
        """The nodes of a level, halo included."""
        return self._shapes[level]

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        halo = (False,) * self.others + self.halo
        return [
            tuple(-(-n // s) + h for n, s, h in zip(self.owned, self.strides(level), halo, strict=True))
            for level in range(self.levels + 1)
        ]

    def owned_part(self, level: int) -> tuple[slice, ...]:
        return tuple(slice(-(-n // s)) for n, s in zip(self.owned, self.strides(level), strict=True))

    def split_axes(self, level: int) -> tuple[int, ...]:
        """The axes along which `level` has nodes that the level before it lacks."""
        return tuple(self.others + i for i, depth in enumerate(self.depths) if self.levels - level < depth)


def depth_of(length: int, levels: int) -> int:
    """How often an axis is halved: it stops at two nodes."""
    return min(levels, max((length - 1).bit_length() - 1, 0)) if length else 0


def default_levels(lengths: tuple[int, ...]) -> int:
    """Brings the longest axis under 24 nodes, in 3 to 6 levels. Single buffers rely on this very rule."""
    return min(max((max(lengths, default=1) // 24).bit_length(), 3), 6)


def as_real(value: Any) -> float | None:
    """A number, also from an array without axes. None for anything else."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def check_bound(option: str, value: Any) -> float:
    number = as_real(value)
    if number is None or not 0 <= number < math.inf:
        raise ValueError(f"{option}={value!r} is not a bound: it must be a finite number, 0 or more. 0 is lossless.")
    return number


def check_fraction(option: str, value: Any) -> float:
    if (number := check_bound(option, value)) >= 1:
        raise ValueError(f"{option}={value!r} is out of range: it is a fraction under 1. Use 0.01 for 1%.")
    return number


def check_choice(option: str, value: Any, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{option}={value!r} is unknown: use {', '.join(map(repr, allowed))}.")


def check_settings(scheme: Scheme, bounds: Bounds, others: int, levels: int) -> None:
    """Raises ValueError for settings, read from anywhere, that the coder must not be run with."""
    norms = [bounds.relative, bounds.rms, bounds.mean, bounds.sobolev[1] if bounds.sobolev else None]
    positive = [scheme.step, scheme.growth, *(bound for bound in norms if bound is not None)]
    finite = [
        *positive,
        *bounds.absolute,
        scheme.offset,
        *bounds.exact,
        *bounds.fill,
        *(bounds.sobolev or ()),
    ]
    if not all(map(math.isfinite, finite)) or min(positive) <= 0 or min(bounds.absolute, default=0) < 0:
        raise ValueError("a bound is negative or not finite")
    if bounds.tiers > MAX_TIERS or max(len(bounds.exact), len(bounds.fill)) > MAX_EXACT:
        raise ValueError(f"it has more than {MAX_TIERS} tiers, or more than {MAX_EXACT} exact or fill values")
    if bounds.sobolev and abs(bounds.sobolev[0]) >= MAX_SMOOTHNESS:
        raise ValueError("its Sobolev index is out of range")
    if scheme.projector not in PROJECTORS or not 1 <= scheme.order <= MAX_ORDER:
        raise ValueError("its projector or its order is unknown")
    if scheme.centered and scheme.order % 2 == 0:
        raise ValueError("its centered predictor has an even order")
    rows_fit = all(len(row) == others and set(row) <= set(ACROSS_ORDERS) for row in scheme.across)
    if len(scheme.across) != levels + 1 or not rows_fit:
        raise ValueError("its transforms along other axes do not fit its shape")
