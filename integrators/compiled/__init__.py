"""The compiler: code is traced once, then run across vector lanes of paths.

Only `tracing` can be imported without loading Numba.
"""

LANES = 256  # paths per chunk
STRIDE = LANES + 8  # between rows of the work buffer; the padding keeps them in distinct cache sets
