"""What an experiment is given, and how it hands back its results."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from verification.results import Result, Verdict


@dataclass
class Sheet:
    """One experiment's part of the report."""

    seed: int
    full: bool
    executor: Executor | None = None
    checks: list[dict[str, Any]] = field(default_factory=list)
    findings: list[dict[str, Any]] = field(default_factory=list)

    def check(
        self, section: str, result: Result, expected: Verdict = Verdict.PASS, **changes: Any
    ) -> None:
        self.checks.append(
            result.to_dict() | {"section": section, "expected_verdict": str(expected), **changes}
        )

    def finding(self, section: str, result: Result) -> None:
        self.findings.append(result.to_dict() | {"section": section})
