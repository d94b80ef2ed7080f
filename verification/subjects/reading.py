"""From a check's arguments to a subject. This is the one place that tests a scheme's type."""

from typing import TypeAlias

from integrators import SDE
from integrators.internal import Scheme, Step, as_step, whole_number
from verification.subjects.base import Subject
from verification.subjects.built_in import BuiltIn
from verification.subjects.step_function import StepFunction

SchemeLike: TypeAlias = str | Step | Subject

_FEWEST_PATHS = 4  # an interval needs a few degrees of freedom


def as_subject(scheme: SchemeLike) -> Subject:
    if isinstance(scheme, Subject):
        return scheme
    step = as_step(scheme)
    return BuiltIn(step) if isinstance(step, Scheme) else StepFunction(step)


def read_subject(sde: SDE, scheme: SchemeLike) -> Subject:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE or a SemilinearSDE, got {sde!r:.80}")
    subject = as_subject(scheme)
    subject.require_suitable(sde)
    return subject


def read_paths(sde: SDE, subject: Subject, paths: int | None) -> int | None:
    """The path count that the caller, the initial values or a slow solver fixes, if any."""
    if sde.x0.ndim == 2 and sde.x0.shape[1] > 1:
        paths = sde.x0.shape[1] if paths is None else paths
        sde.initial_states(whole_number("paths", paths))
    elif paths is None:
        paths = subject.paths
    return None if paths is None else whole_number("paths", paths, minimum=_FEWEST_PATHS)
