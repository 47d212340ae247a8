"""The settings of the tile coder: a variable's transform scheme, and a tile's geometry.

A tile's last axes are the coarsened ones, which the levels halve. Those before them, such as time, are its "other"
axes.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import NDArray

if TYPE_CHECKING:
    from mgard_dask.coding.mesh.cells import Patch

PROJECTORS = ("dg", "cg", "interpolation")
MESH, MESH_ORDERS = "mesh", (1, 3)  # What the mesh coder has for a projector, and the orders of its splines.
REGRESSION = "regression"  # Interpolation with weights that are fitted to each tile. Only tuning chooses it.
MAX_ORDER = 9
MAX_LEVELS = 16
MAX_TILE_VALUES = 1 << 27
ACROSS_ORDERS = (0, 1, 3)  # The transform along an axis that is not coarsened: none, linear or cubic.

Packing = tuple[float, float]  # The scale_factor and add_offset with which a file held the values.


@dataclass(frozen=True)
class Scheme:
    """The transform of one variable, as tuning chose it."""

    projector: str = "dg"
    order: int = 3
    centered: bool = True
    last_axis_first: bool = False
    across: tuple[tuple[int, ...], ...] = ()  # For each level, the order along each other axis.
    offset: float = 0.0
    # Only the encoder uses these two. `step` is the base quantisation step of an open-loop scheme, as a multiple
    # of the pointwise bound. Each coarser level divides the step by a further factor of `growth`.
    step: float = 3.0
    growth: float = 1.0

    @property
    def closed_loop(self) -> bool:
        """Whether nodes are predicted from already quantised values, which needs a transform with no update step."""
        return self.projector in ("interpolation", MESH, REGRESSION)

    @property
    def stencil(self) -> str:
        return "centered" if self.centered else "element"

    @property
    def is_mesh(self) -> bool:
        return self.projector == MESH

    @property
    def is_fitted(self) -> bool:
        return self.projector == REGRESSION


@dataclass(frozen=True)
class Choices:
    """The transform options that the user gave. Tuning chooses those that are "auto"."""

    projector: str = "dg"
    order: int | str = "auto"
    stencil: str = "auto"

    @property
    def allow_mesh(self) -> bool:
        """Whether nothing was asked for that only the transform along a line has."""
        return self.projector in ("dg", "auto") and self.order == self.stencil == "auto"

    def predictors(self) -> list[list[tuple[int, bool]]]:
        """Return lists of (order, centered). The first holds the starting point, and each other is a path to try."""
        if isinstance(self.order, int):
            can_slide = self.order % 2 == 1 and self.stencil != "element"
            both = can_slide and self.stencil == "auto" and self.order > 1
            return [[(self.order, can_slide)], [(self.order, False)] * both]
        if self.stencil == "element":
            return [[(2, False)], [(1, False)], [(3, False), (4, False)]]
        return [[(3, True)], [(5, True), (7, True)], [(1, True)]]


@dataclass(frozen=True)
class Geometry:
    """One tile's place in the hierarchy of grids."""

    owned: tuple[int, ...]  # The tile's shape without its halo.
    depths: tuple[int, ...]  # How often each coarsened axis is halved.
    inner_start: tuple[bool, ...]  # For each coarsened axis: whether the first node is another tile's halo,
    halo: tuple[bool, ...]  # and whether a halo node follows the owned ones.
    patch: "Patch | None" = field(default=None, compare=False)  # Its cells, which the mesh coder needs.

    @classmethod
    def alone(cls, shape: tuple[int, ...], depths: tuple[int, ...]) -> "Geometry":
        return cls(shape, depths, (False,) * len(depths), (False,) * len(depths))

    @functools.cached_property
    def others(self) -> int:
        return len(self.owned) - len(self.depths)

    @functools.cached_property
    def levels(self) -> int:
        """The number of the finest level."""
        return max(self.depths, default=0)

    def strides(self, level: int) -> tuple[int, ...]:
        return (1,) * self.others + tuple(1 << min(self.levels - level, depth) for depth in self.depths)

    def shape(self, level: int) -> tuple[int, ...]:
        """Return the shape of a level, halo included."""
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


class Beside(NamedTuple):
    """What the encoder is told about a tile's nodes besides their values. Arrays broadcast to the owned shape."""

    areas: NDArray | None = None  # Of the cells, with a mean of 1 over the grid. Without them no total is measured.
    grid_areas: tuple[float, ...] = ()  # By level, the sum of the areas at the nodes of the whole grid.
    limits: NDArray | None = None  # Of an absolute bound that varies.


def depth_of(length: int, levels: int) -> int:
    """Return how often an axis is halved: at most `levels` times, and never to fewer than two nodes."""
    return min(levels, max((length - 1).bit_length() - 1, 0)) if length else 0


def default_levels(lengths: tuple[int, ...]) -> int:
    """Return the number of halvings that brings the longest axis under 24 nodes, clamped to between 3 and 6.

    The format of single buffers depends on this exact rule.
    """
    return min(max((max(lengths, default=1) // 24).bit_length(), 3), 6)


def check_scheme(scheme: Scheme, others: int, levels: int) -> None:
    """Raise ValueError if the coder cannot safely run with this scheme, which may come from an untrusted store."""
    if not math.isfinite(scheme.offset) or not all(0 < each < math.inf for each in (scheme.step, scheme.growth)):
        raise ValueError("its offset, step or growth is negative or not finite")
    if scheme.is_mesh and (scheme.order not in MESH_ORDERS or any(map(any, scheme.across))):
        raise ValueError("its order, or its transforms along other axes, do not suit a mesh")
    if scheme.projector not in (*PROJECTORS, MESH, REGRESSION) or not 1 <= scheme.order <= MAX_ORDER:
        raise ValueError("its projector or its order is unknown")
    if scheme.centered and scheme.order % 2 == 0:
        raise ValueError("its centered predictor has an even order")
    rows_fit = all(len(row) == others and set(row) <= set(ACROSS_ORDERS) for row in scheme.across)
    if len(scheme.across) != levels + 1 or not rows_fit:
        raise ValueError("its transforms along other axes do not fit its shape")
