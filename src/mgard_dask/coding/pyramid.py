"""A tile's levels and subbands: from values to integers, and back.

A band is named by a letter for each axis: a for the even nodes, d for the odd ones, and * for all.
The writer reconstructs with the very calls that the reader makes, so both arrive at the same bits.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bands import Band
from mgard_dask.coding.quantiser import dequantise, quantise, step_code, step_size
from mgard_dask.coding.settings import Geometry, Scheme
from mgard_dask.lifting.steps import Step, split
from mgard_dask.lifting.uniform import uniform_step

_Across = tuple[tuple[int, int], ...]  # Other axes that are still to be transformed, each with its order.
_Part = tuple[slice, ...]
_DEAD_ZONE_ROUNDING = 0.42  # Under a half: a smaller integer saves more bits than its larger error costs.
# Near the norms of the even and odd basis functions, and exact in binary.
_EVEN_GAIN, _ODD_GAIN, _MOST_GAIN = 1.375, 0.8125, 1024.0
_SLAB_VALUES = 1 << 18


def _order_of_splits(geometry: Geometry, scheme: Scheme, level: int) -> tuple[int, ...]:
    axes = geometry.split_axes(level)
    return axes[::-1] if scheme.last_axis_first else axes


def _named(name: str, axis: int, letter: str) -> str:
    return name[:axis] + letter + name[axis + 1 :]


def band_names(geometry: Geometry, scheme: Scheme, level: int) -> list[str]:
    """The bands of a level, in the order of its stream."""
    whole = "*" * len(geometry.owned)
    if level == 0:
        return [whole]
    axes = _order_of_splits(geometry, scheme, level)
    if scheme.closed_loop:  # Details along one axis are not split again along the next.
        words = ["a" * i + "d" + "*" * (len(axes) - 1 - i) for i in reversed(range(len(axes)))]
    else:
        words = ["".join(letters) for letters in itertools.product("ad", repeat=len(axes))][1:]
    return ["".join(word[axes.index(i)] if i in axes else "*" for i in range(len(whole))) for word in words]


def band_shape(shape: Sequence[int], name: str) -> tuple[int, ...]:
    return tuple(n if c == "*" else (n + (c == "a")) // 2 for n, c in zip(shape, name, strict=True))


def _as_slices(values: NDArray, others: int) -> NDArray:
    """A view of the same rank, with all slices along the first axis."""
    slices = math.prod(values.shape[:others])
    return values.reshape(slices, *[1] * (others - 1), *values.shape[others:]) if others else values


def _across_gains(length: int) -> NDArray:
    """By how much the step shrinks at each place of a transformed axis, coarsest coefficients first."""
    gains, gain = np.empty(length), 1.0
    while length > 1:
        gains[(length + 1) // 2 : length] = gain * _ODD_GAIN
        length, gain = (length + 1) // 2, min(gain * _EVEN_GAIN, _MOST_GAIN)
    gains[0] = gain
    return gains


@functools.lru_cache(maxsize=1024)
def _synthesis_norm(order: int, projector: str, centered: bool, depth: int, is_detail: bool) -> float:
    """The norm of the basis function of a node that lies `depth` halvings up, far from the ends."""
    if depth > 6:
        return _synthesis_norm(order, projector, centered, 6, is_detail) * math.sqrt(2) ** (depth - 6)
    squares = []
    for node in range(1 if centered else order):
        values, detail = np.zeros(8 * order + 1), np.zeros(8 * order)
        (detail if is_detail else values)[4 * order + node] = 1
        for _ in range(depth):
            values = uniform_step(2 * len(values) - 1, order, projector, centered).inverse(values, detail, 0)
            detail = np.zeros(len(values) - 1)
        squares.append(math.fsum(values * values))
    return math.sqrt(sum(squares) / len(squares))


class Pyramid:
    def __init__(self, geometry: Geometry, scheme: Scheme, dtype: np.dtype) -> None:
        self.geometry, self.scheme, self.dtype = geometry, scheme, dtype
        self.names = [band_names(geometry, scheme, level) for level in range(geometry.levels + 1)]

    def shapes(self, level: int) -> list[tuple[int, ...]]:
        return [band_shape(self.geometry.shape(level), name) for name in self.names[level]]

    def step(self, axis: int, length: int) -> Step:
        geometry, scheme, i = self.geometry, self.scheme, axis - self.geometry.others
        pinned = (geometry.inner_start[i], geometry.halo[i])
        return uniform_step(length, scheme.order, scheme.projector, scheme.centered, pinned, extrapolate=False)

    def step_across(self, order: int, length: int) -> Step:
        projector = "interpolation" if self.scheme.closed_loop else "dg"
        return uniform_step(length, order, projector, True, extrapolate=False)

    def across(self, level: int) -> _Across:
        return tuple((axis, order) for axis, order in enumerate(self.scheme.across[level]) if order)

    def steps(self, level: int, code: int) -> NDArray:
        """The quantisation step of each slice."""
        steps = np.full(self.geometry.owned[: self.geometry.others], step_size(code))
        for axis, _ in () if self.scheme.closed_loop else self.across(level):
            gains = _across_gains(steps.shape[axis])
            steps /= gains.reshape(-1, *[1] * (steps.ndim - 1 - axis))
        with np.errstate(over="ignore"):
            return steps.astype(self.dtype)

    def _coefficients(self, level: int, bands: Sequence[Band], shape: tuple[int, ...], slab: slice) -> NDArray:
        """The sum over tiers of some slices of a band."""
        others, total = self.geometry.others, None
        for band in bands:
            steps = self.steps(level, band.step_code).reshape(-1)[slab]
            layer = dequantise(_as_slices(band.integers, others)[slab], steps)
            total = layer if total is None else np.add(layer, total, out=layer)
        if total is None:
            return np.zeros(_as_slices(np.broadcast_to(0, shape), others)[slab].shape, self.dtype)
        return total

    def synthesise(
        self, level: int, coarse: NDArray | None, tiers: Sequence[Sequence[Band | None]], out: NDArray | None = None
    ) -> NDArray:
        """The values of `level` from those of the level before, which are used up, and each tier's bands."""
        others, shape, across = self.geometry.others, self.geometry.shape(level), self.across(level)
        if out is None or (out.shape, out.dtype, out.flags.c_contiguous) != (shape, self.dtype, True):
            out = np.empty(shape, self.dtype)
        whole = {} if coarse is None else {"": coarse}
        local = {}
        for index, (name, its_shape) in enumerate(zip(self.names[level], self.shapes(level), strict=True)):
            bands = [band for each in tiers if (band := each[index]) is not None]
            if across and bands:
                coefficients = self._coefficients(level, bands, its_shape, slice(None))
                whole[name] = self._undo_across(coefficients.reshape(its_shape), across)
            else:
                local[name] = bands, its_shape
        # A few slices at a time stay in the cache, and need no fresh memory.
        slices, count = _as_slices(out, others), max(_SLAB_VALUES // math.prod(shape[others:]), 1)
        for start in range(0, len(slices) if others else 1, count):
            slab = slice(start, start + count) if others else slice(None)
            parts = {name: _as_slices(values, others)[slab] for name, values in whole.items()}
            parts |= {name: self._coefficients(level, *each, slab) for name, each in local.items()}
            if level:
                self._assemble(parts, "*" * len(shape), self.axes(level), slices[slab])
            else:
                (slices[slab],) = parts.values()
        return out

    def axes(self, level: int) -> tuple[int, ...]:
        return _order_of_splits(self.geometry, self.scheme, level) if level else ()

    def _assemble(
        self, parts: dict[str, NDArray], name: str, axes: tuple[int, ...], out: NDArray | None = None
    ) -> NDArray:
        if name in parts or not axes:
            return parts.pop(name if name in parts else "")
        even, odd = (self._assemble(parts, _named(name, axes[0], c), axes[1:]) for c in "ad")
        return self.step(axes[0], even.shape[axes[0]] + odd.shape[axes[0]]).inverse(even, odd, axes[0], out)

    def _undo_across(self, values: NDArray, across: _Across) -> NDArray:
        if not across:
            return np.ascontiguousarray(values)
        (axis, order), length = across[0], values.shape[across[0][0]]
        if length == 1:
            return self._undo_across(values, across[1:])
        even, odd = np.split(values, [(length + 1) // 2], axis)
        even, odd = self._undo_across(even, across), self._undo_across(odd, across[1:])
        return self.step_across(order, length).inverse(even, odd, axis)


class Quantisation:
    """One tier of a tile: its bands by level, and the values that a reader will get from them."""

    def __init__(
        self,
        pyramid: Pyramid,
        values: NDArray,
        step: float,
        smoothness: float,
        earlier: "Quantisation | None",
        keep: bool,
    ) -> None:
        """`values` are overwritten. `earlier` is the tier that this one refines, made with `keep`."""
        self._pyramid, self._step, self._smoothness, self._keep = pyramid, step, smoothness, keep
        self._earlier = earlier._totals if earlier else {}
        self._totals: dict[tuple[int, str], NDArray] = {}
        self._bands: dict[tuple[int, str], Band] = {}
        self.values = self._level(pyramid.geometry.levels, values)
        self.bands = [[self._bands[level, name] for name in names] for level, names in enumerate(pyramid.names)]
        self._earlier = {}

    def _halve(
        self,
        step: Step,
        values: NDArray,
        axis: int,
        code_even: Callable[[NDArray], NDArray],
        code_odd: Callable[[NDArray], NDArray],
    ) -> NDArray:
        if self._pyramid.scheme.closed_loop:
            even, odd = split(values, axis)
            even = code_even(even)
            step.predict.add_product(odd, even, axis, -1)
        else:
            even, odd = step.forward(values, axis)
            even = code_even(even)
        return step.inverse(even, code_odd(odd), axis, out=values)

    def _level(self, level: int, values: NDArray) -> NDArray:
        return self._descend(level, "*" * values.ndim, self._pyramid.axes(level), values)

    def _descend(self, level: int, name: str, axes: tuple[int, ...], values: NDArray) -> NDArray:
        if name in self._pyramid.names[level]:
            return self._band(level, name, values)
        if not axes:
            return self._level(level - 1, values)
        even, odd = (functools.partial(self._descend, level, _named(name, axes[0], c), axes[1:]) for c in "ad")
        return self._halve(self._pyramid.step(axes[0], values.shape[axes[0]]), values, axes[0], even, odd)

    def _gain(self, level: int, name: str) -> float:
        geometry, scheme = self._pyramid.geometry, self._pyramid.scheme
        above = geometry.levels - level
        gain = 2.0 ** (-self._smoothness * min(above, max(geometry.levels - 1, 0)))
        if scheme.closed_loop:
            return gain * min(2.0, scheme.growth**above)
        for letter, depth in zip(name[geometry.others :], geometry.depths, strict=True):
            halvings = depth if letter == "*" else above + 1
            gain *= _synthesis_norm(scheme.order, scheme.projector, scheme.centered, halvings, letter == "d")
        return gain * scheme.growth**above

    def _band(self, level: int, name: str, values: NDArray) -> NDArray:
        pyramid = self._pyramid
        code = step_code(self._step / self._gain(level, name))
        steps, earlier = pyramid.steps(level, code), self._earlier.get((level, name))
        rounding = 0.5 if pyramid.scheme.closed_loop else _DEAD_ZONE_ROUNDING
        pieces: list[tuple[_Part, NDArray]] = []
        if self._keep:
            self._totals[level, name] = np.empty_like(values)

        def code_part(across: _Across, part: _Part, block: NDArray) -> NDArray:
            if not across:
                if earlier is not None:
                    block -= earlier[part]
                pieces.append((part, quantise(block, np.asarray(steps[part]), rounding)))
                if earlier is not None:
                    block += earlier[part]
                if self._keep:
                    self._totals[level, name][part] = block
                return block
            (axis, order), length = across[0], block.shape[across[0][0]]
            if length == 1:
                return code_part(across[1:], part, block)
            middle = (length + 1) // 2
            even, odd = ((*part[:axis], half, *part[axis + 1 :]) for half in (slice(middle), slice(middle, length)))
            code_even = functools.partial(code_part, across, even)
            code_odd = functools.partial(code_part, across[1:], odd)
            return self._halve(pyramid.step_across(order, length), block, axis, code_even, code_odd)

        values = code_part(pyramid.across(level), (slice(None),) * pyramid.geometry.others, values)
        integers = pieces[0][1]
        if len(pieces) > 1:
            integers = np.empty(values.shape, integers.dtype)
            for part, piece in pieces:
                integers[part] = piece
        self._bands[level, name] = Band(integers, code)
        pieces.clear()  # The closure refers to itself, and would hold them until a collection.
        return values
