"""What it means for the paper when one of its checks, as expected, does not pass.

A remark is shown only beside a check that had the verdict which it explains. They are looked up
by id, so that results saved earlier get them too.
"""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from verification.report.text import Record


@dataclass(frozen=True)
class Remark:
    ids: str  # a shell pattern
    verdict: str
    group: str
    title: str
    why: str

    def covers(self, check: Record) -> bool:
        return check["verdict"] == self.verdict and fnmatchcase(str(check["id"]), self.ids)


REMARKS = (
    Remark(
        "lemma-4/*",
        "fail",
        "refuted",
        "Lemma 4",
        "False for d ≥ 2: with B = diag(1, −1), which meets Assumption 1, log D grows like √N. "
        "It holds for d = 1. The proofs of Lemma 5 and Theorem 1 use it.",
    ),
    Remark(
        "lemma-2/printed-factor",
        "fail",
        "refuted",
        "A formula in Lemma 2",
        "The true value is exp(a²τ/2)(1 + erf(a√(τ/2))). That is finite, so the lemma stands.",
    ),
    Remark(
        "lemma-7/as-printed",
        "fail",
        "refuted",
        "Lemma 7 as printed",
        "The residual does not shrink with the step. F̃ belongs at the last grid time, as in the "
        "lemma's own proof.",
    ),
    Remark(
        "lemma-3/*",
        "inconclusive",
        "vacuous",
        "Lemma 3",
        "Its constants leave Ω empty for any N that can be run, so no path can test it.",
    ),
    Remark(
        "lemma-5/*",
        "inconclusive",
        "vacuous",
        "Lemma 5",
        "With Ω empty that probability is 1, which says nothing of the limit.",
    ),
    Remark(
        "assumption-1/*",
        "fail",
        "uncovered",
        "Assumption 1",
        "These models from the paper's figures have a drift that is not one-sided Lipschitz, or "
        "not defined everywhere, so its theorems do not cover them.",
    ),
    Remark(
        "moments/*",
        "fail",
        "held",
        "The need for taming",
        "Without it, rare paths make the moments blow up.",
    ),
    Remark(
        "order/*/projected_milstein",
        "inconclusive",
        "undecided",
        "The order of projected Milstein",
        "Its local errors meet order 1, but at these steps its ball still cuts off real paths.",
    ),
)
