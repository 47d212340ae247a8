"""Chooses a variable's scheme by compressing a small sample in several ways."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.encoder import encode_tile
from mgard_dask.coding.layers import level_name
from mgard_dask.coding.render import to_logarithm
from mgard_dask.coding.settings import ACROSS_ORDERS, Bounds, Geometry, Scheme
from mgard_dask.coding.special import present

_PREDICTORS = ((3, True), (5, True), (7, True), (1, False), (2, False))
_FEWEST_VALUES, _MOST_VALUES = 1 << 16, 1 << 19
_WINDOWS = 2


@dataclass(frozen=True)
class Choices:
    """What the user has fixed; "auto" leaves it to tuning."""

    projector: str = "dg"
    order: int | str = "auto"
    stencil: str = "auto"

    def predictors(self) -> list[tuple[int, bool]]:
        if isinstance(self.order, int):
            options = [(self.order, True)] * (self.order % 2) + [(self.order, False)]
            return [each for each in options if self._allows(each)][: 1 if self.order == 1 else 2]
        spare = (3, False) if self.stencil == "element" else (1, True)
        return [each for each in _PREDICTORS if self._allows(each)] + [spare] * (self.stencil != "auto")

    def _allows(self, predictor: tuple[int, bool]) -> bool:
        return self.stencil in ("auto", "centered" if predictor[1] else "element")


def sample_windows(shape: Sequence[int], tile: Sequence[int], others: int) -> list[tuple[slice, ...]]:
    """Where to take the sample. It depends on shapes alone, so that any chunking gives the same bytes."""
    budget = min(max(math.prod(shape) // 128, _FEWEST_VALUES), _MOST_VALUES)
    lengths = [min(n, t) for n, t in zip(shape, tile, strict=True)]
    if math.prod(shape) <= budget:
        return [tuple(slice(0, n) for n in lengths)]
    while math.prod(lengths) > budget // _WINDOWS:
        # Other axes stay some 8 times shorter than coarsened ones; those end on a coarse node.
        axis = max(range(len(shape)), key=lambda i: lengths[i] * (8 if i < others else 1))
        lengths[axis] = (
            (lengths[axis] + 1) // 2
            if axis < others
            else (lengths[axis] * 3 // 4 - 1) // 8 * 8 + 1
            if lengths[axis] > 24
            else lengths[axis] - 1
        )
    windows = []
    for window in range(_WINDOWS):
        # One window towards the middle and one further out, since few fields are alike all over.
        shares = [(0.5, 0.15)[window] if axis % 2 == others % 2 else (0.3, 0.8)[window] for axis in range(len(shape))]
        starts = [int(share * (n - length)) for share, n, length in zip(shares, shape, lengths, strict=True)]
        starts[:others] = [
            start // t * t if t < n else start for start, t, n in zip(starts[:others], tile, shape, strict=False)
        ]
        windows.append(tuple(slice(start, start + length) for start, length in zip(starts, lengths, strict=True)))
    return windows


def _offset(samples: Sequence[NDArray], bounds: Bounds) -> float:
    data = np.concatenate([sample[present(sample, bounds.fill)][::7] for sample in samples])
    if bounds.relative is not None:
        data = to_logarithm(data, bounds.knee)
    data = data[np.abs(data) < 1e30]
    return float(np.float32(np.median(data))) if data.size else 0.0


def tune(samples: Sequence[NDArray], depths: tuple[int, ...], bounds: Bounds, choices: Choices) -> Scheme:
    others, levels = samples[0].ndim - len(depths), max(depths, default=0)
    pointwise = bool(bounds.absolute) or bounds.relative is not None
    trial_bounds = dataclasses.replace(
        bounds,
        absolute=tuple(filter(None, bounds.absolute))[-1:] or bounds.absolute[-1:],
        mean=None if pointwise else bounds.mean,
    )
    known: dict[Scheme, Counter[str]] = {}

    def sizes(scheme: Scheme) -> Counter[str]:
        if scheme not in known:
            known[scheme] = Counter()
            for sample in samples:
                (layer,), _ = encode_tile(sample, Geometry.alone(sample.shape, depths), scheme, trial_bounds)
                known[scheme].update({name: len(stream) for name, stream in layer.streams.items()})
        return known[scheme]

    def smallest(schemes: Iterable[Scheme]) -> Scheme:
        options = list(dict.fromkeys(schemes))
        return options[0] if len(options) == 1 else min(options, key=lambda scheme: sizes(scheme).total())

    def tune_across(scheme: Scheme, axis: int) -> Scheme:
        def with_orders(orders: Iterable[int]) -> Scheme:
            rows = zip(scheme.across, orders, strict=True)
            return dataclasses.replace(
                scheme, across=tuple((*row[:axis], order, *row[axis + 1 :]) for row, order in rows)
            )

        uniform = {
            order: with_orders([order] * (levels + 1)) for order in ACROSS_ORDERS if order < samples[0].shape[axis]
        }
        if len(uniform) == 1:
            return scheme
        mixed = [
            min(uniform, key=lambda order: sizes(uniform[order])[level_name(level)]) for level in range(levels + 1)
        ]
        return smallest([*uniform.values(), with_orders(mixed)])

    def tune_projector(projector: str) -> Scheme:
        predictors = choices.predictors()
        scheme = Scheme(projector, *predictors[0], across=((0,) * others,) * (levels + 1), offset=offset)
        for axis in range(others):
            scheme = tune_across(scheme, axis)
        scheme = smallest(dataclasses.replace(scheme, order=order, centered=centered) for order, centered in predictors)
        if scheme.closed_loop:
            return smallest([scheme, dataclasses.replace(scheme, last_axis_first=len(depths) > 1)])
        if pointwise:
            scheme = smallest(dataclasses.replace(scheme, step=step) for step in (2.5, 2.0, 3.2, 4.2))
        return scheme

    offset = _offset(samples, bounds)
    return smallest(
        map(tune_projector, ("dg", "interpolation") if choices.projector == "auto" else (choices.projector,))
    )
