import json
import os
import re
import subprocess
import sys

import pytest

SUITE = """
import os
from integrators import problems
from verification import assert_strong_order, brownian_source, strong_order

GBM = problems.matrix_gbm(0.5, 0.8)
SMALL = dict(steps=[16, 32, 64], engine="numpy")

def test_right(sde_seed):
    assert assert_strong_order(GBM, "milstein", **SMALL).seed == sde_seed

def test_wrong():
    assert_strong_order(GBM, "euler", expected=1, **SMALL)

def test_undecided_but_not_asserted():
    strong_order(problems.lotka_volterra(), "projected_milstein", paths=16, **SMALL)

def test_threads():
    assert ("SDEVERIFY_THREADS" in os.environ) == ("PYTEST_XDIST_WORKER" in os.environ)
"""


@pytest.fixture
def run(pytester, monkeypatch):
    for name in ("SDEVERIFY_THREADS", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)
    pytester.makepyfile(test_suite=SUITE)

    def run(*options):
        outcome = pytester.runpytest_subprocess("--sde-report=out", *options)
        checks = json.loads((pytester.path / "out" / "results.json").read_text())["checks"]
        return outcome, {check["section"].split("::")[1]: check for check in checks}

    return run


def test_workers_give_the_serial_numbers_in_one_report(run):
    (outcome, serial), (spread, merged) = run(), run("-n", "2")
    for result in (outcome, spread):
        result.assert_outcomes(passed=3, failed=1)
        result.stdout.fnmatch_lines(["*second-order noise term*", "*steps*error*95% low*"])
        result.stdout.fnmatch_lines(["Replay: pytest 'test_suite.py::test_wrong' --sde-seed=0*"])
        result.stdout.fnmatch_lines(
            ["*inconclusive checks in tests that passed*", "*not_asserted*"]
        )
    assert merged == serial
    assert len({check["seed"] for check in serial.values()}) == 3


def test_seed_and_effort_options(run):
    outcome, drawn = run("-k", "right", "--sde-seed=random", "--sde-effort=quick")
    seed = re.search(r"--sde-seed=(\d+)", outcome.stdout.str())[1]
    _, replayed = run("-k", "right", f"--sde-seed={seed}")
    assert replayed["test_right"]["seed"] == drawn["test_right"]["seed"]
    paths = [int(checks["test_right"]["notes"][0].split()[0]) for checks in (drawn, replayed)]
    assert paths[1] == 4 * paths[0]


def test_a_bad_seed_is_a_usage_error(pytester):
    assert pytester.runpytest_subprocess("--sde-seed=soon").ret == pytest.ExitCode.USAGE_ERROR


def test_the_plugin_and_the_help_load_nothing_heavy():
    code = (
        "import sys, sdeverify.plugin, sdeverify.cli; "
        "assert not {'numpy', 'integrators', 'verification'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], env=os.environ, check=False).returncode == 0
