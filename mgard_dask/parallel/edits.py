"""What a change can do to one array: write its blocks, replace steps, or join its tiles.

A block is a shard of a compressed array, or a chunk of a lossless one. `staging.py` has the edits that cannot write
their chunks in place.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

from mgard_dask.errors import StoreError
from mgard_dask.parallel.graphs import in_batches, over_chunks, over_tiles
from mgard_dask.parallel.progress import Stage, notify
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import Call, Deferred, Work
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Compressed, Plain, expected_checksum
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.joining import Joining, Row, write_joined
from mgard_dask.store.stats import Stats, merge_stats, with_written
from mgard_dask.store.transaction import Claim, announced
from mgard_dask.store.writing import WrittenTile, write_chunk, write_shard, write_tile


def _with_announced(function: Callable[..., Any], claim: Claim, node: str, *rest: Any) -> Any:
    if (array := announced(claim).arrays().get(node)) is None:
        raise claim.stopped()
    return function(claim, array, *rest)


class Run(NamedTuple):
    """What the tasks of one change have in common."""

    claim: Claim
    stage: Stage
    prepass: Deferred | None  # The task that tunes the arrays and announces them, if that has not run yet.

    def call(self, function: Callable[..., Any], array: Plain | Compressed, *arguments: Any) -> Call:
        """Bind the claim, the array as it will be once it is tuned, and further arguments."""
        if isinstance(array, Compressed) and not array.is_tuned:
            return Call(_with_announced, function, self.claim, array.node, *arguments)
        return Call(function, self.claim, array, *arguments)


@dataclass(frozen=True)
class Edit(ABC):
    """The executor calls the methods in this order. Each `array` is the one in the latest manifest, as updated."""

    # These are known once the edit is placed.
    output: Any = field(default=None, kw_only=True)  # The array that the tasks write to,
    blocks: Sequence[Index] = field(default=(), kw_only=True)  # those of its blocks that they write in place,
    end_slot: int | None = field(default=None, kw_only=True)  # and the end of the slots that they need reserved.

    def placed(self, array: Any, reserved: int) -> Self:
        """Decide where the tasks write. Other jobs have the slots before `reserved`."""
        return replace(self, output=array)

    def draft(self, array: Any) -> Plain | Compressed:
        """Return the array as it will be, apart from its checksums."""
        return self.output

    def claimed(self, claim: Claim, number: int) -> Self:
        """Do what must come before the tasks. No other edit of the change has this `number`."""
        return self

    def work(self, run: Run, source: Source) -> Work:
        """Return tasks that each give `Stats`."""
        steps = run.call(write_tile, self.output), run.call(write_shard, self.output)
        return over_tiles(self.output, source, self.blocks, *steps, run.stage, halo=True, after=run.prepass)

    @abstractmethod
    def applied(self, claim: Claim, array: Any, stats: Stats) -> Plain | Compressed:
        """Return the array with what the tasks wrote. It may have that already, since a commit can run twice."""


@dataclass(frozen=True)
class WriteBlocks(Edit):
    """Writes blocks of an array that is new, longer or damaged."""

    kept: Plain | Compressed | None = None  # The array as the store has it.
    done: Stats = field(default_factory=Stats)  # Of the blocks that an earlier run has written.

    def work(self, run: Run, source: Source) -> Work:
        if isinstance(self.output, Compressed):
            return super().work(run, source)
        write = Call(write_chunk, run.claim, self.output, self.kept if source.start else None)
        return over_chunks(self.output, source, self.blocks, write, merge_stats)

    def applied(self, claim: Claim, array: Any, stats: Stats) -> Plain | Compressed:
        return with_written(array, stats, self.kept)


@dataclass(frozen=True)
class ReplaceTiles(Edit):
    """Writes new values for some steps of a compressed array to slots of their own. No neighbour is decoded."""

    axis: int
    steps: NDArray  # Ascending.

    def placed(self, array: Compressed, reserved: int) -> Self:
        tiling = runs.open_along(array, self.axis).tiling
        place = tiling.axes.index(self.axis)
        slot = -(-max(tiling.free_slot(place), reserved) // tiling.shard[place]) * tiling.shard[place]
        tiling = tiling.with_segments(place, [(slot, len(self.steps))])
        output = replace(array, tiling=tiling, runs=(), checksums="")
        return replace(self, output=output, blocks=list(tiling.shards()), end_slot=tiling.free_slot(place))

    def draft(self, array: Compressed) -> Compressed:
        array = runs.open_along(array, self.axis)
        place = array.tiling.axes.index(self.axis)
        (segment,) = self.output.tiling.placed(place)
        address = segment[0] * array.tiling.tile[place]
        spliced = runs.spliced(runs.runs_of(array, self.axis), runs.spans_of(self.steps), address)
        return runs.with_segments(array, self.axis, {*array.tiling.placed(place), segment}, spliced)

    def applied(self, claim: Claim, array: Compressed, stats: Stats) -> Compressed:
        if not self.output.bounds.implies(array.bounds):
            raise StoreError(
                f"Another job has changed the bounds or the missing values of {array.node} in {claim.objects.name}. "
                "Run this one again."
            )
        shards = set(array.tiling.shards())
        if all(i in shards and expected_checksum(array, i) == checksum for i, checksum in stats.checksums.items()):
            return array
        return with_written(self.draft(array), stats, runs.open_along(array, self.axis))


def _join(claim: Claim, old: Compressed, new: Compressed, topic: str, rows: list[Row], tile: Index) -> WrittenTile:
    written = write_joined(claim, old, new, rows, tile)
    notify(topic, 0)
    return written


@dataclass(frozen=True)
class JoinTiles(Edit):
    joining: Joining

    def placed(self, array: Compressed, reserved: int) -> Self:
        return replace(self, output=self.joining.new, blocks=self.joining.shards())

    def work(self, run: Run, source: Source) -> Work:
        joining, tiling, finish = self.joining, self.output.tiling, run.call(write_shard, self.output)

        def task(tile: Index) -> Deferred:
            rows = joining.groups[tiling.slot(tile)[joining.new.joined_axis or 0]]
            return Call(_join, run.claim, joining.old, joining.new, run.stage.topic, rows, tile).on()

        def build(batch: Sequence[Index]) -> list[Deferred]:
            return [finish.on(list(map(task, tiling.tiles_in(shard)))) for shard in batch]

        run.stage.expect(tiling, self.blocks)
        return in_batches(self.blocks, math.prod(tiling.shard), build)

    def applied(self, claim: Claim, array: Compressed, stats: Stats) -> Compressed:
        return with_written(self.output, stats, array)
