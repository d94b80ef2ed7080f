"""The decorator for loops that fit any model, and so are compiled once and kept on disk."""

from numba import njit

# These functions allocate nothing, so they can skip Numba's reference counting.
native = njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
