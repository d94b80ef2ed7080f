"""Names the cause of a local defect, if one of the equation's terms explains nearly all of it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from integrators import SemilinearSDE
from integrators.internal import Array
from verification.evidence.decay import Defect
from verification.evidence.windows import Windows

_UNEXPLAINED = 0.02  # the largest share of the error, in norm, that a named cause may leave


def diagnose(windows: Windows, defect: Defect) -> str | None:
    if defect.part == "mean":
        if abs(defect.rate) < 0.1:
            return "its step does not tend to x as h goes to 0"
        return _drift_cause(windows, defect) if abs(defect.rate - 1) < 0.2 else None
    if defect.part == "odd":
        if abs(defect.rate - 0.5) < 0.2:
            return _noise_cause(windows, defect)
        if abs(defect.rate) < 0.2 and _fit(windows, defect, _noise_terms(windows), 0) is not None:
            return "the noise is not scaled by √h"
        return None
    return _second_order_cause(windows, defect) if abs(defect.rate - 1) < 0.2 else None


def _fit(windows: Windows, defect: Defect, terms: list[Array], power: float) -> Array | None:
    """Coefficients c with error ≈ h**power · Σ c·term at the cleanest level, if that fits."""
    errors = {"mean": windows.mean[..., None], "odd": windows.odd}.get(defect.part)
    if errors is None:
        errors = windows.even - windows.mean[..., None]
    scale = 1 / (windows.state_size[-1][..., None] + 1e-300)
    design = np.column_stack([(term * scale).ravel() for term in terms])
    best, coefficients = _UNEXPLAINED, None
    for level in range(max(defect.level - 6, 0), defect.level + 1):
        target = (errors[level] * scale).ravel() / windows.h[level] ** power
        rows = np.isfinite(target) & np.isfinite(design).all(axis=1)
        fitted = np.linalg.lstsq(design[rows], target[rows], rcond=1e-9)[0]
        left = np.linalg.norm(target[rows] - design[rows] @ fitted) / np.linalg.norm(target[rows])
        if left < best:
            best, coefficients = float(left), fitted
    return coefficients


def factor_words(excess: float) -> str:
    """The factor 1 + excess, to the digits that show the excess."""
    digits = max(2, 1 - int(np.floor(np.log10(abs(excess) + 1e-12))))
    return f"{round(1 + excess, digits) + 0:g}"


def scaled(term: str, excess: float) -> str:
    return f"{term} is {factor_words(excess)} times the problem's"


def sentence(cause: str) -> str:
    return f"{cause[0].upper()}{cause[1:]}."


def _increments(windows: Windows) -> Array:
    xi = windows.nodes.xi[-windows.steps :]
    return xi[:, :, : xi.shape[2] // 2]


def _noise_terms(windows: Windows) -> list[Array]:
    g = windows.probes.diffusion
    return [np.einsum("djp,jn->dpn", g, _increments(windows).sum(axis=0))]


def _noise_cause(windows: Windows, defect: Defect) -> str | None:
    probes, total = windows.probes, _increments(windows).sum(axis=0)
    g, m = probes.diffusion, probes.sde.m
    if (fit := _fit(windows, defect, _noise_terms(windows), 0.5)) is not None:
        if abs(fit[0] + 1) < 1e-3:
            return "the noise term is missing, or is not of size √h"
        return scaled("the diffusion", fit[0])
    pairs = [g[:, i, :, None] * total[j] for i, j in np.ndindex(m, m)]
    if m > 1 and (fit := _fit(windows, defect, pairs[:: m + 1], 0.5)) is not None:
        return " and ".join(
            f"noise column {j} is skipped"
            if abs(fit[j] + 1) < 1e-3
            else scaled(f"noise column {j}", fit[j])
            for j in np.flatnonzero(np.abs(fit) > _UNEXPLAINED * np.abs(fit).max())
        )
    if m > 1 and _fit(windows, defect, pairs, 0.5) is not None:
        return "the increments reach the wrong noise columns"
    frozen = probes.sde.diffusion(probes.sde.t0, probes.x) - g
    fit = _fit(windows, defect, [np.einsum("djp,jn->dpn", frozen, total)], 0.5)
    return "time is frozen at t0" if fit is not None and abs(fit[0] - 1) < 0.01 else None


def _drift_candidates(windows: Windows) -> Iterator[tuple[Array, Callable[[float], str | None]]]:
    """Terms that could be the error in the drift, with the words for a multiple c of each."""
    probes, sde = windows.probes, windows.probes.sde
    correction = np.einsum("idip->dp", probes.second_order) / 2

    def exactly(value: float, words: str) -> Callable[[float], str | None]:
        return lambda c: words if abs(c - value) < 0.005 else None

    yield correction, exactly(1, "it converges to the Stratonovich solution, not the Itô one")
    yield correction, exactly(-1, "it subtracts the Itô correction once too often")
    for t in (sde.t0, 0.0):
        frozen = sde.drift(t, probes.x) - probes.drift
        yield frozen, exactly(1, f"time is frozen: the drift is always taken at t = {t:g}")
    yield probes.drift, partial(scaled, "the drift")
    yield correction, lambda c: f"the drift is off by {c:.3g} times the Itô correction ½ΣDg·g"
    if isinstance(sde, SemilinearSDE):
        yield sde.F(probes.t, probes.x), partial(scaled, "F")
        yield sde.A @ probes.x, partial(scaled, "A")
    for k in range(sde.d if sde.d > 1 else 0):
        alone = probes.drift * (np.arange(sde.d) == k)[:, None]
        yield alone, partial(scaled, f"component {k} of the drift")


def _drift_cause(windows: Windows, defect: Defect) -> str | None:
    for term, words in _drift_candidates(windows):
        fit = _fit(windows, defect, [windows.steps * term[..., None]], 1)
        if fit is not None and (cause := words(float(fit[0]))):
            return cause
    return None


def _second_order_cause(windows: Windows, defect: Defect) -> str:
    levy, scatter = windows.levy_error[defect.level], windows.parts["even"][defect.level]
    if np.nanmax((levy / scatter)[:, defect.probes]) > 0.05:
        return "the noise is not commutative, so no scheme exceeds order ½ without Lévy areas"
    xi = _increments(windows)
    products = np.einsum("kin,kjn->ijn", xi, xi) - len(xi) * np.eye(xi.shape[1])[..., None]
    term = np.einsum("idjp,ijn->dpn", windows.probes.second_order, products) / 2
    words = "the second-order noise term is missing or wrong: order ½"
    if (fit := _fit(windows, defect, [term], 1)) is None:
        return words
    if abs(fit[0] + 1) < 0.005:
        return f"{words} (here, missing)"
    return f"{words} (here, {factor_words(fit[0])} times what it should be)"
