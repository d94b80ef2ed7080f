"""Calibration cases: families of models × right schemes × small mutations of them.

Every label is model-labelled, from theory or from the plain simulations in this package. None
comes from the verifier. `build("strong/wrong/heston/3").run()` replays one case.
"""

from benchmarks.generated.cases import Case, build, identifiers

__all__ = ["Case", "build", "identifiers"]
