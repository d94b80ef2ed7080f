"""The one place where findings become a verdict. It follows the table in docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

from verification.evidence.finding import Finding, LadderFinding, Stance, Trend
from verification.results import Verdict


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reason: str
    diagnosis: str | None = None


def weigh(ladder: LadderFinding, others: Sequence[Finding]) -> Judgement:
    """Of two findings in `others` that would decide, the earlier gives the reason."""
    backing = _first(others, Stance.SUPPORTS)
    passes = ladder.stance is Stance.SUPPORTS or (ladder.stance is Stance.ALLOWS and backing)
    trend = Trend.CONVERGES if passes else Trend.STALLS if ladder.stalls else Trend.UNCLEAR

    if unfit := _first(others, Stance.VOIDS):
        return Judgement(Verdict.INCONCLUSIVE, unfit.reason)
    for finding in others:
        if finding.stance is Stance.REFUTES or trend in finding.confirmed_by:
            return Judgement(Verdict.FAIL, finding.reason, finding.cause)
    if ladder.stance is Stance.REFUTES or (ladder.stance is Stance.DOUBTS and not backing):
        return Judgement(Verdict.FAIL, f"{ladder.reason}.")

    standing = backing.clause if backing else next((f.clause for f in others if f.clause), "")
    if passes and ladder.is_whole:
        return Judgement(Verdict.PASS, f"{ladder.reason}.")
    if passes and backing:
        return Judgement(Verdict.PASS, f"{ladder.reason}, and {standing}.")
    if passes:
        alone = f"That rests on the ladder alone: {standing}."
        return Judgement(Verdict.PASS, f"{ladder.reason}. {alone}")
    return Judgement(Verdict.INCONCLUSIVE, f"{ladder.reason}, and {standing}. {ladder.remedy}")


def _first(findings: Sequence[Finding], stance: Stance) -> Finding | None:
    return next((finding for finding in findings if finding.stance is stance), None)
