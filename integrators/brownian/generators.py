"""The choice between the two generators of normals, which give the same bits."""

import sys
from types import ModuleType

from integrators.brownian import normals
from integrators.compiled.availability import why_no_compiler

_WORTH_COMPILING = 4_000_000  # normals that take NumPy as long as Numba takes to load


def generator(wanted: int = 0) -> ModuleType:
    """`normals`, or its compiled twin if that is loaded or `wanted` numbers repay loading it."""
    if wanted < _WORTH_COMPILING and "integrators.brownian.compiled_normals" not in sys.modules:
        return normals
    if why_no_compiler():
        return normals
    from integrators.brownian import compiled_normals

    return compiled_normals
