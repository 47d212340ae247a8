"""Plans the removal and reordering of steps. Compressed steps move by a change of their runs alone."""

from collections.abc import Mapping

from mgard_dask.dataset.steps import Axis
from mgard_dask.parallel.change import Change
from mgard_dask.parallel.edits import Edit
from mgard_dask.parallel.staging import MoveChunks
from mgard_dask.store.format import runs
from mgard_dask.store.format.manifest import Manifest, Plain, with_arrays
from mgard_dask.store.target import Target

# By node, an axis and the steps that it is to have, in their new order.
Moves = Mapping[str, tuple[int, list[runs.Span]]]


def moves_along(axis: Axis, spans: list[runs.Span]) -> Moves:
    return {entry.array.node: (entry.dims.index(axis.dim), spans) for entry in axis.entries}


def plan_moves(target: Target, draft: Manifest, moves: Moves) -> Change:
    """`draft` adds nothing to the target's manifest. Shards that hold no step afterwards are deleted."""
    draft.refuse_to_change(moves)
    arrays, edits, sources = [], dict[str, Edit](), {}
    for array in (entry.array for entry in draft.variables):
        if isinstance(array, Plain):
            if array.node in moves:
                edits[array.node], sources[array.node] = MoveChunks.plan(target.objects, array, *moves[array.node])
            continue
        if array.node in moves:
            axis, spans = moves[array.node]
            array = runs.with_runs(array, axis, runs.taken(runs.runs_of(array, axis), spans))
        arrays.append(runs.pruned(array))
    draft = with_arrays(draft, arrays)
    after, before = draft.arrays(), (entry.array for entry in target.manifest.variables)
    unused = [array.node for array in before if array.node in moves or after.get(array.node) != array]
    return Change(target, draft, edits, sources, unused=unused, label="Compacting")
