"""Whether Numba can compile in this process. Asking loads it."""

from functools import cache


@cache
def why_no_compiler() -> str | None:
    try:
        from numba import config
    except (ImportError, OSError) as error:  # as when NumPy is newer than Numba allows
        return f"Numba does not load: {error}"
    return "NUMBA_DISABLE_JIT is set" if config.DISABLE_JIT else None
