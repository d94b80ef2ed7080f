"""Checks on what a caller passes."""

from integrators.inputs.arguments import (
    Array,
    Rng,
    Time,
    as_seed,
    frozen,
    one_of,
    positive_number,
    real_array,
    real_number,
    whole_number,
)
from integrators.inputs.memory import require_memory
from integrators.inputs.notices import warn

__all__ = [
    "Array",
    "Rng",
    "Time",
    "as_seed",
    "frozen",
    "one_of",
    "positive_number",
    "real_array",
    "real_number",
    "require_memory",
    "warn",
    "whole_number",
]
