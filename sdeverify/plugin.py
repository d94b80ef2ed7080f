"""The pytest plugin.

Every pytest run loads it, also in projects with their own `verification` or `integrators`. So it
imports neither, except to write a report that was asked for.
"""

import hashlib
import os
import random
from collections.abc import Generator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest

from sdeverify._loading import PACKAGES, HiddenPackageError, require_ours


@dataclass
class _Context:
    """What checks take from the running test, and where they leave their results."""

    seed: int
    effort: float
    results: list[Any] = field(default_factory=list)


# verification.context finds this variable by its name, so neither side imports the other.
_running: ContextVar[_Context] = ContextVar("sdeverify.runner")

_EFFORTS = {"quick": 0.25, "default": 1.0, "thorough": 4.0}
_SEED = pytest.StashKey[int]()
_CONTEXT = pytest.StashKey[_Context]()


def _seed_for(config: pytest.Config, label: str) -> int:
    """The same number as verification.context.derive_seed gives."""
    digest = hashlib.sha256(f"{config.stash[_SEED]}/{label}".encode()).digest()
    return int.from_bytes(digest[:8]) >> 11


def _replay_options(config: pytest.Config) -> str:
    return f"--sde-seed={config.stash[_SEED]} --sde-effort={config.getoption('--sde-effort')}"


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("sdeverify")
    group.addoption(
        "--sde-seed",
        default="0",
        metavar="N|random",
        help="the seed from which each test's own is derived (default: 0)",
    )
    group.addoption(
        "--sde-effort",
        default="default",
        choices=list(_EFFORTS),
        help="a quarter of the default number of paths, all of it, or four times as many",
    )
    group.addoption("--sde-report", metavar="DIR", help="write index.html and results.json there")


def pytest_configure(config: pytest.Config) -> None:
    if (worker := getattr(config, "workerinput", None)) is not None:
        config.stash[_SEED] = worker["sde_seed"]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        os.environ.setdefault(
            "SDEVERIFY_THREADS", str(max(1, (cores or 1) // worker["workercount"]))
        )
        return
    seed = config.getoption("--sde-seed")
    if seed != "random" and not seed.isdecimal():
        raise pytest.UsageError(
            f"--sde-seed takes a non-negative integer or 'random', got {seed!r}"
        )
    config.stash[_SEED] = random.SystemRandom().randrange(2**32) if seed == "random" else int(seed)
    folder = config.getoption("--sde-report")
    if folder and Path(folder).is_file():
        raise pytest.UsageError(f"--sde-report takes a folder, but {folder} is a file")
    config.pluginmanager.register(_Collector(config))


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node: Any) -> None:
    node.workerinput["sde_seed"] = node.config.stash[_SEED]


@pytest.fixture
def sde_seed(request: pytest.FixtureRequest) -> int:
    """The seed that checks in this test use when they are given no `rng`."""
    return request.node.stash[_CONTEXT].seed


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    nodeid = item.nodeid
    if getattr(item.config.option, "loadgroup", False) and item.get_closest_marker("xdist_group"):
        nodeid = nodeid.rpartition("@")[0]  # xdist appends the group, which a serial run lacks
    seed = _seed_for(item.config, nodeid)
    item.stash[_CONTEXT] = _Context(seed, _EFFORTS[item.config.getoption("--sde-effort")])
    token = _running.set(item.stash[_CONTEXT])
    try:
        return (yield)
    finally:
        _running.reset(token)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, Any]:
    report = yield
    context = item.stash.get(_CONTEXT, None)
    if context is None or not context.results:
        return report
    # Attributes of a report travel from an xdist worker to the controller.
    report.sde_checks = [result.to_dict() for result in context.results]
    context.results.clear()
    if report.failed:
        options = _replay_options(item.config)
        lines = [
            f"{check['verdict']}: {check['id']}: {check['reason']}"
            for check in report.sde_checks[-5:]
        ]
        report.sections.append(
            ("sdeverify", "\n".join([*lines, f"Replay: pytest '{item.nodeid}' {options}"]))
        )
    return report


class _Collector:
    """Gathers the checks of all tests in the process that writes the summary."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._checks: list[dict[str, Any]] = []
        self._undecided: list[str] = []
        self._about_report = ""

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        for check in getattr(report, "sde_checks", ()):
            self._checks.append(check | {"section": report.nodeid})
            if report.passed and check["verdict"] == "inconclusive":
                self._undecided.append(f"{report.nodeid}: {check['reason']}")

    def pytest_sessionfinish(self) -> None:
        if folder := self._config.getoption("--sde-report"):
            try:
                require_ours(*PACKAGES)
            except HiddenPackageError as error:
                self._about_report = f"sdeverify wrote no report: {error}"
                return
            from verification.report.store import new_report, save

            checks = sorted(self._checks, key=lambda check: check["section"])
            command = f"pytest {_replay_options(self._config)}"
            report = new_report("SDE checks in the test suite", command, checks)
            page = save(report, self._config.invocation_params.dir / folder)
            self._about_report = f"sdeverify report: {page}"

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        if self._undecided:
            terminalreporter.section(
                "sdeverify: inconclusive checks in tests that passed", yellow=True
            )
            for line in dict.fromkeys(self._undecided):
                terminalreporter.line(line)
        if self._checks and self._config.getoption("--sde-seed") == "random":
            terminalreporter.line(f"sdeverify ran with --sde-seed={self._config.stash[_SEED]}")
        if self._about_report:
            terminalreporter.line(self._about_report)
