"""Reads a diagnosis, and tests each of its statements numerically on the states of the model."""

import re
from collections.abc import Callable
from decimal import Decimal
from itertools import product

import numpy as np
from scipy.optimize import lsq_linear

from benchmarks.generated.fault import NOTHING, Fault, change, covariance
from benchmarks.generated.model import Array
from benchmarks.generated.simulation import rms

_CLOSE = 0.05  # the share of a fault that a true statement of it may leave unexplained
_DIGITS = 0.005  # the rounding of a coefficient given to three digits
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_C = rf"([-+]?{_UNSIGNED})"
_OF = r"(?: of x\[(\d+)\])?"
_HOW = rf"(missing|wrong|{_C} times the problem's)"
_FACTOR = re.compile(rf"({_UNSIGNED})|(?:x\[(\d+)\]|(x)|(t))([²³]?)")

Test = Callable[..., bool]
_CLAUSES: list[tuple[re.Pattern[str], Test]] = []


class Unreadable(ValueError):
    """A clause that is not in the grammar."""


def clause(pattern: str) -> Callable[[Test], Test]:
    def register(test: Test) -> Test:
        _CLAUSES.append((re.compile(pattern), test))
        return test

    return register


def judge(diagnosis: str, fault: Fault) -> tuple[bool, list[str]]:
    """Whether every clause is true, and the clauses that could not be read."""
    text = diagnosis.replace("−", "-").replace("’", "'").strip().removesuffix(".")
    true, unread, open_ended = True, [], False
    for part in re.split(r" and (?!x\[)", text[:1].lower() + text[1:]):
        for pattern, test in _CLAUSES:
            if match := pattern.fullmatch(part):
                open_ended = pattern.pattern.endswith((".*", ".*)"))
                try:
                    true &= bool(test(fault, *match.groups()))
                except IndexError:  # it names a component or a noise that the model lacks
                    true = False
                except Unreadable:
                    unread.append(part)
                break
        else:
            if not open_ended:  # otherwise this "and" lay inside the free text of a clause
                unread.append(part)
    return true and not unread, unread


def _rows(index: str | None) -> slice | list[int]:
    return slice(None) if index is None else [int(index)]


def _differs(found: Array, wanted: Array) -> bool:
    return bool((change(found, wanted) > NOTHING).any())


def _agrees(text: str, value: float, neutral: float) -> bool:
    """A printed factor is right to its last digit, or to within `_CLOSE` of the fault's size."""
    stated = Decimal(text)
    last_digit = 10.0 ** min(int(stated.as_tuple().exponent), stated.adjusted() - 2)
    slack = max(0.51 * last_digit, _CLOSE * abs(value - neutral))
    return float(stated) != neutral and abs(float(stated) - value) <= slack


def _multiple(gap: Array, of: Array) -> float | None:
    """The k for which gap = k·of in every component, if there is one."""
    sizes = rms(of)
    if not sizes.any():
        return None
    ratios = [np.vdot(a, b) / np.vdot(b, b) for a, b, s in zip(gap, of, sizes, strict=True) if s]
    k = float(np.mean(ratios))
    return k if (rms(gap - k * of) <= _CLOSE * abs(k) * sizes).all() else None


def _is(found: Array, wanted: Array, how: str, factor: str | None = None) -> bool:
    if not _differs(found, wanted):
        return False
    if factor is not None:
        k = _multiple(found - wanted, wanted)
        return k is not None and _agrees(factor, 1 + k, 1)
    return how == "wrong" or bool((rms(found) <= NOTHING * rms(wanted)).all())


@clause(rf"the drift{_OF} is {_HOW}")
def _drift(fault: Fault, i: str | None, how: str, factor: str | None) -> bool:
    return _is(fault.wrong_f[_rows(i)], fault.f[_rows(i)], how, factor)


@clause(rf"the drift is off by {_C} times the Itô correction(?: ½ΣDg·g)?")
def _corrections(fault: Fault, factor: str) -> bool:
    correction = fault.correction * fault.matters(fault.correction)[:, None]
    gap = (fault.wrong_f - fault.f) * (change(fault.wrong_f, fault.f) > NOTHING)[:, None]
    k = _multiple(gap, correction)
    return k is not None and _agrees(factor, k, 0)


@clause("it converges to the Stratonovich solution, not the Itô one")
def _stratonovich(fault: Fault) -> bool:
    return _corrections(fault, "1") and not _differs(fault.wrong_g, fault.g)


@clause("it subtracts the Itô correction once too often")
def _subtracts(fault: Fault) -> bool:
    return _corrections(fault, "-1")


def _terms(expression: str, fault: Fault) -> Array:
    """The value of each term of a sum, `(terms, states)`."""
    values = []
    for term in filter(None, re.split(r"(?<!e)(?=[-+])", expression.replace(" ", ""))):
        value = np.full(len(fault.states.t), -1.0 if term[0] == "-" else 1.0)
        for factor in term.lstrip("+-").split("·"):
            match = _FACTOR.fullmatch(factor)
            if not match or (match[3] and fault.problem.d > 1):
                raise Unreadable(factor)
            number, k, _, time, power = match.groups()
            base = (
                float(number) if number else fault.states.t if time else fault.states.x[int(k or 0)]
            )
            value = value * base ** {"²": 2, "³": 3}.get(power, 1)
        values.append(value)
    return np.array(values)


@clause(rf"the drift{_OF} is off by (.+)")
def _off_by(fault: Fault, i: str | None, expression: str) -> bool:
    terms, row = _terms(expression, fault), [int(i or 0)]
    if (i is None and fault.problem.d > 1) or not _differs(fault.wrong_f[row], fault.f[row]):
        return False
    gap = (fault.wrong_f - fault.f)[row]
    size = rms(gap)[0]
    fit = lsq_linear(terms.T / size, gap[0] / size, (1 - _DIGITS, 1 + _DIGITS))
    return bool(rms(fit.fun[None])[0] <= _CLOSE)


@clause(rf"the diffusion is {_HOW}")
def _diffusion(fault: Fault, how: str, factor: str | None) -> bool:
    return _noise(fault, None, None, how, factor)


@clause(rf"the noise{_OF}(?: from dW\[(\d+)\])? is {_HOW}")
def _noise(fault: Fault, i: str | None, j: str | None, how: str, factor: str | None) -> bool:
    found, wanted = (g[_rows(i)][:, _rows(j)] for g in (fault.wrong_g, fault.g))
    if fault.kind == "unscaled":
        return how == "wrong" and bool(wanted.any())
    if _is(found, wanted, how, factor):
        return True
    # A law shows only how large a component's noise is, not which increments make it up.
    in_law = fault.check == "weak" and j is None and len(found) == 1
    return in_law and _is(
        np.linalg.norm(found, axis=1), np.linalg.norm(wanted, axis=1), how, factor
    )


@clause(rf"noise column (\d+) is (skipped|{_C} times the problem's)")
def _column(fault: Fault, j: str, how: str, factor: str | None) -> bool:
    return _noise(fault, None, j, how, factor)


@clause("the noise term is missing, or is not of size √h")
def _no_noise(fault: Fault) -> bool:
    return fault.kind == "unscaled" or not fault.wrong_g.any()


@clause("the noise is not scaled by √h")
def _unscaled(fault: Fault) -> bool:
    return fault.kind in ("unscaled", "vanishing")


@clause("the increments reach the wrong noise columns")
def _misrouted(fault: Fault) -> bool:
    m = fault.problem.m
    return _differs(fault.wrong_g, fault.g) and any(
        not _differs(fault.wrong_g, np.einsum("ijp,jk->ikp", fault.g, np.eye(m)[list(route)]))
        for route in product(range(m), repeat=m)
    )


@clause(r"the noises of x\[(\d+)\] and x\[(\d+)\] have the wrong correlation")
def _correlation(fault: Fault, i: str, k: str) -> bool:
    pair = [int(i), int(k)]
    with np.errstate(all="ignore"):  # a missing noise has no correlation, and compares as False
        found, wanted = (
            c[0, 1] / np.sqrt(c[0, 0] * c[1, 1])
            for c in (covariance(fault.wrong_g[pair]), covariance(fault.g[pair]))
        )
        return bool((np.abs(found - wanted) > NOTHING).any())


@clause("time is frozen.*")
def _frozen(fault: Fault) -> bool:
    return any(
        _differs(found, wanted) and not _differs(found, frozen)
        for found, wanted, frozen in (
            (fault.wrong_f, fault.f, fault.frozen_f),
            (fault.wrong_g, fault.g, fault.frozen_g),
        )
    )


@clause("it is consistent, but.*")
def _consistent(fault: Fault) -> bool:
    return fault.kind in ("overclaim", "second order")


@clause(rf"the second-order noise term{_OF}(.*)")
def _second_order(fault: Fault, i: str | None, rest: str) -> bool:
    if not _consistent(fault) or fault.check != "strong":
        return False
    has_term, factors = fault.milstein_rows[_rows(i)], fault.second[_rows(i)]
    stated = re.search(rf"(?:here, |is ){_C} times what it should be", rest)
    if stated or re.search(r"\(here, missing\)|^ is missing(?! or|, or)", rest):
        return bool(has_term.any()) and all(
            _agrees(stated[1], factor, 1) if stated else factor == 0 for factor in factors[has_term]
        )
    return bool((has_term & (factors != 1)).any() or fault.area_rows[_rows(i)].any())


@clause("the noise is not commutative.*")
def _noncommutative(fault: Fault) -> bool:
    return fault.kind == "overclaim" and fault.check == "strong" and bool(fault.area_rows.any())


@clause("the paths are not independent")
def _mixing(fault: Fault) -> bool:
    return fault.kind == "mixing"


@clause("it does not use the increments it is given")
def _own_noise(fault: Fault) -> bool:
    return fault.kind == "own noise" or not fault.wrong_g.any()
