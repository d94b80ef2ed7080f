"""The decorator for loops that fit any model, and so are compiled once and kept on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


@cache
def _package_digest() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class _DiskCache(FunctionCache):
    """Numba's cache, made to expire with any of our sources, and never to stop a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only the function's own file, not the code and constants that it inlines.
        index = self._cache_file
        index._source_stamp = index._source_stamp, _package_digest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged file can raise anything as it is unpickled
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(*arguments)


def native(function: Callable[..., Any]) -> Any:
    # These functions allocate nothing, so they can skip Numba's reference counting.
    compiled = njit(nogil=True, error_model="numpy", _nrt=False)(function)
    # With no folder to write to, or a Numba whose cache is laid out anew, each process compiles.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled._cache = _DiskCache(function)
    return compiled
