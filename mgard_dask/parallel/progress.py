"""Tells an observer, in the process that started a job, of each tile that is done anywhere."""

import contextlib
import contextvars
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Protocol

from mgard_dask.parallel.source import active_client
from mgard_dask.parallel.tasks import unique
from mgard_dask.store.format.tiling import Index, Tiling


class Observer(Protocol):
    def begin(self, label: str, tiles: int, nbytes: int) -> None: ...

    def advance(self, nbytes: int) -> None:
        """One more tile is done. Called from any thread, and again if a task is repeated."""


_current: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)
_listening: dict[str, Observer] = {}


@contextlib.contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    token = _current.set(observer)
    try:
        yield
    finally:
        _current.reset(token)


class Stage:
    """One pass over tiles. Its tasks carry the topic, and give it to `notify`."""

    def __init__(self, label: str) -> None:
        self._label, self._observer = label, _current.get()
        self.topic = unique("progress") if self._observer else None
        self.tiles = self.nbytes = 0

    def expect(self, tiling: Tiling, shards: Sequence[Index], itemsize: int = 0) -> None:
        """Count the tiles of these shards, and their bytes, towards the total."""
        if self.topic is None:
            return
        for ranges in map(tiling.tile_ranges, shards):
            lengths = (tiling.edge(axis, span.stop) - tiling.edge(axis, span.start) for axis, span in enumerate(ranges))
            self.tiles += math.prod(map(len, ranges))
            self.nbytes += math.prod(lengths) * itemsize

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        observer, client = self._observer, active_client()
        if observer is None or self.topic is None or not self.tiles:
            yield
            return
        observer.begin(self._label, self.tiles, self.nbytes)
        _listening[self.topic] = observer
        if client is not None:
            client.subscribe_topic(self.topic, lambda event: observer.advance(event[1]))
        try:
            yield
        finally:
            del _listening[self.topic]
            if client is not None and client.status == "running":
                client.unsubscribe_topic(self.topic)


def notify(topic: str | None, nbytes: int) -> None:
    if topic in _listening:
        _listening[topic].advance(nbytes)
    elif topic is not None and "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # Not on a worker.
            sys.modules["distributed"].get_worker().log_event(topic, nbytes)
