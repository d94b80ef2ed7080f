"""`sdeverify check`: finds the schemes and problems in a user's file, and verifies them."""

import re
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from integrators import SDE, get_scheme
from verification import Result, audit, strong_order
from verification.context import Context, derive_seed, running_in
from verification.report.store import Report, error_record, new_report
from verification.report.terminal import Tracker, inventory_lines
from verification.userfile.discovery import Inventory, claim_of, take_stock
from verification.userfile.script import Script

_UNCLAIMED_ORDER = 0.5
_OWN_CHECKS = "Checks that the file runs"


@dataclass(frozen=True)
class _Job:
    label: str
    scheme: Any
    check: Callable[..., Result]


def check_file(
    path: Path, seed: int, executor: Executor | None, arguments: Sequence[str] = ()
) -> Report:
    """Every scheme on every problem. Without problems, the audit; without schemes, a built-in."""
    script, context = Script(path), Context(seed)
    with running_in(context), script.running(arguments) as names:
        checks = [result.to_dict() | {"section": _OWN_CHECKS} for result in context.results]
        stock = take_stock(names, script.wrote)
        jobs = list(_jobs(stock, has_own_checks=bool(checks)))
        checks += [error_record(f"run/{path.name}", _OWN_CHECKS, text) for text in script.errors]
        with Tracker({job.label: 1 for job in jobs}) as tracker:
            for job in jobs:
                with tracker.job(job.label):
                    checks.append(_record(job, script, seed, executor))
    inventory = {
        "found": {
            "schemes": list(stock.schemes),
            "problems": [
                name if sde.name == name else f"{name} ({sde.name})"
                for name, sde in stock.problems.items()
            ],
        },
        "passed_over": [
            {"name": name, "reason": reason} for name, reason in stock.passed_over + script.not_run
        ],
    }
    lines = inventory_lines(inventory)
    if all("error" in check for check in checks):  # no verdict, so no report replaces an older one
        nothing = (
            f"{path} defines nothing to check: it needs a step function (sde, t, x, h, dW), a "
            "from_solver(...) or an SDE, at the top level and with no leading underscore"
        )
        errors = list(dict.fromkeys(check["error"] for check in checks))
        raise ValueError("\n".join([*(errors or [nothing]), *lines]))
    command = f"sdeverify check {shlex.quote(str(path))} --seed {seed}"
    command += f" -- {shlex.join(arguments)}" * bool(arguments)
    return new_report(f"Checks of {path.name}", command, checks, (), " ".join(lines)) | inventory


def _jobs(stock: Inventory, has_own_checks: bool) -> Iterator[_Job]:
    for name, scheme in stock.schemes.items():
        claim = None if getattr(scheme, "order", None) else claim_of(scheme) or _UNCLAIMED_ORDER
        if not stock.problems:
            yield _Job(f"audit/{name}", scheme, partial(audit, scheme, claim))
        for sde in stock.problems.values():
            check = partial(strong_order, sde, scheme, claim)
            yield _Job(f"order/{sde.name}/{name}", scheme, check)
    for sde in () if stock.schemes or has_own_checks else stock.problems.values():
        name = _safe_scheme(sde)
        yield _Job(f"order/{sde.name}/{name}", get_scheme(name), partial(strong_order, sde, name))


def _record(job: _Job, script: Script, seed: int, executor: Executor | None) -> dict[str, Any]:
    section = job.label.rpartition("/")[2]
    try:
        check = partial(job.check, rng=derive_seed(seed, job.label))
        record = (_on_workers(check, script, executor) if executor else check()).to_dict()
    except (Exception, SystemExit) as error:
        return error_record(job.label, section, script.describe(error, job.scheme))
    if not claim_of(job.scheme):
        found = _order_found(record["supported_order"])
        note = f"No order was claimed, so order ½ was tested. {found}State one with @claims(order)."
        record |= {"unclaimed": note, "notes": [note, *record["notes"]]}
    return record | {"id": job.label, "section": section}


def _on_workers(check: Callable[..., Result], script: Script, executor: Executor) -> Result:
    try:
        with script.sending_imports(check):
            return check(executor=executor)
    except Exception as error:
        # By its text, since the compiler passes it on inside another error.
        if not (missing := re.search(r"No module named '[\w.]+'", str(error))):
            raise
    print(
        f"The workers say: {missing[0]}. So this check runs here. Your own modules travel "
        "to workers only if imported outside any function.",
        file=sys.stderr,
    )
    return check()  # the same seed gives the same numbers


def _order_found(supported: float | Mapping[str, float | None] | None) -> str:
    """An audit finds one for each class of noise."""

    def shown(order: float | None) -> str:
        return "none" if order is None else f"{order:.2g}"

    if not isinstance(supported, Mapping):
        return f"The order found is {shown(supported)}. "
    classes: dict[str, list[str]] = {}
    for kind, order in supported.items():
        classes.setdefault(shown(order), []).append(kind)
    orders = "; ".join(f"{order} ({', '.join(kinds)})" for order, kinds in classes.items())
    return f"The order found is {orders}. " if orders else ""


def _safe_scheme(sde: SDE) -> str:
    for name in ("tamed_ei0", "tamed_milstein"):
        try:
            get_scheme(name).require_suitable(sde)
        except Exception:  # if the model itself raises, its check will again, and be reported
            continue
        return name
    return "tamed_euler"
