"""Chunks of paths on all cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

from integrators.inputs import whole_number

_WAITING = 32  # outcomes per thread; enough that few threads idle at the end of a batch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """SDEVERIFY_THREADS if it is set, else the cores that this process may use."""
    if setting := os.environ.get("SDEVERIFY_THREADS"):
        return whole_number("SDEVERIFY_THREADS", int(setting) if setting.isdigit() else setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    work: Callable[[Item], Outcome], items: Sequence[Item], threads: int
) -> Iterator[Outcome]:
    """`map`, in order, with only a bounded number of outcomes waiting at a time."""
    if threads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    pool = _pool(threads, os.getpid())
    for start in range(0, len(items), _WAITING * threads):
        yield from pool.map(work, items[start : start + _WAITING * threads])


@lru_cache(maxsize=4)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads would cost a tenth of a typical job. A forked process needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sdeverify")
