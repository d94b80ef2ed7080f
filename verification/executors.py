"""Maps work over chunks of paths, here or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

Outcome = TypeVar("Outcome")

# Told the share of the current study that is done, by whoever shows progress.
on_progress: ContextVar[Callable[[float], None] | None] = ContextVar("on_progress", default=None)


class _Portable(Generic[Outcome]):
    """Work that survives the standard pickler even when it holds lambdas."""

    def __init__(self, work: Callable[[slice], Outcome]) -> None:
        self._work = work

    def __call__(self, start: int, stop: int) -> Outcome:
        with np.errstate(all="ignore"):
            return self._work(slice(start, stop))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (cloudpickle.dumps(self._work),)


def _unpack(packed: bytes) -> _Portable[Any]:
    return _Portable(cloudpickle.loads(packed))


def map_chunks(
    work: Callable[[slice], Outcome], paths: int, width: int, executor: Executor | None
) -> Iterator[Outcome]:
    """Outcomes in the order of the paths. The chunks are the same whoever runs them."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r:.60}; "
            "for Dask, pass client.get_executor()"
        )
    starts = range(0, paths, width)
    stops = [min(start + width, paths) for start in starts]
    outcomes = (map if executor is None else executor.map)(_Portable(work), starts, stops)
    for stop, outcome in zip(stops, outcomes, strict=True):
        if (report := on_progress.get()) is not None:
            report(stop / paths)
        yield outcome
