"""Refuses at once a request that cannot fit in memory."""

import os
from pathlib import Path

_ALWAYS_FITS = 2**27  # bytes; a smaller request is not worth reading the limit for


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory."""


def require_memory(what: str, floats: int, remedy: str) -> None:
    needed = 8 * floats
    if needed > _ALWAYS_FITS and needed > (limit := _memory_limit()):
        raise TooLargeError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{limit / 1e9:,.1f} GB of memory; {remedy}"
        )


def _memory_limit() -> float:
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows: NumPy's own MemoryError takes over
        return float("inf")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        return min(limit, int(text))
    return limit
