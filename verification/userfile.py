"""`sdeverify check`: finds the schemes and problems in a user's file, and verifies them."""

import copy
import inspect
import shlex
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from integrators import SDE
from integrators.internal import Scheme
from verification import subjects
from verification.checks.audit import audit
from verification.checks.strong_order import strong_order
from verification.context import Context, derive_seed, running_in
from verification.report.store import Report, new_report
from verification.report.terminal import Tracker
from verification.results import Result
from verification.subjects import Solver

_MODULE = "_sdeverify_checked_file"
_UNCLAIMED_ORDER = 0.5
_UNCLAIMED = "No order was claimed, so order ½ was tested. State one with @claims(order)."


@contextmanager
def _blaming(path: Path, culprit: Any = None) -> Iterator[None]:
    """Turns an error into one message with the line of the user's file that led to it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        message = f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines, message = [error.lineno], f"{type(error).__name__}: {error.msg}"
        elif not lines and (
            code := getattr(getattr(culprit, "function", culprit), "__code__", None)
        ):
            lines = [code.co_firstlineno]  # it returned something wrong, so no frame is left
        place = f"{path}, line {lines[-1]}" if lines and lines[-1] else str(path)
        raise ValueError(f"{place}: {message}") from error


def _execute(path: Path) -> dict[str, Any]:
    source = path.read_bytes()
    if b"\0" in source:
        raise ValueError(f"{path} is not UTF-8 text (is it UTF-16?); save it as UTF-8")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with _blaming(path):
            exec(compile(source, str(path), "exec"), vars(module))
    finally:
        del sys.modules[_MODULE]  # so that its functions travel to workers by value
    return {name: value for name, value in vars(module).items() if not name.startswith("_")}


def _is_scheme(value: Any) -> bool:
    if isinstance(value, Solver | Scheme):
        return True
    if not inspect.isfunction(value):
        return False
    parameters = inspect.signature(value).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty]
    looks_like_one = len(required) == 5 and (required[0] == "sde" or required[-1].lower() == "dw")
    return hasattr(value, "order") or (looks_like_one and value.__module__ == _MODULE)


def _named(sde: SDE, name: str) -> SDE:
    if sde.name != "sde":
        return sde
    sde = copy.copy(sde)
    sde.name = name
    return sde


def check_file(path: Path, seed: int, executor: Executor | None) -> Report:
    """Every scheme on every problem. Without problems, the audit; without schemes, a built-in."""
    with running_in(Context(seed)) as context:
        defined = _execute(path)
    problems = [_named(value, name) for name, value in defined.items() if isinstance(value, SDE)]
    schemes = {name: value for name, value in defined.items() if _is_scheme(value)}
    checks = [
        result.to_dict() | {"section": "Checks that the file runs"} for result in context.results
    ]
    if not (problems or schemes or checks):
        raise ValueError(
            f"{path} defines nothing to check: it needs a step function (sde, t, x, h, dW), a "
            "from_solver(...) or an SDE, at the top level and with no leading underscore"
        )

    jobs: list[tuple[str, Any, Callable[..., Result]]] = []
    for name, scheme in schemes.items():
        claim = None if getattr(scheme, "order", None) else _UNCLAIMED_ORDER
        if not problems:
            jobs.append((f"audit/{name}", scheme, partial(audit, scheme, claim)))
        jobs += [
            (f"order/{sde.name}/{name}", scheme, partial(strong_order, sde, scheme, claim))
            for sde in problems
        ]
    for sde in problems if not (schemes or checks) else ():
        name = _safe_scheme(sde)
        jobs.append((f"order/{sde.name}/{name}", name, partial(strong_order, sde, name)))

    with Tracker({label: 1 for label, _, _ in jobs}) as tracker:
        for label, scheme, job in jobs:
            with tracker.job(label), _blaming(path, scheme):
                record = job(rng=derive_seed(seed, label), executor=executor).to_dict()
            if not isinstance(scheme, str) and not getattr(scheme, "order", None):
                record["notes"].insert(0, _UNCLAIMED)
            checks.append(record | {"id": label, "section": label.rpartition("/")[2]})
    return new_report(
        f"Checks of {path.name}", f"sdeverify check {shlex.quote(str(path))} --seed {seed}", checks
    )


def _safe_scheme(sde: SDE) -> str:
    for name in ("tamed_ei0", "tamed_milstein"):
        try:
            subjects.read_subject(sde, name)
        except ValueError:
            continue
        return name
    return "tamed_euler"
