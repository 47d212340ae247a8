"""The edits that write a lossless array's new chunks beside it. Those take their places after the commit."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mgard_dask.parallel.edits import Edit, Run
from mgard_dask.parallel.graphs import over_chunks
from mgard_dask.parallel.source import Source
from mgard_dask.parallel.tasks import Call, Work
from mgard_dask.store.chunks import LazyPlain, blank_chunk, read_chunk
from mgard_dask.store.fetching import Damage
from mgard_dask.store.format import lossless, runs
from mgard_dask.store.format.manifest import Plain, with_checksums
from mgard_dask.store.format.tiling import Index
from mgard_dask.store.objects import Objects
from mgard_dask.store.stats import Stats, merge_stats
from mgard_dask.store.transaction import Claim
from mgard_dask.store.writing import write_chunk


@dataclass(frozen=True)
class ReplaceChunks(Edit):
    """Writes new values for some steps. Its statistics have the checksums of the new part of each chunk."""

    axis: int
    steps: NDArray  # Ascending.

    def placed(self, array: Plain, reserved: int) -> Self:
        return replace(self, output=self.draft(array))

    def draft(self, array: Plain) -> Plain:
        array = runs.open_along(array, self.axis)
        filled = runs.spliced(runs.runs_of(array, self.axis), runs.spans_of(self.steps), 0)
        return runs.with_runs(array, self.axis, filled)

    def claimed(self, claim: Claim, number: int) -> Self:
        return replace(self, output=claim.staging_array(self.output, number))

    def _within(self, index: Index) -> tuple:
        """Return the key of the part of a chunk that is new."""
        span = lossless.region(self.output, index)[self.axis]
        first, last = self.steps.searchsorted([span.start, span.stop])
        return (*[slice(None)] * self.axis, self.steps[first:last] - span.start)

    def _shape(self, index: Index) -> list[int]:
        return [part.stop - part.start for part in lossless.region(self.output, index)]

    def _write(self, claim: Claim, numbers: NDArray, block: Index, values: NDArray) -> Stats:
        index = (*block[: self.axis], int(numbers[block[self.axis]]), *block[self.axis + 1 :])
        chunk = blank_chunk(self.output, self._shape(index))
        if chunk[self._within(index)].shape != values.shape:
            raise ValueError(f"The source gave a block of shape {values.shape}. Correct its Dask chunks.")
        chunk[self._within(index)] = values
        # Once the claim is gone, the commit tells whether this is a repeat of work that is done.
        stats = write_chunk(claim, self.output, None, index, chunk) if claim.is_held() else Stats()
        stats.checksums[index] = lossless.values_checksum(chunk[self._within(index)])
        return stats

    def work(self, run: Run, source: Source) -> Work:
        numbers, firsts = np.unique(self.steps // self.output.chunks[self.axis], return_index=True)
        edges = lossless.edges(self.output)
        edges[self.axis] = np.append(firsts, len(self.steps))
        blocks = list(itertools.product(*(range(len(each) - 1) for each in edges)))
        return over_chunks(self.output, source, blocks, Call(self._write, run.claim, numbers), merge_stats, edges)

    def _is_in(self, objects: Objects, array: Plain, stats: Stats) -> bool:
        try:
            return self.draft(array) == array and all(
                lossless.values_checksum(read_chunk(objects, array, index)[self._within(index)]) == checksum
                for index, checksum in stats.checksums.items()
            )
        except Damage:  # Writing the steps again is how that is mended.
            return False

    def applied(self, claim: Claim, array: Plain, stats: Stats) -> Plain:
        """Chunks that also hold other steps are completed from the array as it is now."""
        if self._is_in(claim.objects, array, stats):
            return array
        if not claim.is_held():
            raise claim.stopped()
        found = dict(stats.checksums)
        for index in stats.checksums:
            new = self._within(index)
            if len(new[-1]) < self._shape(index)[self.axis]:
                chunk = read_chunk(claim.objects, array, index).copy()
                chunk[new] = read_chunk(claim.objects, self.output, index)[new]
                found |= write_chunk(claim, self.output, None, index, chunk).checksums
        return with_checksums(replace(self.draft(array), staged=self.output.node if found else ""), found, array)


@dataclass(frozen=True)
class MoveChunks(ReplaceChunks):
    """Leaves only the steps of `spans`, in their order. `steps` are the places whose chunks that changes."""

    spans: list[runs.Span]

    @classmethod
    def plan(cls, objects: Objects, array: Plain, axis: int, spans: list[runs.Span]) -> tuple[Self, Source]:
        kept, chunk = np.concatenate([np.arange(*span) for span in spans]), array.chunks[axis]
        places = np.arange(len(kept))
        is_moved = kept != places
        is_moved[-1] |= len(kept) < array.shape[axis] and len(kept) % chunk > 0  # The last chunk has become shorter.
        rewritten = np.flatnonzero(np.isin(places // chunk, places[is_moved] // chunk))
        return cls(axis, rewritten, spans), Source(LazyPlain(objects, array, axis, kept[rewritten]))

    def draft(self, array: Plain) -> Plain:
        return runs.with_runs(array, self.axis, runs.taken(runs.runs_of(array, self.axis), self.spans))

    def _is_in(self, objects: Objects, array: Plain, stats: Stats) -> bool:
        return False  # The store is not shared, so `array` is always the one that the edit was planned for.
