"""The numbered statements of Erdogan and Lord's paper, as checks on any suitable problem.

Each takes a SemilinearSDE with linear noise and commuting matrices. Assumption 1 is
`verification.drift_conditions`.
"""

from verification.lemmas.domination import lemma_3, lemma_4, lemma_5
from verification.lemmas.gbm import lemma_1, lemma_2
from verification.lemmas.increments import lemma_7, lemma_9, lemma_10, lemma_11, lemma_12, lemma_13
from verification.lemmas.theorems import lemma_6, lemma_8, theorem_1, theorem_2

__all__ = [
    "lemma_1",
    "lemma_2",
    "lemma_3",
    "lemma_4",
    "lemma_5",
    "lemma_6",
    "lemma_7",
    "lemma_8",
    "lemma_9",
    "lemma_10",
    "lemma_11",
    "lemma_12",
    "lemma_13",
    "theorem_1",
    "theorem_2",
]
