"""Speed and memory, as ratios within one run. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.fft import dst

from benchmarks import peers
from benchmarks.peers import Job
from integrators import SDE, BrownianPaths, SemilinearSDE, problems, solve
from integrators.engines.threads import in_threads, thread_count
from verification.evidence.ladder.study import Study
from verification.evidence.solution.reference import choose_reference
from verification.subjects import as_subject

PATHS, STEPS = 2048, 4096
GL = problems.ginzburg_landau()


def best_times(jobs: Mapping[str, Job], rounds: int = 7) -> dict[str, float]:
    """Each job's best round. The jobs take turns, so that a busy spell spoils none of them."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            time.sleep(0.1)  # lets another library's threads stop spinning
            for _ in range(1 if 0.3 < best[name] < np.inf else 2):
                start = time.perf_counter()
                job()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def ours(sde: SDE, scheme: str = "tamed_ei0", paths: int = PATHS, steps: int = STEPS) -> Job:
    return partial(solve, sde, scheme, steps=steps, paths=paths, rng=0)


def row(measure: str, value: str, target: str = "") -> None:
    print(f"| {measure} | {value} | {target} |", flush=True)


def normals_alone() -> None:
    noise = BrownianPaths(steps=STEPS, paths=PATHS, rng=0)
    chunks = [noise[start : start + 256] for start in range(0, PATHS, 256)]
    list(in_threads(lambda chunk: sum(1 for _ in chunk.blocks()), chunks, thread_count()))


def against_peers() -> float:
    """Prints the main table, and returns the baseline's seconds per path-step."""
    own_model = SemilinearSDE([[0.0]], [[[1.4]]], lambda t, x: -(x**3), x0=[1.0], T=1.0)
    times = best_times(
        {
            "sdeint, Euler (4 paths)": peers.sdeint_euler(4, STEPS),
            "diffrax, Euler": peers.diffrax_euler(PATHS, STEPS),
            "pyito, Euler": peers.pyito_euler(PATHS, STEPS),
            "baseline": peers.baseline(PATHS, STEPS),
            "`tamed_ei0`": ours(GL),
            "`tamed_ei0`, a user's model": ours(own_model),
            "`euler`": ours(GL, "euler"),
            "Brownian increments alone": normals_alone,
        }
    )
    print("| Ginzburg–Landau | ns per path-step |\n|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {seconds / (4 if 'sdeint' in name else PATHS) / STEPS * 1e9:.3g} |")
    print("\n| Measure | Result | Target |\n|---|---|---|")
    row(
        "`tamed_ei0` against the baseline", f"{times['baseline'] / times['`tamed_ei0`']:.1f}×", "6×"
    )
    for peer in ("diffrax", "pyito"):
        row(f"`euler` against {peer}", f"{times[f'{peer}, Euler'] / times['`euler`']:.0f}×", "20×")
    ratio = times["`tamed_ei0`, a user's model"] / times["`tamed_ei0`"]
    row("time of a user's model over the built-in one", f"{ratio:.2f}", "at most 1.5")
    return times["baseline"] / PATHS / STEPS


def systems() -> None:
    rng = np.random.default_rng(0)
    S = np.eye(8) + 0.2 * rng.standard_normal((8, 8))
    A, *B = (S * rng.uniform(-0.5, 0.5, 8) @ np.linalg.inv(S) for _ in range(3))
    dense = SemilinearSDE(A, B, lambda t, x: -x * x * x, x0=np.ones(8), T=1, name="dense, d = 8")
    for sde in (problems.hiv(), dense):
        times = best_times(
            {"loop": peers.system_loop(sde, sde.F, PATHS, STEPS), "ours": ours(sde)}, 4
        )
        row(f"{sde.name} against its NumPy loop", f"{times['loop'] / times['ours']:.1f}×", "4×")


def adaptive() -> None:
    for sde in (GL, problems.hiv(), problems.lotka_volterra(), problems.tumor_growth()):
        jobs = {"fixed": ours(sde), "adaptive": ours(sde, "adaptive_ei0")}
        times, taken = best_times(jobs, 4), jobs["adaptive"]().step_counts.mean()
        ratio = times["adaptive"] / taken / (times["fixed"] / STEPS)
        row(f"an adaptive step over a fixed one, {sde.name}", f"{ratio:.1f}", "at most 3")


def paper_study(baseline_step: float) -> None:
    ladder, reference = [2**k for k in range(5, 13)], choose_reference(GL, "auto")
    study = Study(GL, [as_subject("tamed_ei0")], ["compiled"], ladder, 2000, 0, reference, 256)
    seconds = best_times({"study": study.measure}, 1)["study"]
    share = seconds / (baseline_step * 2000 * study.reference_steps)
    row(
        "paper-size study over the baseline's reference alone",
        f"{share:.2f} ({seconds:.1f} s)",
        "at most 0.25",
    )


def scaling() -> None:
    jobs = {
        "base": ours(GL),
        "paths": ours(GL, paths=10 * PATHS),
        "steps": ours(GL, steps=10 * STEPS),
    }
    times, peaks = best_times(jobs, 4), {}
    for name, job in jobs.items():
        tracemalloc.start()
        job()
        peaks[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    for name in ("paths", "steps"):
        growth = (
            f"time {times[name] / times['base']:.1f}×, memory {peaks[name] / peaks['base']:.2f}×"
        )
        row(f"ten times the {name}", growth, "10×, flat")


def start_up() -> None:
    def python(code: str, **environment: str) -> Job:
        options = {"check": True, "capture_output": True, "env": os.environ | environment}
        return partial(subprocess.run, [sys.executable, "-c", code], **options)

    job = "from integrators import *; solve(problems.hiv(), 'tamed_ei0', steps={}, paths={})"
    jobs = {
        "`import integrators`": python("import integrators"),
        "`sdeverify --help`": python("from sdeverify.cli import main; main(['--help'])"),
        "a process with a small job": python(job.format(256, 1000)),
        "a process with a compiled job": python(job.format(STEPS, PATHS)),
    }
    for name, seconds in best_times(jobs, 2).items():
        row(name, f"{seconds:.2f} s", "0.5 s" * name.startswith("`"))
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        python(job.format(STEPS, PATHS), NUMBA_CACHE_DIR=empty)()
        row(
            "the same, first time after installing", f"{time.perf_counter() - start:.1f} s", "a few"
        )


def sine_transform() -> None:
    u, matrix = np.random.default_rng(0).normal(size=(128, 64)), dst(np.eye(128), 1, axis=0)
    jobs = {
        "matrix": lambda: [matrix @ u for _ in range(200)],
        "fast": lambda: [dst(u, 1, axis=0) for _ in range(200)],
    }
    times = best_times(jobs, 3)
    row("128 sines: fast transform over a matrix product", f"{times['fast'] / times['matrix']:.1f}")


def main() -> None:
    print(f"{PATHS} paths × {STEPS} steps, {thread_count()} threads\n")
    baseline_step = against_peers()
    systems()
    adaptive()
    paper_study(baseline_step)
    scaling()
    start_up()
    sine_transform()


if __name__ == "__main__":
    main()
