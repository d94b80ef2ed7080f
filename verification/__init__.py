"""Judges SDE schemes: each check returns a verdict, its reason and its evidence.

Names load on first use, so that the pytest plugin and `sdeverify --help` cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from verification.assumption import drift_conditions
    from verification.efficiency import work_precision
    from verification.laws import final_law
    from verification.moments import moment_bound
    from verification.order.audit import audit
    from verification.order.strong import assert_strong_order, strong_order
    from verification.order.weak import weak_order
    from verification.results import InconclusiveError, Result, Verdict
    from verification.sources import brownian_source
    from verification.subjects import claims, from_solver

_HOMES = {
    "InconclusiveError": "results",
    "Result": "results",
    "Verdict": "results",
    "assert_strong_order": "order.strong",
    "audit": "order.audit",
    "brownian_source": "sources",
    "claims": "subjects",
    "final_law": "laws",
    "from_solver": "subjects",
    "moment_bound": "moments",
    "drift_conditions": "assumption",
    "strong_order": "order.strong",
    "weak_order": "order.weak",
    "work_precision": "efficiency",
}
_MODULES = ("adapters", "lemmas", "properties", "strategies")

__all__ = [
    "InconclusiveError",
    "Result",
    "Verdict",
    "assert_strong_order",
    "audit",
    "brownian_source",
    "claims",
    "drift_conditions",
    "final_law",
    "from_solver",
    "moment_bound",
    "strong_order",
    "weak_order",
    "work_precision",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"verification.{name}")
    if name in _HOMES:
        return getattr(import_module(f"verification.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'verification' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
