"""What a source of evidence is given, and what it hands to the weighing."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from integrators import SDE
from verification.context import derive_seed
from verification.results import Plot
from verification.subjects import Subject


@dataclass(frozen=True)
class Trial:
    """One subject on one problem. `steps` and `paths` are None unless the caller fixed them."""

    sde: SDE
    subject: Subject
    seed: int
    steps: Sequence[int] | None = None
    paths: int | None = None
    engine: str = "auto"
    executor: Executor | None = None

    def seed_for(self, use: object) -> int:
        return derive_seed(self.seed, use)


class Stance(Enum):
    SUPPORTS = auto()
    ALLOWS = auto()  # it agrees with the claim, but could not show it alone
    SILENT = auto()  # it does not apply, or cannot tell
    DOUBTS = auto()  # against the claim, if another source confirms it
    REFUTES = auto()
    VOIDS = auto()  # the trial itself is unfit, so nothing can be held against the subject


class Trend(Enum):
    """What whole runs do as the step falls. A doubt names the trends that would confirm it."""

    CONVERGES = auto()
    STALLS = auto()
    UNCLEAR = auto()


@dataclass(frozen=True, kw_only=True)
class Finding:
    """`reason` is whole sentences. For a finding that supports or is silent, `clause` says so."""

    stance: Stance = Stance.SILENT
    reason: str = ""
    clause: str = ""
    cause: str | None = None
    confirmed_by: tuple[Trend, ...] = ()
    notes: Sequence[str] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True)
class Regime:
    """The steps and the arithmetic at which a subject can be expected to show its order."""

    typical_step: float = np.inf  # below it, the subject is asymptotic at ordinary states
    safe_step: float = np.inf  # and below this, at the extreme ones too
    precision: float = 2.0**-52


@dataclass(frozen=True, kw_only=True)
class LocalFinding(Finding):
    """`orders` are the rates of the local RMS and mean errors."""

    orders: tuple[float, float] = (np.nan, np.nan)
    regime: Regime = Regime()
    covers_small_faults: bool = False


@dataclass(frozen=True, kw_only=True)
class LadderFinding(Finding):
    """`reason` lacks its full stop, since the weighing goes on from it."""

    is_whole: bool = False  # as the reason for a pass, it needs nothing added
    stalls: bool = False
    remedy: str = ""
