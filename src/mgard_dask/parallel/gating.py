"""Makes an array's reads wait for another task.

Dask's own `bind` is meant for this, but loses dependencies in graphs that hold a rechunk.
"""

from typing import Any

import dask
import dask.array as da
from dask._task_spec import convert_legacy_graph
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from mgard_dask.parallel.source import unique


def _first(value: Any, _: Any) -> Any:
    return value


def read_after(array: da.Array, gate: Any) -> da.Array:
    """A copy under other keys, so that a pass made before the gate does not keep its chunks for this one."""
    graph = convert_legacy_graph(dict(array.__dask_optimize__(array.dask, array.__dask_keys__())))
    suffix = unique("later")
    outputs = set(dask.core.flatten(array.__dask_keys__()))
    keys = {
        key: (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"
        for key, node in graph.items()
        if key in outputs or not isinstance(node, DataNode)
    }
    copy = {}
    for key, node in graph.items():
        renamed = {each: keys[each] for each in node.dependencies if each in keys}
        if key not in keys:
            copy[key] = node
        elif renamed:
            copy[keys[key]] = node.substitute(renamed, key=keys[key])
        else:
            copy[keys[key]] = Task(keys[key], _first, node, TaskRef(gate.key))
    name = f"{array.name}-{suffix}"
    return da.Array(HighLevelGraph.from_collections(name, copy, [gate]), name, array.chunks, meta=array._meta)
