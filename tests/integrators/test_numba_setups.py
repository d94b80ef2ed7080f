"""Numba switched off, or with a cache that is unwritable, damaged or stale: a process for each."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import integrators
from integrators import problems, solve
from integrators.brownian import normals

SOLVE = """
run = solve(problems.gbm(), "euler", steps=1024, paths=4096, rng=0)
result = run.engine, run.fallback_reason, run.final[0, :8].tolist()
"""
DRAW = """
from integrators.brownian import compiled_normals
values = compiled_normals.normal_rows(7, 0, 0, 2, 1, range(4)).ravel().tolist()
result = values, sum(compiled_normals._fill.stats.cache_hits.values())
"""
DRAWN = normals.normal_rows(7, 0, 0, 2, 1, range(4)).ravel()


@pytest.fixture
def package(tmp_path):
    source, skip = Path(integrators.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "integrators", ignore=skip)


def result_of(code, package, **variables):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    script = f"import json\nfrom integrators import *\n{code}\nprint(json.dumps(result))"
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=package.parent,
        env=inherited | {"PYTHONPATH": str(package.parent)} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_paths(final):
    plain = solve(problems.gbm(), "euler", steps=1024, paths=8, rng=0, engine="numpy")
    np.testing.assert_allclose(final, plain.final[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("setup", "variables", "cause"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        ("import sys; sys.modules['numba'] = None", {}, "Numba does not load"),
    ],
)
def test_without_a_compiler_numpy_runs_the_same_paths(package, setup, variables, cause):
    engine, reason, final = result_of(setup + SOLVE, package, **variables)
    assert engine == "numpy"
    assert cause in reason
    assert_same_paths(final)


def test_with_no_folder_for_a_cache_it_still_compiles(package):
    # Files stand where the folders would go, as permissions do not stop the superuser.
    for folder in [package.parent, *package.rglob("*/")]:
        (folder / "__pycache__").touch()
    blocked = str(package.parent / "__pycache__")
    engine, _, final = result_of(SOLVE, package, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert engine == "compiled"
    assert not list(package.parent.rglob("*.nbi"))
    assert_same_paths(final)


def test_a_full_disk_does_not_stop_a_run(package):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))"
    assert result_of(limit + DRAW, package) == [DRAWN.tolist(), 0]
    assert not list(package.rglob("*.nbc"))


def test_the_cache_is_mended_if_damaged_and_expires_with_an_inlined_module(package):
    assert result_of(DRAW, package) == [DRAWN.tolist(), 0]
    for index in package.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert result_of(DRAW, package) == [DRAWN.tolist(), 0]
    assert result_of(DRAW, package) == [DRAWN.tolist(), 1]

    inlined = package / "brownian" / "normals.py"
    source = inlined.read_text(encoding="utf-8")
    inlined.write_text(source.replace("np.sqrt(squared)", "2 * np.sqrt(squared)"), encoding="utf-8")
    assert result_of(DRAW, package) == [(2 * DRAWN).tolist(), 0]
