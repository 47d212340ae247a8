"""Joins tiles along an axis that is not coarsened, and empties their unused slices. No value in use changes.

Only the entropy coding is undone and done again. The result is decoded, and compared bit for bit.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgard_dask.coding.bounds.combined import Bounds, merge_errors
from mgard_dask.coding.decoder import TileDecoder
from mgard_dask.coding.entropy.bands import Band, decode_bands, encode_bands
from mgard_dask.coding.exact.tile import decode_stream, encode_whole, encode_with_region
from mgard_dask.coding.lossless import Exact, encode_exact
from mgard_dask.coding.masks import FIRST_SPECIAL, MAX_PALETTE, Mask, decode_mask, encode_mask
from mgard_dask.coding.mesh.pyramid import pyramid_of
from mgard_dask.coding.parts import Parts, along, band_count, is_flat, with_length
from mgard_dask.coding.pyramid import Pyramid
from mgard_dask.coding.regression.stream import join_stream, split_stream
from mgard_dask.coding.scales import decode_scales, encode_scales
from mgard_dask.coding.settings import Geometry, Packing, Scheme
from mgard_dask.coding.streams import (
    CORRECTIONS,
    EXACT,
    LEVEL_SHIFTS,
    MASK,
    PARTS,
    SCALES,
    SHIFTS,
    Layer,
    Summary,
    level_name,
)
from mgard_dask.errors import StoreError
from mgard_dask.lifting.steps import Step

_COMB = 32  # More than twice the reach of any transform across slices.


class Piece(NamedTuple):
    """A tile to be joined."""

    geometry: Geometry
    layers: Sequence[Layer]
    in_use: NDArray  # For each slice along the axis.
    kept: NDArray  # The slices that stay: at least those that `kept_slices` asks for.


def kept_slices(lengths: Sequence[int], in_use: NDArray, scheme: Scheme, axis: int) -> NDArray:
    """Which slices stay, of a tile with parts of these lengths. A part that is transformed across stays whole."""
    if is_flat(scheme, axis):
        return in_use
    return np.repeat(np.logical_or.reduceat(in_use, np.cumsum([0, *lengths[:-1]])), lengths)


def _needed_by(step: Step, needed: NDArray) -> NDArray:
    """Which even and then odd inputs of an inverse step reach the outputs `needed`. A NaN shows where each one goes."""
    evens, outputs, found = (len(needed) + 1) // 2, np.flatnonzero(needed), np.zeros(len(needed), bool)
    for start, stop in ((0, evens), (evens, len(needed))):
        inputs = np.zeros((len(needed), _COMB))
        inputs[np.arange(start, stop), np.arange(stop - start) % _COMB] = np.nan
        rows, phases = np.nonzero(np.isnan(step.inverse(inputs[:evens], inputs[evens:], 0)[outputs]))
        near = outputs[rows] // 2
        found[start + near + (phases - near + _COMB // 2) % _COMB - _COMB // 2] = True
    return found


def _needed_coefficients(pyramid: Pyramid, order: int, in_use: NDArray) -> NDArray:
    """Along the axis, coarsest first, the coefficients of one part on which the slices in use depend."""
    if not order or len(in_use) == 1 or in_use.all():
        return in_use
    even, odd = np.split(_needed_by(pyramid.step_across(order, len(in_use)), in_use), [(len(in_use) + 1) // 2])
    return np.append(_needed_coefficients(pyramid, order, even), odd)


def _with(shape: Sequence[int], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _lossy_tiers(layers: Sequence[Layer]) -> int:
    return next((tier for tier, layer in enumerate(layers) if layer.summary.lossless), len(layers))


@dataclass
class _Unpacked:
    """The slices of a piece that stay, with their entropy coding undone."""

    parts: Parts
    bands: list[list[NDArray]]  # By lossy tier, in the order of `Parts.codes`.
    listed: list[NDArray]  # By lossy tier, where values are stored exactly,
    exact: list[NDArray]  # and those values.
    mask: Mask
    scales: NDArray
    kept: NDArray  # The piece's slices that these are.
    sections: dict[str, list[bytes]]  # Of the regression coder, by stream and part.


@dataclass(frozen=True)
class Joiner:
    dtype: np.dtype
    scheme: Scheme
    bounds: Bounds
    axis: int
    packing: Packing | None = None

    def _band_streams(self, geometry: Geometry) -> dict[str, list[tuple[int, ...]]]:
        """The shapes of the bands in each stream."""
        pyramid = pyramid_of(geometry, self.scheme, self.dtype)
        shapes = {level_name(level): pyramid.shapes(level) for level in range(geometry.levels + 1)}
        slices = geometry.owned[: geometry.others]
        return shapes | {CORRECTIONS: [geometry.owned], SHIFTS: [slices], LEVEL_SHIFTS: [(*slices, geometry.levels)]}

    def _parts(self, piece: Piece, bands: Sequence[Sequence[Band | None]]) -> Parts:
        summary, geometry = piece.layers[0].summary, piece.geometry
        if stream := piece.layers[0].streams.get(PARTS):
            parts = Parts.read(stream, geometry, self.scheme, self.dtype)
            if parts.axis != self.axis or parts.codes.shape[1] < len(bands):
                raise StoreError("the table of a tile's parts does not fit it")
            return replace(parts, codes=parts.codes[:, : len(bands)])
        codes = np.array([[band.step_code if band else 0 for band in tier] for tier in bands], np.int32)
        columns = (np.array([each]) for each in (geometry.owned[self.axis], summary.single, summary.low, summary.high))
        lengths, singles, lows, highs = columns
        codes = codes.reshape(1, len(bands), band_count(geometry, self.scheme))
        return Parts(self.axis, lengths, singles, lows, highs, codes)

    def _needed(self, piece: Piece, parts: Parts, is_fitted: NDArray) -> list[NDArray]:
        """For each band, the slices that must keep their integers."""
        pyramid = Pyramid(piece.geometry, self.scheme, self.dtype)
        in_use = piece.in_use | is_fitted.repeat(parts.lengths)  # Fitted weights build on every slice.
        if any(layer.summary.refines for layer in piece.layers):  # The exact values build on every slice.
            in_use = np.ones_like(in_use)
        by_order = {
            order: np.concatenate([_needed_coefficients(pyramid, order, in_use[span]) for span in parts.spans])
            for order in {orders[self.axis] for orders in self.scheme.across}
        }
        levels = zip(self.scheme.across, pyramid.names, strict=True)
        return [by_order[orders[self.axis]] for orders, names in levels for _ in names] + [in_use] * 3

    def _unpack(self, piece: Piece) -> _Unpacked:
        geometry, layers, streams = piece.geometry, piece.layers, self._band_streams(piece.geometry)
        lossy, shapes = layers[: _lossy_tiers(layers)], [shape for each in streams.values() for shape in each]
        fitted = map(level_name, range(geometry.levels + 1 if self.scheme.is_fitted and lossy else 0))
        whole_streams = {name: layers[0].streams.get(name, b"") for name in fitted}
        rests = {name: split_stream(stream)[1] for name, stream in whole_streams.items()}
        bands = [
            [band for name, each in streams.items() for band in decode_bands(given.get(name, b""), each)]
            for given in (layer.streams | rests for layer in lossy)
        ]
        parts = self._parts(piece, bands)
        sections = {name: split_stream(stream, len(parts.lengths))[0] for name, stream in whole_streams.items()}
        is_fitted = np.array([any(each[part] for each in sections.values()) for part in range(len(parts.lengths))])
        key, needed = along(self.axis, np.flatnonzero(piece.kept)), self._needed(piece, parts, is_fitted)

        def cut(values: NDArray, needed: NDArray) -> NDArray:
            values[along(self.axis, ~needed)] = 0
            return values[key]

        integers, listed, exact = [], [], []
        for layer, tier in zip(lossy, bands, strict=True):
            whole = (band.integers if band else np.zeros(n, np.int32) for band, n in zip(tier, shapes, strict=True))
            integers.append(list(map(cut, whole, needed)))
            is_listed, values = np.zeros(geometry.owned, bool), np.zeros(geometry.owned, self.dtype)
            if stream := layer.streams.get(EXACT):
                places, found = decode_stream(stream, geometry.owned, self.dtype)
                where = slice(None) if places is None else places
                is_listed.reshape(-1)[where], values.reshape(-1)[where] = True, found
            listed.append(cut(is_listed, needed[-1]))
            exact.append(values[key])
        mask = Mask(np.zeros(geometry.owned, np.uint8), np.zeros(0, self.dtype))
        if stream := layers[0].streams.get(MASK):
            mask = decode_mask(stream, geometry.owned, self.dtype)
        scales = np.ones((1,) * len(geometry.owned), np.float32)
        if stream := layers[0].streams.get(SCALES):
            scales = decode_scales(stream, geometry.owned)
        scales = np.broadcast_to(scales, _with(scales.shape, self.axis, geometry.owned[self.axis]))[key]
        lengths = np.array([piece.kept[span].sum() for span in parts.spans])
        columns = (each[lengths > 0] for each in (lengths, parts.singles, parts.lows, parts.highs, parts.codes))
        sections = {name: list(itertools.compress(each, lengths)) for name, each in sections.items()}
        return _Unpacked(
            Parts(self.axis, *columns),
            integers,
            listed,
            exact,
            Mask(mask.labels[key], mask.palette),
            scales,
            key[-1],
            sections,
        )

    def _joined_parts(self, pieces: Sequence[_Unpacked]) -> Parts:
        names = ("lengths", "singles", "lows", "highs", "codes")
        parts = Parts(self.axis, *(np.concatenate([getattr(each.parts, name) for each in pieces]) for name in names))
        # A band of zeros has no step. It takes another part's, so that equal parts have equal rows.
        some = np.take_along_axis(parts.codes, (parts.codes != 0).argmax(0)[None], 0)
        spans = ((each, span) for each in pieces for span in each.parts.spans)
        for codes, (each, span) in zip(parts.codes, spans, strict=True):
            for tier, bands in enumerate(each.bands):
                is_empty = [not band[along(self.axis, span)].any() for band in bands]
                codes[tier, is_empty] = some[0, tier, is_empty]
        return parts

    def _joined_mask(self, masks: Sequence[Mask]) -> bytes:
        bits = f"u{self.dtype.itemsize}"
        palette = list(dict.fromkeys(entry for mask in masks for entry in mask.palette.view(bits).tolist()))
        if len(palette) > MAX_PALETTE:
            raise StoreError(f"the tiles have more than {MAX_PALETTE} special values")
        labels = []
        for mask in masks:
            special = (FIRST_SPECIAL + palette.index(entry) for entry in mask.palette.view(bits).tolist())
            labels.append(np.array([*range(FIRST_SPECIAL), *special], np.uint8)[mask.labels])
        return encode_mask(Mask(np.concatenate(labels, self.axis), np.array(palette, bits).view(self.dtype)))

    def _joined_scales(self, pieces: Sequence[NDArray]) -> bytes:
        shape = np.broadcast_shapes(*(_with(each.shape, self.axis, 1) for each in pieces))
        spread = [np.broadcast_to(each, _with(shape, self.axis, each.shape[self.axis])) for each in pieces]
        return encode_scales(np.concatenate(spread, self.axis))

    def _lossy_streams(self, pieces: Sequence[_Unpacked], geometry: Geometry, tier: int, codes: NDArray) -> dict:
        stacks = zip(*(each.bands[tier] for each in pieces), strict=True)
        bands = (Band(np.concatenate(stack, self.axis), int(code)) for stack, code in zip(stacks, codes, strict=True))
        streams = {
            name: encode_bands([next(bands) for _ in shapes]) for name, shapes in self._band_streams(geometry).items()
        }
        for name in pieces[0].sections:
            streams[name] = join_stream([section for each in pieces for section in each.sections[name]], streams[name])
        places = np.flatnonzero(listed := np.concatenate([each.listed[tier] for each in pieces], self.axis))
        values = np.concatenate([each.exact[tier] for each in pieces], self.axis).reshape(-1)[places]
        boxed = [encode_with_region(Exact(places, values), listed, self.packing)] if self.bounds.varies else []
        return streams | {EXACT: min([encode_exact(Exact(places, values)), *boxed], key=len)}

    def _levels(self, geometry: Geometry, layers: Sequence[Layer]) -> Iterator[NDArray]:
        """What a reader of these tiers gets at each level."""
        streams = {(tier, name): data for tier, layer in enumerate(layers) for name, data in layer.streams.items()}
        decoder = TileDecoder(self.dtype, geometry, self.scheme, self.bounds, [layer.summary for layer in layers])
        progress = None
        for level in range(geometry.levels + 1):
            values, progress = decoder.decode(level, streams, lambda _, error: error, progress)
            yield values.copy()

    def _finest(self, geometry: Geometry, layers: Sequence[Layer]) -> NDArray:
        return functools.reduce(lambda _, finer: finer, self._levels(geometry, layers))

    def _whole(self, pieces: Sequence[Piece], kept: Sequence[NDArray], guide: NDArray | None) -> bytes:
        """The stream of the lossless tier. With no guide, an unused slice repeats a neighbour, which costs least."""
        values = []
        for piece, slices in zip(pieces, kept, strict=True):
            if guide is None:
                used = np.flatnonzero(piece.in_use)
                slices = used[np.maximum(used.searchsorted(slices, "right") - 1, 0)]
            values.append(self._finest(piece.geometry, piece.layers).take(slices, self.axis))
        return encode_whole(np.concatenate(values, self.axis), guide, self.packing)

    def _check(self, pieces: Sequence[Piece], in_use: NDArray, geometry: Geometry, layers: Sequence[Layer]) -> None:
        for tiers in range(1, min(_lossy_tiers(layers) + 1, len(layers)) + 1):
            before = [self._levels(piece.geometry, piece.layers[:tiers]) for piece in pieces]
            for new, *old in zip(self._levels(geometry, layers[:tiers]), *before, strict=True):
                used = [each.compress(piece.in_use, self.axis) for each, piece in zip(old, pieces, strict=True)]
                if new.compress(in_use, self.axis).tobytes() != np.concatenate(used, self.axis).tobytes():
                    raise StoreError("the joined tile would not give the same values")

    def join(self, pieces: Sequence[Piece]) -> Sequence[Layer]:
        """In each tier the pieces must all be lossy, all be lossless, or all refine the tier before."""
        if len(pieces) == 1 and pieces[0].in_use.all():
            return pieces[0].layers
        unpacked, lossy = list(map(self._unpack, pieces)), _lossy_tiers(pieces[0].layers)
        parts, layers = self._joined_parts(unpacked), list[Layer]()
        geometry = with_length(pieces[0].geometry, self.axis, int(parts.lengths.sum()))
        for tier, olds in enumerate(zip(*(piece.layers for piece in pieces), strict=True)):
            first = olds[0]
            pairs = zip(olds, pieces, strict=True)
            errors = merge_errors([old.summary.errors.of_part(piece.in_use) for old, piece in pairs])
            errors = replace(errors, count=min(errors.count, math.prod(geometry.owned)))
            single, low, high = bool(parts.singles.all()), float(parts.lows.min()), float(parts.highs.max())
            summary = Summary(tier >= lossy, single and tier < lossy, low, high, errors, first.summary.refines)
            streams = self._lossy_streams(unpacked, geometry, tier, parts.codes[0, tier]) if tier < lossy else {}
            if tier == lossy:
                guide = self._finest(geometry, layers) if summary.refines else None
                streams[EXACT] = self._whole(pieces, [each.kept for each in unpacked], guide)
            if tier == 0:
                streams[MASK] = self._joined_mask([each.mask for each in unpacked]) if lossy else b""
                streams[SCALES] = self._joined_scales([each.scales for each in unpacked]) if lossy else b""
                streams[PARTS] = parts.to_bytes(self.dtype) if len(parts.lengths) > 1 else b""
            layers.append(Layer(summary, streams))
        in_use = np.concatenate([piece.in_use[each.kept] for piece, each in zip(pieces, unpacked, strict=True)])
        del unpacked
        self._check(pieces, in_use, geometry, layers)
        return layers
