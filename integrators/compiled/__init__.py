"""The compiler: code is traced once, then run across vector lanes of paths.

Importing `kernels`, `elementary` or `native` loads Numba or LLVM; the other modules do not.
"""

LANES = 256  # paths per chunk
STRIDE = LANES + 8  # between rows of the work buffer; the padding keeps them in distinct cache sets
