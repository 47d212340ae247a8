"""Warns where a bound holds, and yet may not do what the user meant."""

import math

import numpy as np

from mgard_dask.coding.bounds.norms import RmsBound
from mgard_dask.coding.bounds.pointwise import AbsoluteBound, RangeBound
from mgard_dask.coding.streams import EXACT
from mgard_dask.conventions.lineage import added_up
from mgard_dask.conventions.validity import UNLIMITED
from mgard_dask.dataset.tables import format_bound
from mgard_dask.errors import Option, warn
from mgard_dask.store.format.manifest import Compressed, Variable
from mgard_dask.store.stats import Stats

_WIDER_RANGE = 4  # New steps may span this many times the range that gave the bound before it counts as too tight.


def _warn_of_invalid_values(entry: Variable, tally: Stats, raw_bytes: int) -> None:
    """Limits that no longer suit the values, as after a change of units, would silently spoil the ratio."""
    if isinstance(entry.array, Compressed) and entry.array.bounds.valid != UNLIMITED and tally.errors:
        missing_bytes = raw_bytes - tally.errors[-1].count * np.dtype(entry.array.data_type).itemsize
        if missing_bytes > raw_bytes / 4 and tally.stored[0, EXACT] > missing_bytes / 8:
            low, high = entry.array.bounds.valid
            warn(
                f"Much of {entry.label!r} lies outside its valid range of {low:g} to {high:g}. Those values are "
                "missing for CF readers, and are stored exactly. If they are data, correct or delete the limits."
            )


def _warn_of_erasure(entry: Variable, array: Compressed, tally: Stats) -> None:
    """A constant meets such a bound. Other bounds beside it keep something of the field."""
    span, tolerances = tally.high - tally.low, array.bounds.tolerances()
    limits = [tolerances.pop(kind.option, math.inf) for kind in (AbsoluteBound, RmsBound)]
    if (
        not (tolerances or array.bounds.varies)
        and min(limits) >= span / 2
        and tally.errors[-1].of(AbsoluteBound) >= span / 4 > 0
    ):
        warn(
            f"The bound of {min(limits):g} erases {entry.label!r}, whose values lie between {tally.low:.4g} and "
            f"{tally.high:.4g}. Give it a bound of its own, or use ",
            Option(RangeBound.option),
            ". `mgard-dask advise` suggests bounds.",
        )


def _warn_of_stale_range(entry: Variable, array: Compressed, tally: Stats) -> None:
    shares = array.settings.range_shares
    if not shares or array.settings.ceiling is not None:
        return
    first, span = array.bounds.absolute_tiers[0] / shares[0], tally.high - tally.low
    if span > _WIDER_RANGE * first:
        bound = f"The bound stays {array.bounds.absolute_tiers[-1]:.4g}, which costs more space than was meant."
        warn(
            f"The new values of {entry.label!r} span {span:.4g}, but its ",
            Option(RangeBound.option),
            " was fixed by the first write, which ",
            f"spanned {first:.4g}. {bound}" if first else "was constant. The variable stays lossless.",
            " For a store that grows, write it anew with ",
            Option(AbsoluteBound.option),
            ".",
        )


def _warn_of_earlier_loss(entry: Variable, array: Compressed) -> None:
    total = added_up(entry.earlier_error, array.bounds.tolerances().get(AbsoluteBound.option, math.inf))
    earlier = f", within {format_bound(entry.earlier_error)}" * (entry.earlier_error < math.inf)
    outcome = f"may now be {format_bound(total)}" if total < math.inf else "has no known bound"
    warn(
        f"{entry.label!r} was compressed with loss before{earlier}. Its error against the original {outcome}. "
        "Compress the original if you still have it."
    )


def warn_of_surprises(entry: Variable, tally: Stats, raw_bytes: int, old: Variable | None) -> None:
    """`tally` is that of the tiles just written, and `old` the stored variable that they were added to."""
    if tally.fills:
        warn(
            f"{entry.label!r} holds {', '.join(f'{fill:g}' for fill in sorted(tally.fills))}, taken for an "
            "undeclared fill value: it is kept exactly and does not count in the range."
        )
    _warn_of_invalid_values(entry, tally, raw_bytes)
    if not isinstance(array := entry.array, Compressed) or not tally.errors:
        return
    # A few added steps may well lie within the bound, as the rain of a dry day does.
    if old is not None:
        _warn_of_stale_range(entry, array, tally)
    elif not array.settings.range_shares:
        _warn_of_erasure(entry, array, tally)
    if entry.earlier_error > (old.earlier_error if old else 0):
        _warn_of_earlier_loss(entry, array)
